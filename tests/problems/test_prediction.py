import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hessavg
from hessavg.errors import InputError

RELEASED = Path(__file__).parents[1] / "compatibility" / "version3"


@pytest.fixture
def run_of(train, tmp_path):
    """Trains on a file with booleans, categories, gaps and decimal commas."""
    random = np.random.RandomState(0)
    frame = pd.DataFrame({"a": random.randn(120).round(3), "wet": random.rand(120) < 0.5})
    frame["site"] = random.choice(["001", "002", "far"], 120)
    frame["real"] = (50 + 9 * frame["a"] + 5 * frame["wet"] + random.randn(120)).round(2)
    frame["kind"] = np.array(["low", "mid", "top"])[np.digitize(frame["real"], [48, 56])]
    frame["flag"] = frame["real"] > 52
    frame.loc[::11, "a"] = np.nan
    for name, rows in (("train.csv", frame[:90]), ("test.csv", frame[90:])):
        rows.to_csv(tmp_path / name, index=False, sep=";", decimal=",")

    def run(target, hidden="null"):
        files = f"problem.dataset={tmp_path}/train.csv", f"problem.test_dataset={tmp_path}/test.csv"
        drop = ",".join(sorted({"real", "kind", "flag"} - {target}))
        keys = f"problem.target={target}", f"problem.drop=[{drop}]", f"problem.hidden={hidden}"
        return train("problem=table", *files, *keys, "optimizer=adam", "epochs=5", "validation=0.2")

    run.test, run.file = frame[90:], tmp_path / "test.csv"
    return run


def check_against_the_stored_metrics(run, predicted, truth):
    final = json.loads((run / "summary.json").read_text())["final"]
    if "test_accuracy" in final:
        assert np.mean(predicted == truth) == pytest.approx(final["test_accuracy"], abs=1e-6)
    else:
        assert np.mean((predicted - truth) ** 2) / 2 == pytest.approx(final["test_loss"], rel=1e-5)


@pytest.mark.parametrize(
    ("target", "hidden"), [("real", "null"), ("real", "[5,4]"), ("kind", "[5]"), ("flag", "null")]
)
def test_predictions_are_those_behind_the_stored_metrics(run_of, target, hidden):
    result = run_of(target, hidden)
    assert "test_loss" in result.output
    predicted = hessavg.predict(result.runs[0], run_of.file)
    check_against_the_stored_metrics(result.runs[0], predicted, run_of.test[target].to_numpy())
    reordered = run_of.test[["site", "wet", "a"]]
    np.testing.assert_array_equal(hessavg.predict(result.runs[0], reordered), predicted)


def test_new_rows_that_do_not_fit(run_of):
    (run,) = run_of("real").runs
    with pytest.warns(UserWarning, match="unseen category in 30 of 30 rows"):
        hessavg.predict(run, run_of.test.assign(site="moon"))
    with pytest.raises(InputError, match="wet"):
        hessavg.predict(run, run_of.test.drop(columns="wet"))
    with pytest.raises(InputError, match="pandas frame"):
        hessavg.predict(run, np.zeros((2, 3)))


@pytest.mark.parametrize(
    "run", sorted(RELEASED.glob("results/runs/table-adam-*")), ids=lambda p: p.name
)
def test_a_run_without_a_stored_schema(run):
    target = json.loads((run / "encoding.json").read_text())["target"]["column"]
    rows = pd.read_csv(RELEASED / "plants-test.csv")
    for given in (rows, RELEASED / "plants-test.csv"):
        check_against_the_stored_metrics(run, hessavg.predict(run, given), rows[target].to_numpy())


def test_each_row_gets_its_prediction_or_the_file_is_refused(run_of, tmp_path):
    (run,), file = run_of("real").runs, tmp_path / "new.csv"
    first, last = "1,5;True;far", "-2,5;False;001"

    def predicted(*lines):
        file.write_text("\n".join(["a;wet;site", *lines, ""]))
        with warnings.catch_warnings(action="ignore"):  # of unseen categories
            return hessavg.predict(run, file)

    expected = predicted(first, "", last, "")
    assert len(expected) == 2
    for odd in (";;", "NA;NA;NA", ";;Total"):
        for place in range(3):
            found = predicted(*np.insert(np.array([first, last], object), place, odd))
            np.testing.assert_allclose(np.delete(found, place), expected, rtol=1e-6)
    with pytest.raises(InputError, match="line 2: 'unknown'"):
        predicted("unknown;unknown;unknown", first, last)


@pytest.mark.parametrize("has_header", [True, False])
def test_a_first_row_is_not_taken_for_units_or_a_title(train, tmp_path, has_header):
    header, file = "a;b;y\n" * has_header, tmp_path / "rows.csv"
    file.write_text(header + "".join(f"{n % 7};{n % 5};{n / 3:.1f}\n" for n in range(40)))
    target = f"problem.target={'y' if has_header else 'column3'}"
    (run,) = train("problem=table", f"problem.dataset={file}", target, "epochs=1").runs
    for odd in (";;", "1;;", "NA;NA;"):
        file.write_text(f"{header}{odd}\n1;2;3\n3;4;5\n")
        assert len(hessavg.predict(run, file)) == 3
    file.write_text(f"{header}unknown;unknown;\n1;2;3\n3;4;5\n")
    with pytest.raises(InputError, match="is no number"):
        hessavg.predict(run, file)


def test_a_frames_text_is_read_by_the_schema(run_of):
    (run,), rows = run_of("real").runs, run_of.test[:2]
    for cells, numbers in (
        (["1,765", "2,125"], [1.765, 2.125]),
        (["1,5", "2"], [1.5, 2]),
        ([1.765, "2,125"], [1.765, 2.125]),
    ):
        found, expected = (hessavg.predict(run, rows.assign(a=a)) for a in (cells, numbers))
        np.testing.assert_array_equal(found, expected)
