"""A table as people save it gives the clean file's numbers, or a message with the cause."""

import bz2
import gzip
import io
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import datasets

from hessavg import limits
from hessavg.data.tables import encoding, formats
from hessavg.data.tables.dataset import Dataset, Fitted
from hessavg.data.tables.schema import Keys
from hessavg.errors import InputError

random = np.random.RandomState(0)
FRAME = pd.DataFrame(
    {
        "kind": random.choice(["Möwe", "gull <b>", "tern"], 60),
        "length": random.normal(5, 20, 60).round(2),
        "mass": random.randint(500, 5000, 60),
        "coast": random.choice(["north", "south, far"], 60),
    }
)
FRAME.loc[[3, 7], "length"] = np.nan
CLEAN = FRAME.to_csv(index=False)
LINES = CLEAN.splitlines(keepends=True)


def saved(frame=FRAME, **options):
    return frame.to_csv(**{"index": False} | options)


def spelled(column, spell, **options):
    return saved(FRAME.assign(**{column: FRAME[column].map(spell, "ignore")}), **options)


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("birds.csv"), content)
    return buffer.getvalue()


def fitted(tmp_path, content, target="kind", test=None, task=None, **keys):
    for name, own in (("train", content), ("test", test)):
        if own is not None:
            (tmp_path / name).write_bytes(own.encode() if isinstance(own, str) else own)
    paths = tmp_path / "train", test and tmp_path / "test"
    return Fitted(Dataset.read(*paths, Keys(target, **keys), task, True))


def expected_features():
    numbers = FRAME[["length", "mass"]]
    standardized = (numbers - numbers.mean()).fillna(0)
    standardized /= standardized.std(ddof=0)
    return np.hstack([standardized, pd.get_dummies(FRAME["coast"])])


VARIANTS = {
    "clean": CLEAN,
    "tabs": saved(sep="\t"),
    "spaces": saved(sep=" ", na_rep="NA"),
    "decimal commas": saved(sep=";", decimal=","),
    "quoted decimal commas": saved(decimal=","),
    "thousands commas": spelled("mass", "{:,}".format),
    "thousands points": spelled("mass", lambda m: f"{m:,}".replace(",", "."), sep=";", decimal=","),
    "thousands spaces": spelled("mass", lambda m: f"{m:,}".replace(",", "\xa0")),
    "currency": spelled("mass", "${:,.2f}".format),
    "units": spelled("length", "{} mm".format),
    "percent": spelled("length", "{}%".format),
    "brackets": spelled("length", lambda x: f"({-x})" if x < 0 else x),
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": saved(sep="\t").encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "parquet": FRAME.to_parquet(),
    "parquet with the target as its index": FRAME.set_index("kind").to_parquet(),
    "title": "Birds, by kind\n\n" + CLEAN,
    "padded title": "Birds,,,\nMade,2024-01-01,,\n,,,\n" + CLEAN,
    "sep line": "sep=;\n" + saved(sep=";"),
    "comments": "# a, b\n" + "".join([*LINES[:5], "# checked\n", *LINES[5:]]),
    "empty rows": "".join([*LINES[:5], "\n", " \n", ",,,\n", *LINES[5:], "\n\n"]),
    "header again": "".join([*LINES[:30], LINES[0], *LINES[30:]]),
    "total and source": CLEAN + "Total,1,2,\n\nSource: a survey\n",
    "stray spaces": saved(sep=";").replace(";", " ; "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "case": CLEAN.replace("north", "North.", 1).replace("tern", "TERN", 1),
    "saved index": saved(index=True),
    "shuffled index": saved(FRAME.set_axis(random.permutation(200)[:60]), index=True),
    "row names of R": saved(index=True, index_label=False),
    "identifier": saved(FRAME.assign(bird_id=random.permutation(10**5)[:60])),
    "free text": saved(FRAME.assign(remark=[f"seen\n{n} times" for n in range(60)])),
    "dates": saved(FRAME.assign(day=random.choice(["01/02/2024", "03/04/2024"], 60))),
    "rows without a target": CLEAN + ",1,2,north\nNA,3,4,north\n",
    **{f"missing as {word}": saved(na_rep=word) for word in ("NA", "?", "-", "null", " n/a ")},
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it_gives_the_clean_numbers(tmp_path, name):
    table = fitted(tmp_path, VARIANTS[name])
    np.testing.assert_allclose(table.train.features, expected_features(), atol=1e-12)
    assert [table.classes[place] for place in table.train.targets] == list(FRAME["kind"])


def test_the_description_names_each_column_that_was_changed(tmp_path):
    extra = FRAME.assign(day="2024-01-02", tag=[f"t{n}" for n in range(60)], spare=1)
    extra.loc[0, ["kind", "day"]] = None, "2024-01-03"
    extra.loc[1, "day"] = "2024-01-04"
    description = fitted(tmp_path, saved(extra, index=True), drop=["spare"]).description()
    for part in (
        "59 training rows",
        "kind, as 3 classes",
        "filled with the mean: length (2)",
        "One-hot encoded: coast",
        "Unnamed: 0 (it numbers the rows)",
        "day (dates",
        "tag (an identifier",
        "spare (problem.drop",
        "1 of the rows, which have no kind",
    ):
        assert part in description


FAULTS = {
    "line 3: 'about 5' in the column length is no number": CLEAN.replace(
        str(FRAME["length"][1]), "about 5"
    ),
    "line 3: length is infinite": CLEAN.replace(str(FRAME["length"][1]), "inf"),
    "decimal comma or a separator": saved(FRAME[["kind"]].assign(mass="1,234")),
    "decimal comma, and other cells": saved(FRAME.assign(mass=["1,5", "1.5"] * 30)),
    "mixes the units": spelled("mass", lambda m: f"{m} {'kg' if m % 2 else 'g'}"),
    "line 62 has more than the 4 cells": CLEAN + "tern,1,5,2,north\n",
    "line 302 has more than the 4 cells": CLEAN + "".join(LINES[1:]) * 4 + "tern,1,5,2,north\n",
    "several columns called kind": CLEAN.replace("coast", "kind"),
    "Did you mean kinds": CLEAN.replace("kind", "kinds"),
    "has no rows": LINES[0],
    "only one column": saved(FRAME[["kind"]]),
    "have 1 class": saved(FRAME.assign(kind="tern")),
    "60 texts in 60 rows": saved(FRAME.assign(kind=[f"bird {n}a" for n in range(60)])),
    "a pickle, which is never read": pickle.dumps(CLEAN),
    "cut off or damaged": gzip.compress(CLEAN.encode(), mtime=0)[:-30],
    "damaged": FRAME.to_parquet()[:-30],
}


@pytest.mark.parametrize("message", FAULTS)
def test_an_unclear_file_is_refused_with_the_cause(tmp_path, message):
    with pytest.raises(InputError, match=message):
        fitted(tmp_path, FAULTS[message])


def test_without_a_target_the_columns_are_listed(tmp_path):
    with pytest.raises(InputError, match=r"problem\.target=.*kind, length, mass, coast"):
        fitted(tmp_path, CLEAN, None)


@pytest.mark.parametrize(
    ("values", "task", "expected"),
    [
        ([0.5, 7.25], None, "binary"),
        (["+", "-"], None, "binary"),
        (["None", "mild", "severe"], None, "multiclass"),
        ([3, 4, 5], None, "multiclass"),
        ([3, 4, 5], "regression", "regression"),
        ([0.5, 1.5, 2.5], None, "regression"),
        ([0.5, 1.5, 2.5], "classification", "multiclass"),
        (range(20, 80), None, "regression"),
    ],
)
def test_the_target_decides_the_task_unless_it_is_given(tmp_path, values, task, expected):
    table = fitted(tmp_path, saved(FRAME.assign(kind=np.resize(values, 60))), task=task)
    assert (table.task, len(table.train.targets)) == (expected, 60)


def test_a_file_without_a_header_keeps_its_first_row(tmp_path):
    table = fitted(tmp_path, saved(header=False), "column1")
    np.testing.assert_allclose(table.train.features, expected_features(), atol=1e-12)


def test_a_short_row_is_mentioned(tmp_path):
    assert "end early, the first on line 62" in fitted(tmp_path, CLEAN + "tern,1").description()


def test_a_test_file_is_encoded_by_the_training_rows(tmp_path):
    test = "coast;mass;kind;length\nnorth;1000;tern;\nwest;2000;tern;1,5\nnorth;1;owl;1,5\n"
    table = fitted(tmp_path, CLEAN, test=test)
    mean = FRAME["mass"].mean()
    spread = FRAME["mass"].fillna(mean).std(ddof=0)
    np.testing.assert_allclose(table.test.features[0], [0, (1000 - mean) / spread, 1, 0])
    assert list(table.test.features[1, 2:]) == [0, 0]
    assert "1 of the test rows, whose class" in table.description()


def test_many_categories_stay_few_features(tmp_path):
    frame = pd.DataFrame({"y": random.rand(3000), "town": random.randint(700, size=3000)})
    table = fitted(tmp_path, saved(frame.assign(town="t" + frame["town"].astype(str))), "y")
    assert table.encoding.width == encoding.MOST_CATEGORIES


def test_arrays_are_read_and_objects_never_unpickled(tmp_path):
    x = random.rand(30, 2, 3)
    np.savez(file := io.BytesIO(), x=x, y=np.array(["a", "b"] * 15))
    flat = x.reshape(30, 6)
    features = fitted(tmp_path, file.getvalue(), None).train.features
    np.testing.assert_allclose(features, (flat - flat.mean(0)) / flat.std(0))
    np.savez(file := io.BytesIO(), x=x, y=np.array(["a", None] * 15))
    with pytest.raises(InputError, match="never unpickled"):
        fitted(tmp_path, file.getvalue(), None)


@pytest.mark.parametrize("is_large", [False, True])
def test_libsvm_files_may_have_any_labels(tmp_path, monkeypatch, is_large):
    monkeypatch.setattr(formats, "_DENSE_CELLS", 0 if is_large else 10**6)
    x = sparse.random(60, 20, 0.2, random_state=0).toarray()
    datasets.dump_svmlight_file(x, np.arange(60) % 3, file := io.BytesIO())
    text = file.getvalue().decode().replace("\n1 ", "\ncat ")
    table = fitted(tmp_path, text, None, test="cat 3:1 25:4\n")
    assert table.classes == ["0", "2", "cat"]
    shift = 0 if is_large else x.mean(0)
    rows = [sparse.csr_array(part.features).toarray() for part in (table.train, table.test)]
    np.testing.assert_allclose(np.vstack(rows), (np.vstack([x, np.eye(20)[3]]) - shift) / x.std(0))


@pytest.mark.parametrize("limit", ["ROWS", "COLUMNS", "CELLS", "LINE_CHARACTERS"])
def test_limits_are_named(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(InputError, match=f"more than 3 {limit.rpartition('_')[2].lower()}"):
        fitted(tmp_path, CLEAN)
