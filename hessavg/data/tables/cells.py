"""What the text of a cell stands for: nothing, a number in some spelling, or a date."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from hessavg.data.tables.sheet import Sheet, listed
from hessavg.errors import InputError

MISSING = (
    *("NA", "na", "N/A", "n/a", "N.A.", "n.a.", "<NA>", "NaN", "nan", "NAN", "-nan", "NaT"),
    *("NULL", "null", "Null", "None", "none", "nil", "missing", "Missing", "\\N", "(blank)"),
    *("-", "--", "---", "–", "—", "?", ".", "..", "#N/A", "#NV", "#DIV/0!", "#VALUE!", "#NUM!"),
)

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d{4}-\d\d|\d\d?:\d\d(?::\d\d)?"
    rf"|\d\d?\.?[- ]{_MONTH}[- ,]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})(?:[T ,.].*)?"
)
_PLAIN_SPELLINGS = (  # each pattern, with what replaces it
    ("\N{MINUS SIGN}|\N{EN DASH}", "-"),
    (r"^'|^=\"|\"$| ?[$€£¥%] ?", ""),
    (r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2"),
    (r"(\d)[ '’](\d{3})", r"\1\2"),
    (r"(\d)[ '’](\d{3})", r"\1\2"),
)
_MOSTLY = 0.9
_MOST_RESPELLED = 2000  # distinct texts
_UNIT = r"^[^a-zA-Z]*\d ?([^\W\d_][\w/^]{0,7}|°[CF]?)$"
_FEW_WORDS, _MANY_NUMBERS = 5, 10


def _number(decimal: str) -> str:
    mark, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}})"
    return rf"[+-]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?"


def is_number(cell: str | None) -> bool:
    return any(re.fullmatch(_number(mark), cell or "") for mark in ".,")


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The one mark that some cells need. 1,234 needs neither."""
    point, comma = (re.compile(_number(mark)).fullmatch for mark in ".,")
    kinds = {(bool(point(cell)), bool(comma(cell))) for cell in set(cells)}
    needs_point, needs_comma = (True, False) in kinds, (False, True) in kinds
    return None if needs_point == needs_comma else "." if needs_point else ","


def without_missing(column: pd.Categorical, spellings: Iterable[str] = MISSING) -> pd.Categorical:
    return column.remove_categories(column.categories.intersection(pd.Index(list(spellings))))


def with_one_spelling(sheet: Sheet, name: str, column: pd.Categorical) -> pd.Categorical:
    """Words that differ only in case or by a final period take their most common spelling."""
    counts = (
        pd.Series(column).value_counts().sort_index().sort_values(ascending=False, kind="stable")
    )
    if len(counts) > _MOST_RESPELLED:
        return column
    usual: dict[str, str] = {}
    spellings = {}
    for text in counts.index:
        key = unicodedata.normalize("NFKC", text).casefold().rstrip(".")
        spellings[text] = usual.setdefault(key if len(key) > 1 else text, text)
    if changed := [f"{old!r} as {new!r}" for old, new in spellings.items() if old != new]:
        sheet.notes.append(f"In {name}, read {listed(changed, 5)}.")
    return pd.Categorical(np.asarray(column.map(spellings, "ignore"))) if changed else column


def holds_dates(column: pd.Categorical) -> bool:
    sample = column.categories[:: 1 + len(column.categories) // 1000]
    return bool(np.mean([bool(re.fullmatch(_DATE, text)) for text in sample] or False) >= _MOSTLY)


def as_numbers(sheet: Sheet, name: str, is_strict: bool = True) -> np.ndarray | None:
    """None if the column is text. Numbers with a few words among them are refused, if strict."""
    column = without_missing(sheet.texts[name])
    texts = pd.Series(column.categories, dtype="string")
    plain = _without_unit(texts.str.normalize("NFKC"), sheet, name)
    for pattern, replacement in _PLAIN_SPELLINGS:
        plain = plain.str.replace(pattern, replacement, regex=True)
    fits = {mark: plain.str.fullmatch(_number(mark)).to_numpy(bool) for mark in ".,"}
    is_word = ~(fits["."] | fits[","])

    def first(wanted: np.ndarray) -> str:
        row = int(np.isin(column.codes, np.flatnonzero(wanted)).argmax())
        return f"{sheet.where(row)}: {column[row]!r} in the column {name}"

    if is_word.any():
        is_mostly_numbers = is_word[column.codes[column.codes >= 0]].mean() <= 1 - _MOSTLY
        has_few_words = is_word.sum() <= _FEW_WORDS and (~is_word).sum() > _MANY_NUMBERS
        if is_strict and (is_mostly_numbers or has_few_words):
            raise InputError(
                f"{first(is_word)} is no number, but most cells there are. Mend or empty that "
                "cell, or name the column in problem.drop."
            )
        return None
    marks = [mark for mark in ".," if fits[mark].all()]
    if not marks:
        raise InputError(
            f"{first(~fits['.'])} has a decimal comma, and other cells a decimal point. Use one."
        )
    has_comma = plain.str.contains(",").to_numpy(bool)
    if len(marks) == 2 and has_comma.any() and not sheet.decimal:
        raise InputError(
            f"{first(has_comma)} may have a decimal comma or a separator of thousands. Save the "
            "file with decimal points, and without such separators."
        )
    mark = marks[0] if len(marks) == 1 else sheet.decimal or "."
    plain = plain.str.replace("," if mark == "." else ".", "").str.replace(",", ".")
    values = plain.to_numpy(object).astype(float) / np.where(texts.str.contains("%"), 100, 1)
    return np.append(values, np.nan)[column.codes]


def _without_unit(texts: pd.Series, sheet: Sheet, name: str) -> pd.Series:
    """A unit such as mm, where it follows many numbers. A few, as in 3rd, are categories."""
    if len(texts) <= _MANY_NUMBERS or not texts[:100].str.match(_UNIT.replace("(", "(?:")).all():
        return texts
    units = texts.str.extract(_UNIT)[0]
    kinds = units.dropna().unique()
    if len(kinds) == 1 and units.notna().all():
        return texts.str.removesuffix(kinds[0]).str.strip()
    if len(kinds) <= _FEW_WORDS and texts.str.contains(r"\d \D").all():
        raise InputError(
            f"The column {name} of {sheet.path} mixes the units {listed(list(kinds))}. Convert it "
            "to one, or name it in problem.drop."
        )
    return texts
