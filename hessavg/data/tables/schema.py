"""What a table's cells mean. It is detected once, and then applied to every file."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

from hessavg.data.tables.cells import MISSING

FORMAT = 1
MARKS = {",": "comma", ".": "point", ";": "semicolon", "\t": "tab", " ": "space", "|": "bar"}


class Keys(NamedTuple):
    """The user's keys under `problem`. Each overrides what would be detected.

    `skips` is no key. It says which rows below the header may be left out.
    """

    target: str | None = None
    drop: Sequence[str] = ()
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | int | None = None
    missing: Sequence[str] | None = None
    categorical: Sequence[str] | None = None
    skips: Literal["all without data", "units", "none"] = "all without data"


class TextLayout(NamedTuple):
    """Of a text file. `header` is the line of the `names`, or 0. The data follow `skipped`."""

    delimiter: str
    header: int
    skipped: int
    names: Sequence[str]


@dataclasses.dataclass(frozen=True)
class Column:
    """A column that is read.

    Attributes:
        decimal, unit: Of numbers: their decimal mark, and what stands beside them.
        categories: The spellings to which others that differ only in case or zeros are read.
        exempt: The spellings of a missing value that are categories here.
    """

    kind: Literal["number", "category"]
    decimal: str | None = None
    unit: str = ""
    categories: Sequence[str] = ()
    exempt: Sequence[str] = ()


@dataclasses.dataclass(frozen=True)
class Schema:
    """`marks` are the decimal marks that the training file shows. `left_out` has the reasons."""

    target: str
    columns: Mapping[str, Column]
    layout: TextLayout | None = None
    marks: str = ""
    missing: Sequence[str] = MISSING
    left_out: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @property
    def inputs(self) -> list[str]:
        return [name for name in self.columns if name != self.target]

    def as_json(self) -> dict[str, Any]:
        layout = self.layout and self.layout._asdict()
        return {"format": FORMAT, **dataclasses.asdict(self), "layout": layout}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        columns = {name: Column(**column) for name, column in content["columns"].items()}
        layout = content["layout"] and TextLayout(**content["layout"])
        return cls(content["target"], columns, layout, content["marks"], content["missing"])
