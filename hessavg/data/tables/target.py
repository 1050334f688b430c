"""The column to predict, and the task that it sets."""

import difflib
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from hessavg.data.tables import cells
from hessavg.data.tables.sheet import Sheet, listed, tidy
from hessavg.errors import InputError

Task = Literal["classification", "binary", "multiclass", "regression"]

MOST_CLASSES = 1000

_FEW_VALUES = 20  # whole numbers that are taken for classes
# Spellings of a missing value that are also names of classes, and the share at which they are.
_LABELS, _LABEL_SHARE = ("None", "none", "nil", "-", "--", "NA", "missing", "Missing"), 0.1


class Target(NamedTuple):
    """`values` are labels, as categories, or for a regression numbers."""

    name: str
    values: pd.Categorical | np.ndarray
    note: str = ""

    @property
    def has_classes(self) -> bool:
        return isinstance(self.values, pd.Categorical)


def find_column(sheet: Sheet, name: str | None, key: str) -> str:
    """The column that the value of `key` names, if need be in another case."""
    if name is None:
        raise InputError(
            f"Name the column to predict with problem.target=<name>. {sheet.path} has: "
            f"{listed(sheet.names, 100)}."
        )
    name = tidy(name)
    if f"{name} (2)" in sheet.places:
        raise InputError(f"{sheet.path} has several columns called {name}. Rename all but one.")
    alike = [own for own in sheet.names if own.casefold() == name.casefold()]
    if name in alike or len(alike) == 1:
        return name if name in alike else alike[0]
    close = difflib.get_close_matches(name, sheet.names[:1000], 1)
    hint = f"Did you mean {close[0]}?" if close else f"It has: {listed(sheet.names, 100)}."
    raise InputError(f"{key}: {sheet.path} has no column {name}. {hint}")


def read_target(sheet: Sheet, name: str, task: Task | None) -> Target:
    """Drops the sheet's rows that have none. Without a `task`, the values decide it."""
    numbers = sheet.column(name) if name not in sheet.texts else None
    if numbers is None:
        numbers = cells.as_numbers(sheet, name, is_strict=task in (None, "regression"))
    if numbers is None and task == "regression":
        raise InputError(
            f"{name} holds {listed(sheet.texts[name].categories, 3)}, and a regression needs "
            "numbers. Choose another target, or leave problem.task out."
        )
    if numbers is not None and np.isinf(numbers).any():
        raise InputError(f"{sheet.where(np.isinf(numbers).argmax())}: {name} is infinite. Mend it.")
    values = numbers if numbers is not None else _labels(sheet, name)
    present, note = pd.notna(values), ""
    if not present.any():
        raise InputError(f"The column {name} of {sheet.path} is empty. Choose another target.")
    if not present.all():
        sheet.notes.append(f"Dropped: {np.sum(~present):,} of the rows, which have no {name}.")
    sheet.keep(present)
    values = values[present]
    if numbers is not None and (task != "regression" if task else _are_classes(values)):
        distinct, codes = np.unique(values, return_inverse=True)
        _check_count(name, len(distinct))
        labels = [np.format_float_positional(value, trim="-") for value in distinct]
        values = pd.Categorical.from_codes(codes, labels)
        note = " For a regression, pass problem.task=regression." * (not task and len(labels) > 2)
    return Target(name, values, note)


def classes_of(target: Target, rows: np.ndarray, task: Task | None) -> list[str]:
    """The labels among these rows."""
    assert isinstance(target.values, pd.Categorical)
    classes = list(target.values[rows].remove_unused_categories().categories)
    _check_count(target.name, len(classes))
    if len(classes) < 2 or (task == "binary" and len(classes) > 2):
        raise InputError(
            f"The training rows of {target.name} have {len(classes)} "
            f"class{'es' * (len(classes) > 1)} ({listed(classes, 5)}), and this task needs two. "
            "Check problem.target, problem.task and problem.n_train."
        )
    if len(classes) > _FEW_VALUES and len(classes) > len(rows) / 2 and not task:
        raise InputError(
            f"{target.name} has {len(classes):,} texts in {len(rows):,} rows, such as "
            f"{listed(classes, 3)}. Choose a target with classes or with plain numbers."
        )
    return classes


def _check_count(name: str, classes: int) -> None:
    if classes > MOST_CLASSES:
        raise InputError(
            f"{name} has {classes:,} classes, and the limit is {MOST_CLASSES:,}. Choose another "
            "target, or for numbers pass problem.task=regression."
        )


def _labels(sheet: Sheet, name: str) -> pd.Categorical:
    column = sheet.texts[name]

    def missing() -> Iterable[str]:
        for spelling in column.categories.intersection(pd.Index(cells.MISSING)):
            if spelling not in _LABELS or np.mean(column == spelling) < _LABEL_SHARE:
                yield spelling

    return cells.with_one_spelling(sheet, name, cells.without_missing(column, missing()))


def _are_classes(values: np.ndarray) -> bool:
    """Two values; a few whole numbers; or a numbering whose members are about equally common."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= 2:
        return True
    if (distinct != distinct.round()).any() or len(distinct) > min(len(values) / 3, MOST_CLASSES):
        return False
    is_numbering = distinct[0] in (0, 1) and distinct[-1] - distinct[0] == len(distinct) - 1
    return len(distinct) <= _FEW_VALUES or (is_numbering and counts.max() <= 3 * counts.min())
