"""The `search` block of an optimizer's file: the settings that a comparison tunes."""

import math
from typing import Any, Literal, Self

import pydantic

from hessavg.config.checking import Section

_DIGITS = 3  # of a tried value, so that it can be read and typed


class Range(Section):
    """From `low` to `high`: evenly on a `log` or a `linear` scale, or in `log(1 − value)`."""

    low: float
    high: float
    scale: Literal["log", "linear", "decay"] = "log"

    @pydantic.model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low >= self.high:
            raise ValueError("low must be less than high")
        if self.scale == "log" and self.low <= 0:
            raise ValueError("a log scale needs low > 0; or use scale: linear")
        if self.scale == "decay" and self.high >= 1:
            raise ValueError("a decay must stay below 1")
        return self

    def at(self, place: float) -> float:
        """The value at `place`, which is 0 at `low` and 1 at `high`, and may lie beyond."""
        low, high = self._scaled(self.low), self._scaled(self.high)
        scaled = low + place * (high - low)
        value = float(f"{scaled if self.scale == 'linear' else math.exp(scaled):.{_DIGITS}g}")
        return max(0.0, round(1 - value, 12)) if self.scale == "decay" else value

    def _scaled(self, value: float) -> float:
        if self.scale == "linear":
            return value
        return math.log(1 - value if self.scale == "decay" else value)


class Search(Section):
    """An optimizer's search space.

    Attributes:
        space: A range for each tuned argument of the optimizer.
        fixed: Dotted keys that all of its runs in a comparison get, unless the user sets them.
        convex: Entries of `space` and `fixed` that differ on a convex problem. Null removes one.
        source: Where the ranges come from.
    """

    space: dict[str, Range] = {}
    fixed: dict[str, Any] = {}
    convex: dict[Literal["space", "fixed"], dict[str, Any]] = {}
    source: str = ""

    def on(self, is_convex: bool) -> "Search":
        if not is_convex:
            return self
        space = self.space | self.convex.get("space", {})
        return Search(
            space={name: span for name, span in space.items() if span is not None},
            fixed=self.fixed | self.convex.get("fixed", {}),
            source=self.source,
        )
