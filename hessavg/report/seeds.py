"""Runs that differ only in their seed, and statistics over them."""

import bisect
import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from hessavg.store.runs import Run

When = Literal["final", "best"]


class Estimate(NamedTuple):
    """A mean over seeds, and their sample standard deviation, which is NaN for one seed."""

    mean: float
    spread: float

    @classmethod
    def of(cls, values: Iterable[float | None]) -> "Estimate":
        known = [value for value in values if value is not None]
        mean = float(np.mean(known)) if known else math.nan
        return cls(mean, float(np.std(known, ddof=1)) if len(known) > 1 else math.nan)

    def text(self, style: str = ".4g") -> str:
        if math.isnan(self.mean):
            return "–"
        mean = format(self.mean, style)
        spread = format(self.spread, style if style.endswith("f") else ".2g")
        return mean if math.isnan(self.spread) else f"{mean} ± {spread}"


class Curve(NamedTuple):
    x: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclasses.dataclass(frozen=True)
class Seeds:
    """Statistics are over the finished runs; the others are counted."""

    runs: Sequence[Run]

    @property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run.status == "finished"]

    def count(self, status: str) -> int:
        return sum(run.status == status for run in self.runs)

    def estimate(self, metric: str, when: When = "final") -> Estimate:
        return Estimate.of(run.summary[when].get(metric) for run in self.finished)

    def total(self, axis: Literal["eec", "seconds", "steps"]) -> Estimate:
        return Estimate.of(run.summary[axis] for run in self.finished)

    def at_cost(self, metric: str, eec: float) -> Estimate:
        """The metric at the last evaluation that cost no more than `eec`."""
        return Estimate.of(
            run.columns[metric][bisect.bisect_right(run.columns["eec"], eec * (1 + 1e-9)) - 1]
            for run in self.finished
        )

    def curve(self, metric: str, axis: str = "eec") -> Curve | None:
        """Mean and range over seeds; of the diverged runs, only if no run finished."""
        runs = [run for run in self.finished or self.runs if metric in run.columns]
        if not runs:
            return None
        # A norm test gives each seed its own costs, so the seeds meet on a common grid.
        x = np.unique(np.concatenate([run.columns[axis] for run in runs]))
        x = x[x <= min(run.columns[axis][-1] for run in runs)]
        with np.errstate(invalid="ignore"):
            y = np.array(
                [np.interp(x, r.columns[axis], np.array(r.columns[metric], float)) for r in runs]
            )
            return Curve(x, y.mean(0), y.min(0), y.max(0))


def cost_to_reach(seeds: Seeds, metric: str, target: float, maximize: bool) -> float | None:
    """The E.E.C. at which the mean over seeds first reaches `target`."""
    if not seeds.finished or (curve := seeds.curve(metric)) is None:
        return None
    slack = 1e-6 * abs(target)
    reached = curve.mean >= target - slack if maximize else curve.mean <= target + slack
    return float(curve.x[reached.argmax()]) if reached.any() else None
