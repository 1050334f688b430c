"""Which columns of a sheet are inputs, and whether as numbers or as text."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from hessavg.data.tables import cells
from hessavg.data.tables.sheet import UNNAMED, Sheet
from hessavg.errors import InputError

_INDEX = re.compile(
    rf"{UNNAMED}0(\.\d+| \(\d+\))?|(?i:index|level_0|row ?names?|__index_level_0__)"
)
_IDENTIFIER = re.compile(r"(?i:(.*[ _.-])?(id|uuid)|id[ _].*)|.*[a-z](Id|ID)")
_LEAST_NUMBERED = 20  # rows


def settle_inputs(sheet: Sheet, others: Collection[str]) -> tuple[list[str], dict[str, str]]:
    """The inputs among all columns but `others`, and why each of the rest is left out.

    Afterwards, the sheet has an input among its texts only if it is one.
    """
    names = [name for name in sheet.names if name not in others]
    left_out = {}
    for name in [] if sheet.own_target else names:
        if name in sheet.texts:
            _settle_text(sheet, name)
        if reason := _why_not(sheet, name, is_alone=len(names) == 1):
            left_out[name] = reason
    inputs = [name for name in names if name not in left_out]
    _check_finite(sheet, inputs)
    return inputs, {k: v for k, v in left_out.items() if v != "empty" or UNNAMED not in k}


def settle_like(sheet: Sheet, model: Sheet, inputs: Sequence[str]) -> None:
    """Gives a test file's inputs the kinds that they have in the training file, its `model`."""
    for name in inputs:
        if name not in sheet.places and sheet.own_target != "label":  # LIBSVM omits zeros
            raise InputError(f"{sheet.path} has no column {name}. Give it those of {model.path}.")
        if name in model.texts:
            sheet.texts[name] = cells.without_missing(sheet.texts[name])
        elif name in sheet.texts:
            _settle_text(sheet, name)
            if name in sheet.texts:
                raise InputError(f"{name} holds numbers in {model.path}, but not in {sheet.path}.")
    _check_finite(sheet, [name for name in inputs if name in sheet.places])


def _settle_text(sheet: Sheet, name: str) -> None:
    sheet.texts[name] = cells.without_missing(sheet.texts[name])
    numbers = cells.as_numbers(sheet, name, is_strict=not _IDENTIFIER.fullmatch(name))
    if numbers is not None:
        sheet.column(name)[:] = numbers
        del sheet.texts[name]
    else:
        sheet.texts[name] = cells.with_one_spelling(sheet, name, sheet.texts[name])


def _why_not(sheet: Sheet, name: str, is_alone: bool) -> str | None:
    if name in sheet.texts:
        column = sheet.texts[name]
        if len(column.categories) == 1 and column.notna().all():
            return "the same in every row"
        return "dates or times" if cells.holds_dates(column) else None
    values = sheet.column(name)
    if np.isnan(values).all():
        return "empty"
    if is_alone or np.isinf(values).any() or (np.nan_to_num(values) % 1).any():
        return None
    is_numbering = len(values) >= _LEAST_NUMBERED and (np.diff(values) == 1).all()
    is_index = _INDEX.fullmatch(name) and len(pd.unique(values)) > len(values) / 2
    if is_index or (is_numbering and values[0] in (0, 1)):
        return "it numbers the rows"
    if _IDENTIFIER.fullmatch(name):  # its size means nothing, so it counts as text
        codes, distinct = pd.factorize(values)
        sheet.texts[name] = pd.Categorical.from_codes(codes, [f"{v:.0f}" for v in distinct])
    return None


def _check_finite(sheet: Sheet, inputs: Sequence[str]) -> None:
    if isinstance(sheet.numbers, np.ndarray):
        wanted = set(inputs)
        for row, place in np.argwhere(np.isinf(sheet.numbers)):
            if (name := sheet.names[place]) in wanted:
                raise InputError(
                    f"{sheet.where(row)}: {name} is infinite. Mend or empty that cell."
                )
