"""Each test of convergence alone, and all together on problems with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hessavg
from hessavg.solve import local_model, stopping

EPS = np.finfo(float).eps


def model_of(hessian, gradient):
    return local_model.from_products(lambda v: np.array(hessian) @ v, np.array(gradient), EPS)


def point_at(w, value=1.0, start=0.0):
    return stopping.Point(np.array(w, float), value, np.full(len(w), start), value + 1)


@pytest.mark.parametrize(("slope", "passes"), [(1e-7, True), (1e-5, False)])
def test_little_is_left_where_newtons_step_promises_little(slope, passes):
    model = model_of(np.eye(2), [slope, 0])
    assert stopping.has_little_left(point_at([1, 1]), model, 1e-12) == passes
    assert stopping.has_little_left(point_at([1, 1], value=1e9), model, 1e-12) == passes


@pytest.mark.parametrize(("slope", "passes"), [(1e-13, True), (1.0, False)])
def test_one_stiff_parameter_does_not_settle_another(slope, passes):
    model = model_of(np.diag([1e40, 1]), [1e20, slope])
    assert stopping.has_settled(point_at([1, 1], value=0), model, 1e-12) == passes


@pytest.mark.parametrize("error", [0, 1e-9])
def test_the_noise_of_a_loss_is_measured(error):
    def evaluate(w):
        return w @ w / 2 + error * np.sin(1e12 * (w[0] - 1)), w

    noise = stopping.noise_of(point_at([1, 1]), model_of(np.eye(2), [1, 1]), evaluate, EPS)
    assert error <= noise <= 10 * error + 1e-14


@pytest.mark.parametrize(("second", "count"), [(1, 0), (0, 2)])
def test_only_flat_directions_are_in_doubt(second, count):
    ways = list(stopping.flat_ways(point_at([1, 1]), model_of(np.diag([1, second]), [0, 0])))
    assert len(ways) == count
    assert all(way[0] == 0 != way[1] for way in ways)


@pytest.mark.parametrize(("rise", "is_plateau"), [(0, True), (1, False)])
def test_a_plateau_needs_a_loss_that_stays_level(rise, is_plateau):
    point, model = point_at([1, 50]), model_of(np.diag([1, 1e-40]), [0, 0])
    assert stopping.is_on_plateau(point, model, lambda w: (1 + rise, w), EPS) == is_plateau


@pytest.mark.parametrize("sign", [1, -1])
def test_a_gradient_of_the_wrong_sign_is_noticed(sign):
    point, model = point_at([1, 1]), model_of(np.eye(2), [sign, sign])
    assert stopping.has_wrong_gradient(point, model, lambda w: (w @ w / 2, w), EPS) == (sign < 0)


def test_a_singular_parameter_does_not_pass_another_off_as_converged(x64):
    result = hessavg.minimize(lambda w: jnp.sqrt(w[0]) + (w[1] - 2) ** 2, np.array([0.5, 7]))
    assert not result.converged or result.params[1] == pytest.approx(2)


@pytest.mark.parametrize("call", ["minimize", "least_squares"])
def test_a_network_of_zeros_leaves_its_saddle(x64, call):
    def residuals(w, x):
        return jnp.tanh(x[:, None] * w[0] + w[1]) @ w[2] - jnp.sin(3 * x)

    function = residuals if call == "least_squares" else lambda w, x: jnp.mean(residuals(w, x) ** 2)
    result = getattr(hessavg, call)(
        function, np.zeros((3, 20)), np.linspace(-1, 1, 50), budget=3000
    )
    assert result.value < 1e-4


@pytest.mark.parametrize("noise", [0, 1e-7, 0.1])
@pytest.mark.parametrize("call", ["minimize", "least_squares"])
def test_a_fit_ends_soon_whatever_its_noise(x64, call, noise):
    def residuals(rate, rows):
        return jnp.exp(-rate * rows[0]) - rows[1]

    def loss(rate, rows):
        return jnp.mean(residuals(rate, rows) ** 2)

    t = np.linspace(0, 3, 50)
    for seed in range(20):
        y = np.exp(-0.7 * t) + noise * np.random.default_rng(seed).normal(size=50)
        result = getattr(hessavg, call)(loss if call == "minimize" else residuals, 2.0, (t, y))
        assert (result.converged, result.eec < 200) == (True, True), (seed, result)
        assert result.params == pytest.approx(0.7, abs=1e-10 + 2 * noise)


@pytest.mark.parametrize("size", [5, 60])
def test_quadratics_of_any_units_and_offset_end_at_their_minimum(x64, size):
    def loss(w, rows):
        matrix, best, offset = (x[0] for x in rows)
        return offset + jnp.sum((matrix @ (w - best)) ** 2)

    for seed in range(12):
        random = np.random.default_rng(seed)
        units = 10.0 ** random.uniform(-3, 3, size) if size < 10 else np.ones(size)
        matrix = random.normal(size=(2 * size, size)) / units
        best, offset = random.normal(size=size) * units, [0.0, 1.0, -1e3][seed % 3]
        rows = jax.tree.map(lambda x: np.array([x]), (matrix, best, offset))
        result = hessavg.minimize(loss, random.normal(size=size) * units, rows)
        assert result.converged, (seed, result)
        np.testing.assert_allclose(result.params / units, best / units, atol=1e-5)


def test_a_parameter_that_has_run_onto_a_plateau_is_brought_back(x64):
    t = jnp.arange(0, 330, 10.0)

    def decays(b):
        return b[0] + b[1] * jnp.exp(-b[3] * t) + b[2] * jnp.exp(-b[4] * t)

    y = decays(jnp.array([0.4, 2, -1.5, 0.013, 0.022])) + 1e-3 * jnp.sin(t)
    start = jnp.array([50, 150, -100, 1, 2.0])
    result = hessavg.minimize(lambda b: jnp.mean((decays(b) - y) ** 2), start, method="lan")
    assert result.converged
    assert result.value < 1e-6  # on the plateau it is about 1e-3
