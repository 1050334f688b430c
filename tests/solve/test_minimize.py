import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import hessavg
from hessavg.solve.progress import Progress
from scripts.bench import nist

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(300, 4)) * [1, 10, 0.1, 1]
ROWS = {"x": X, "y": X @ np.arange(1, 5) + RANDOM.normal(size=300)}
BEST = np.linalg.lstsq(X, ROWS["y"])[0]


def squares(params, rows):
    return jnp.mean((rows["x"] @ params["w"] - rows["y"]) ** 2)


def rosenbrock(w):
    return jnp.sum(100 * (w[1:] - w[:-1] ** 2) ** 2 + (1 - w[:-1]) ** 2)


@pytest.mark.parametrize("method", ["auto", "lan", "fan", "ssbroyden", "lbfgs"])
def test_each_method_finds_the_least_squares_fit(x64, method):
    result = hessavg.minimize(squares, {"w": np.zeros(4)}, ROWS, method=method)
    np.testing.assert_allclose(result.params["w"], BEST, rtol=1e-5)
    assert result.converged
    assert result.value == pytest.approx(squares(result.params, ROWS))
    assert len(result.history) == result.steps + 1
    assert np.all(np.diff(result.history["value"]) <= 0)
    assert result.history["eec"][-1] <= result.eec


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_stopping_rule_does_not_depend_on_the_scale_of_the_loss(x64, scale):
    result = hessavg.minimize(lambda w: scale * (rosenbrock(w) + 1), np.array([-1.2, 1.0]))
    assert result.converged
    np.testing.assert_allclose(result.params, 1, rtol=1e-5)


@pytest.mark.parametrize("method", ["auto", "fan"])
def test_the_units_of_a_parameter_do_not_matter(x64, method):
    units = np.array([1e11, 1, 1e-6, 1])
    result = hessavg.minimize(squares, {"w": np.zeros(4)}, ROWS | {"x": X * units}, method=method)
    np.testing.assert_allclose(result.params["w"] * units, BEST, rtol=1e-5)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda w: jnp.sum(jnp.log(w - 5)), "not finite at the start"),
        (jnp.sum, "Stalled|budget"),
        (lambda w: jnp.sum(2 * jax.lax.stop_gradient(w**2) - w**2), "Stalled"),
        (lambda w: jnp.sum(jnp.exp(-w)), "Stalled|budget"),
    ],
)
def test_a_failure_is_never_called_convergence(x64, loss, message):
    result = hessavg.minimize(loss, np.ones(2), budget=2000)
    assert not result.converged
    assert any(part in result.message for part in message.split("|"))


def test_a_saddle_is_left(x64):
    result = hessavg.minimize(lambda w: w[0] ** 2 + (w[1] ** 2 - 1) ** 2, np.array([1.0, 0.0]))
    assert (result.converged, result.value) == (True, pytest.approx(0, abs=1e-12))


def test_the_budget_holds_and_a_second_call_compiles_nothing(x64, caplog):
    start = np.full(50, -1.0)
    short = hessavg.minimize(rosenbrock, start, budget=20)
    assert (short.converged, short.eec <= 20, "budget" in short.message) == (False, True, True)
    assert short.value == pytest.approx(optimize.rosen(short.params))
    hessavg.minimize(rosenbrock, start)
    with jax.log_compiles():
        assert hessavg.minimize(rosenbrock, -2 * start, seed=1, tolerance=1e-9).converged
    assert "Compiling" not in caplog.text


def test_float32_is_named_as_the_limit():
    result = hessavg.minimize(squares, {"w": jnp.zeros(4)}, ROWS, tolerance=1e-14)
    np.testing.assert_allclose(result.params["w"], BEST, rtol=1e-2)
    assert "float32" in result.message


def test_ctrl_c_returns_the_best_point_so_far(x64, monkeypatch):
    note = Progress.note

    def interrupting(self, value):
        note(self, value)
        if len(self.history) > 5:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "note", interrupting)
    result = hessavg.minimize(rosenbrock, np.full(50, -1.0))
    assert (result.converged, result.message[:11]) == (False, "Interrupted")
    assert result.value == pytest.approx(optimize.rosen(result.params))
    assert result.value < result.history["value"][0]


def test_long_work_shows_its_progress(x64, monkeypatch, capsys):
    monkeypatch.setattr("hessavg.solve.progress._QUIET_SECONDS", 0)
    for progress in (False, True):
        hessavg.minimize(squares, {"w": np.zeros(4)}, ROWS, progress=progress)
        assert ("minimize: loss" in "".join(capsys.readouterr())) == progress


@pytest.mark.parametrize("name", ["Eckerle4", "Lanczos3", "MGH10", "MGH17"])
def test_nists_certified_fits(x64, real_data, name):
    fit = nist.read_fit(real_data / "nist", name)
    for start in fit.starts:
        assert fit.digits(hessavg.minimize(fit.loss, start, fit.rows).params) >= 4


@pytest.mark.parametrize(("call", "name"), [("minimize", "MGH10"), ("least_squares", "MGH17")])
def test_a_hard_fit_does_not_hang_on_the_rounding_of_its_start(x64, real_data, call, name):
    fit = nist.read_fit(real_data / "nist", name)
    function = fit.loss if call == "minimize" else fit.residuals
    for nudge in 1e-8 * np.random.default_rng(0).standard_normal((5, len(fit.certified))):
        result = getattr(hessavg, call)(function, fit.starts[0] * (1 + nudge), fit.rows)
        assert fit.digits(result.params) >= 4
        assert result.eec < (6000 if call == "minimize" else 1000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "adam"}, "method"),
        ({"budget": 0}, "budget"),
        ({"data": {"x": X, "y": X[:9, 0]}}, "rows"),
        ({"loss": lambda params, rows: rows["x"] @ params["w"]}, "mean|scalar|one number"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        hessavg.minimize(
            **{"loss": squares, "params": {"w": np.zeros(4)}, "data": ROWS} | arguments
        )
