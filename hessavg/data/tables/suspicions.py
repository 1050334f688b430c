"""What can be read, but is probably not meant: a code for a missing value, or a leaked target."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from hessavg.data.tables.read import listing
from hessavg.data.tables.sheet import Sheet

_CODES = (-99, -999, -9999, -99999, -999.9, -99.9, 999, 9999, 99999)
_MOST_ROWS, _LEAST_ROWS, _MOST_COLUMNS = 10_000, 10, 1000


def suspicions(sheet: Sheet, inputs: Sequence[str], target: str) -> Iterator[str]:
    rows = slice(None, None, 1 + len(sheet) // _MOST_ROWS)
    goal = sheet.get(target)[rows]
    for name in [*inputs[:_MOST_COLUMNS], target] if len(goal) >= _LEAST_ROWS else ():
        values = sheet.get(name)[rows]
        if isinstance(values, np.ndarray) and (code := _outlying_code(values)):
            key = listing("missing", f"{code:g}")
            yield f"Warning: {name} has {code:g}, far from the rest. If it is missing, pass {key}."
        if name != target and _gives_away(values, goal):
            key = listing("drop", name)
            yield f"Warning: {name} gives {target} away. If it is a copy, pass {key}."


def _outlying_code(values: np.ndarray) -> float | None:
    for code in np.intersect1d(_CODES, values):
        rest = values[np.isfinite(values) & (values != code)]
        if len(rest) and np.abs(rest - code).min() > np.ptp(rest):
            return code
    return None


def _gives_away(values: np.ndarray | pd.Categorical, goal: np.ndarray | pd.Categorical) -> bool:
    """It is the target in other units, or has one value for each of its few classes."""
    pairs = pd.DataFrame({"x": values, "y": goal}).dropna()
    kinds = pairs.nunique()
    if kinds.min() < 2 or kinds["y"] <= len(pairs) / 4:
        return 1 < kinds["x"] == kinds["y"] == len(pairs.drop_duplicates())
    return all(x.kind == "f" for x in pairs.dtypes) and abs(pairs.corr().iloc[0, 1]) > 1 - 1e-6
