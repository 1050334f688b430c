"""95% intervals over seeds, and what they decide. Comparisons and verdicts both use these."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special  # scipy.stats takes a second to import

CONFIDENCE = 0.95


class Interval(NamedTuple):
    """A mean, and Student's interval for it. One value has no interval, so its ends are NaN."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Sequence[float] | np.ndarray, confidence: float = CONFIDENCE) -> "Interval":
        mean = float(np.mean(values)) if len(values) else math.nan
        if len(values) < 2:
            return cls(mean, math.nan, math.nan)
        with np.errstate(all="ignore"):  # a diverged run's value is infinite
            error = np.std(values, ddof=1) / math.sqrt(len(values))
        half = special.stdtrit(len(values) - 1, (1 + confidence) / 2) * error
        return cls(mean, mean - float(half), mean + float(half))

    @classmethod
    def of_differences(cls, first: Sequence[float], second: Sequence[float]) -> "Interval":
        """Of `first − second`, seed by seed."""
        return cls.of([a - b for a, b in zip(first, second, strict=True)])

    def sign(self, resolution: float = 0.0) -> int:
        """1 or -1 if the whole interval lies that side of zero, by more than `resolution`."""
        return int(self.low > resolution) - int(self.high < -resolution)

    def is_within(self, bound: float) -> bool:
        return -bound <= self.low and self.high <= bound

    def text(self, style: str = ".4g") -> str:
        if math.isnan(self.mean):
            return "–"
        if math.isnan(self.low):
            return format(self.mean, style)
        return f"{self.mean:{style}} ({self.low:{style}} to {self.high:{style}})"
