"""A table as it stands in its file, and the limits on its size."""

import collections
import dataclasses
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hessavg.errors import InputError

MOST_ROWS = 10_000_000
MOST_COLUMNS = 100_000
MOST_CELLS = 300_000_000

UNNAMED = "Unnamed: "  # as pandas calls a column without a name


@dataclasses.dataclass
class Sheet:
    """The cells of a file.

    Attributes:
        numbers: A float64 column for each name, dense or sparse. Those of `texts` are not used.
        texts: The columns that are not numbers, as categories.
        lines: The line of each row in a text file; None if rows are only counted.
        decimal: The decimal mark that the file shows, if it shows just one.
        own_target: The target, in a format that sets one apart. Its other columns are anonymous.
        notes: What was passed over or assumed.
    """

    path: Path
    names: list[str]
    numbers: Any
    texts: dict[str, pd.Categorical] = dataclasses.field(default_factory=dict)
    lines: np.ndarray | None = None
    decimal: str | None = None
    own_target: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.places = {name: place for place, name in enumerate(self.names)}

    def __len__(self) -> int:
        return self.numbers.shape[0]

    def column(self, name: str) -> np.ndarray:
        """Of a dense sheet, a view."""
        if isinstance(self.numbers, np.ndarray):
            return self.numbers[:, self.places[name]]
        return self.numbers[:, [self.places[name]]].toarray()[:, 0]

    def where(self, row: int) -> str:
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.path}, {place}"

    def keep(self, wanted: np.ndarray) -> None:
        """Drops the rows that are not `wanted`, a mask."""
        if not wanted.all():
            self.numbers = self.numbers[wanted]
            self.texts = {n: t[wanted].remove_unused_categories() for n, t in self.texts.items()}
            self.lines = None if self.lines is None else self.lines[wanted]


def tidy(text: str) -> str:
    """Without the differences that cannot be seen."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split()).strip(
        "\ufeff"
    )


def as_categories(cells: pd.Series) -> pd.Categorical:
    """The tidy texts of the cells, in alphabetical order. An empty cell has none."""
    codes, texts = pd.factorize(cells)
    tidied = pd.Series([tidy(str(text)) or None for text in texts] + [None], dtype="category")
    return pd.Categorical(tidied).take(codes % len(tidied))


def distinct_names(names: Iterable[object]) -> list[str]:
    seen, distinct = collections.Counter[str](), []
    for place, given in enumerate(names):
        name = tidy(str(given)) or f"{UNNAMED}{place}"
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct


def listed(names: Sequence[str], most: int = 12) -> str:
    shown = ", ".join(name if len(name) <= 40 else f"{name[:37]}..." for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def check_size(path: Path, rows: int, columns: int) -> None:
    limits = (rows, MOST_ROWS, "rows"), (columns, MOST_COLUMNS, "columns")
    for count, most, what in (*limits, (rows * columns, MOST_CELLS, "cells")):
        if count > most:
            raise InputError(f"{path} has more than {most:,} {what}, the limit. Save a part of it.")
