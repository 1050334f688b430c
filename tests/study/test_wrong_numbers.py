"""Inputs on which a run or a comparison could give a wrong answer without a word."""

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file, load_svmlight_file
from sklearn.linear_model import LogisticRegression

import hessavg
from hessavg.errors import InputError
from tests.support import FIXTURES


def write_rows(path, change):
    random = np.random.default_rng(0)
    x = random.normal(size=(200, 5))
    y = x @ np.arange(5) + 2 * random.logistic(size=200) > 0
    dump_svmlight_file(change(x), y, str(path), zero_based=False)
    return f"problem.dataset={path}"


class Line(hessavg.Problem):
    def __init__(self):
        x = np.random.default_rng(0).normal(size=(60, 3))
        self.train, self.test = ({"x": rows, "y": rows.sum(1)} for rows in np.split(x, [45]))

    def init(self, key):
        return {"value": np.zeros(3), "grad": np.zeros(())}, None

    def loss(self, params, state, batch):
        return (batch.data["x"] @ params["value"] + params["grad"] - batch.data["y"]) ** 2, state


class Scored(Line):
    headline = "test_acc"

    def test_metrics(self, params, state, data):
        return {"test_acc": 1 / (1 + (data["x"] @ params["value"] - data["y"]) ** 2)}


@pytest.fixture
def compare(tmp_path):
    def run(problem, optimizers, **keys):
        effort = {"budget": 12, "trials": 4, "seeds": 2, "results_dir": tmp_path}
        return hessavg.compare(problem, optimizers, **effort | keys).leaderboard

    return run


def test_a_null_that_differs_from_the_default_makes_another_run(train):
    usual = train("optimizer=sophia", "epochs=1")
    unclipped = train("optimizer=sophia", "epochs=1", "+optimizer.clip_threshold=null")
    assert unclipped.runs != usual.runs
    assert train("optimizer=sophia", "epochs=1", "++optimizer.mu_dtype=null").runs == usual.runs


def test_the_direction_of_a_headline_is_asked_for_and_may_be_one_name(compare):
    with pytest.raises(InputError, match='maximize = "test_acc"'):
        compare(Scored(), ["sgd"])
    problem = Scored()
    problem.maximize = "test_acc"
    (row,) = compare(problem, ["sgd"], trials=8).itertuples()
    assert (row.better, row.mean > 0.9) == ("higher", True)


@pytest.mark.parametrize("marks", [None, 1])
def test_a_problem_that_leaks_its_test_rows_is_refused(compare, marks):
    class Leaking(Line):
        headline, rows = "test_error", Line().test

        def evaluate(self, params, state, average):
            error = np.mean((self.rows["x"] @ params["value"] - self.rows["y"]) ** 2)
            return super().evaluate(params, state, average) | {"test_error": float(error)}

    with pytest.raises(InputError, match="test rows would choose"):
        compare(Leaking(), ["sgd"], trial_marks=marks)


def test_an_undeclared_deterministic_problem_pays_once_whatever_its_parameters_are_called(compare):
    declared = Line()
    declared.is_deterministic = True
    found, expected = (compare(p, ["lbfgs", "lan"], budget=20) for p in (Line(), declared))
    assert found["finished"].tolist() == [2, 2]
    assert found["mean"].tolist() == expected["mean"].tolist()


def test_a_schedule_is_tuned_by_its_scale(compare):
    schedule = "{_target_:optax.linear_schedule,init_value:1e-3,end_value:0.0,transition_steps:99}"
    (row,) = compare(
        "logreg", ["sgd"], overrides=[f"optimizer.learning_rate={schedule}"]
    ).itertuples()
    assert row.trials == 4
    assert float(row.settings.partition("learning_rate_scale=")[2]) > 1


def test_rounding_is_judged_against_the_minimum_and_not_the_first_objective(compare, tmp_path):
    def with_timestamps(x):
        return np.column_stack([x, 1.7e9 + 1e6 * x[::-1, 0]])

    dataset = write_rows(tmp_path / "timestamps.svm", with_timestamps)
    board = compare("logreg", ["lbfgs"], budget=40, precision="float64", overrides=[dataset])
    finals = hessavg.load_runs(tmp_path).groupby("run")["suboptimality"].last()
    assert board["mean"].item() == pytest.approx(np.exp(np.log(finals).mean()))
    assert board["mean"].item() > 1e-6


def test_equal_columns_have_the_minimum_of_their_sum(train, tmp_path):
    def doubled(x):
        return np.column_stack([x[:, 1:], 1e9 * x[:, 0], 1e9 * x[:, 0]])

    run = train(write_rows(tmp_path / "equal.svm", doubled), "optimizer=lan", "precision=float64")
    final = run.summary["final"]
    write_rows(tmp_path / "plain.svm", lambda x: x * [1e3, 1, 1, 1, 1])  # as good as unpenalized
    x, y = load_svmlight_file(str(tmp_path / "plain.svm"))
    w = (
        LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-12)
        .fit(x, y)
        .coef_[0]
    )
    expected = np.mean(np.logaddexp(0, (1 - 2 * y) * (x @ w))) + w @ w / 400
    assert final["objective"] - final["suboptimality"] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("optimizer", ["lan", "fan_armijo"])
def test_one_huge_column_does_not_stall_a_line_search(train, tmp_path, optimizer):
    dataset = write_rows(
        tmp_path / "huge.svm", lambda x: x * [1, 1e9, 1, 1, 1] + [0, 2e11, 0, 0, 0]
    )
    run = train(
        dataset,
        f"optimizer={optimizer}",
        "precision=float64",
        "budget=200",
        "sampling.batch_size=200",
    )
    assert run.summary["final"]["suboptimality"] < 1e-9


def test_a_value_beyond_float32_is_named_by_its_line(train, tmp_path):
    (tmp_path / "large.svm").write_text("1 1:1\n-1 1:2\n1 1:1e39\n")
    output = train(f"problem.dataset={tmp_path}/large.svm", ok=False).output
    assert "line 3" in output
    assert "precision=float64" in output


def test_a_broken_file_and_a_python_file_for_an_option_get_short_messages(train, tmp_path):
    (tmp_path / "optimizer").mkdir()
    (tmp_path / "optimizer" / "mine.yaml").write_text("_target_: optax.sgd\nlearning_rate: [0.1\n")
    broken = train("optimizer=mine", "--config-dir", tmp_path, ok=False).output
    python = train(f"problem={FIXTURES[1]}/problem/bowl.py", ok=False).output
    assert "mine.yaml" in broken
    assert "_target_" in python
    assert "Traceback" not in broken + python


def test_the_config_of_a_sweep_is_that_of_its_first_job(train):
    assert "seed: 3" in train("-m", "seed=3,4", "--cfg", "job").output
