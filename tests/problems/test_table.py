import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import impute, linear_model, metrics, pipeline, preprocessing

import hessavg
from hessavg.data.downloads import Folders
from hessavg.data.tables import encoding
from hessavg.problems.base import Batch
from hessavg.problems.linear_loss import LinearLoss
from hessavg.problems.table import Table


@pytest.fixture
def table(tmp_path):
    random = np.random.RandomState(0)
    frame = pd.DataFrame(random.randn(90, 3) * [1, 30, 1e-3] + 5, columns=["a", "b", "c"])
    frame["site"] = random.choice(["x", "y", "z"], 90)
    frame["real"] = 100 + 10 * frame["a"] + random.randn(90)
    frame["two"] = np.where(frame["a"] + random.randn(90) > 5, "yes", "no")
    frame["three"] = np.array(["low", "mid", "top"])[np.digitize(frame["real"], [145, 155])]
    frame.to_csv(tmp_path / "data.csv", index=False)

    def make(target, **options):
        drop = sorted({"real", "two", "three"} - {target})
        return Table(Folders(tmp_path, tmp_path), "data.csv", target, drop=drop, **options)

    make.frame, make.path = frame, tmp_path / "data.csv"
    return make


def scikit_learns_minimum(x, y):
    if y.dtype.kind == "f":
        model = linear_model.Ridge(alpha=1, solver="svd").fit(x, y)
        loss = metrics.mean_squared_error(y, model.predict(x)) / 2
    else:
        model = linear_model.LogisticRegression(solver="newton-cg", tol=1e-12).fit(x, y)
        loss = metrics.log_loss(y, model.predict_proba(x))
    return loss + np.sum(model.coef_**2) / (2 * len(y))


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("target", ["real", "two", "three"])
def test_the_minimum_is_scikit_learns_and_the_loss_is_the_objective(
    table, x64, target, standardize
):
    x = table.frame[["a", "b", "c"]]
    x = (x - x.mean()) / x.std(ddof=0) if standardize else x
    x = np.hstack([x, pd.get_dummies(table.frame["site"])])
    problem = table(target, standardize=standardize)
    params, _ = problem.init(jax.random.key(0))
    found = problem.evaluate(params, None, None)
    minimum = scikit_learns_minimum(x, table.frame[target].to_numpy())
    assert found["objective"] - found["suboptimality"] == pytest.approx(minimum, rel=1e-9)
    losses, _ = problem.loss(params, None, Batch(problem.train, None, 90))
    assert losses.mean() == pytest.approx(found["objective"], rel=1e-12)


def test_the_minimum_of_wide_sparse_rows_is_scikit_learns():
    x = sparse.random_array((60, 2000), density=0.01, format="csr", rng=0)
    y = np.arange(60) % 4
    assert LinearLoss(x, y, 4).minimum == pytest.approx(scikit_learns_minimum(x, y), rel=1e-9)


def test_padded_rows_give_the_loss_of_dense_ones(table, x64, monkeypatch):
    frame = table.frame.assign(site=[f"s{n % 20}" for n in range(90)])
    frame.to_csv(table.path, index=False)
    dense = table("three", hidden=[4])
    monkeypatch.setattr(encoding, "_DENSE_CELLS", 0)
    padded = table("three", hidden=[4])
    assert padded.train["x"].shape == (90, 4)
    params, _ = dense.init(jax.random.key(0))
    losses = (p.loss(params, None, Batch(p.train, None, 90))[0] for p in (dense, padded))
    np.testing.assert_allclose(*losses)


def test_empty_cells_are_filled_and_then_standardized_as_in_scikit_learn(table):
    frame = table.frame.assign(a=table.frame["a"].where(np.arange(90) % 3 > 0))
    frame.to_csv(table.path, index=False)
    steps = pipeline.make_pipeline(impute.SimpleImputer(), preprocessing.StandardScaler())
    expected = steps.fit_transform(frame[["a", "b"]])
    np.testing.assert_allclose(table("two").train["x"][:, :2], expected, atol=1e-12)


def test_validation_rows_take_no_part_in_the_encoding(table):
    held_out = table("two").with_rows(np.arange(60), np.arange(60, 90))
    a = table.frame["a"].to_numpy()
    np.testing.assert_allclose(held_out.test["x"][:, 0], (a[60:] - a[:60].mean()) / a[:60].std())


@pytest.mark.parametrize("hidden", ["null", "[5]"])
def test_the_stored_weights_and_encoding_predict_new_rows(table, train, hidden):
    table.frame[:20].to_csv(test := table.path.with_name("test.csv"), index=False)
    files = f"problem.dataset={table.path}", f"problem.test_dataset={test}"
    choice = "problem.target=real", "problem.drop=[two,three]", f"problem.hidden={hidden}"
    result = train("problem=table", *files, *choice, "optimizer=adam", "epochs=3", "validation=0.2")
    assert result.output.count("Target: real, as a regression") == 1
    how, rows = json.loads((result.runs[0] / "encoding.json").read_text()), table.frame[:20]
    numbers = [(rows[c["column"]] - c["shift"]) / c["scale"] for c in how["numbers"]]
    texts = [rows[c["column"]] == text for c in how["texts"] for text in c["categories"]]
    params, _ = hessavg.load_weights(result.runs[0])
    x = np.column_stack([*numbers, *texts])
    if hidden != "null":
        x, params = np.tanh(x @ params[0]["kernel"] + params[0]["bias"]), params[1]
    outputs = (x @ params["kernel"] + params["bias"]).ravel()
    errors = how["target"]["shift"] + how["target"]["scale"] * outputs - rows["real"]
    assert result.summary["final"]["test_loss"] == pytest.approx(np.mean(errors**2) / 2, rel=1e-4)


def test_logreg_prints_the_command_for_a_table(table, train):
    output = train(f"problem.dataset={table.path}", ok=False).output
    assert f"problem=table problem.dataset={table.path} problem.target=" in output
