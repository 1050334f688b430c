"""The number that a table's cell takes from each of its runs."""

import numpy as np

from hessavg.report.paper.experiments import Column
from hessavg.store.runs import Run

LABELS = {
    "final": "final",
    "best": "best epoch",
    "slope": "fitted",
    "early_contraction": "contraction",
    "late_contraction": "contraction",
    "contraction_slope": "fitted",
    "step_time": "ms",
}

# Below this distance, rounding takes over from the method.
_DISTANCE_FLOOR = 1e-11
_LEAST_STEPS = 12  # above that floor, for a fit of how the contraction falls


def statistic(run: Run, column: Column) -> float | None:
    if column.statistic in ("final", "best"):
        value = run.summary[column.statistic][column.metric]
        return 100 * value if column.maximize else value  # accuracy, in percent
    if column.statistic == "step_time":
        return 1000 * run.summary["seconds"] / run.summary["steps"]
    steps, values = (np.array(run.columns[name], float) for name in ("step", column.metric))
    if column.statistic == "slope":
        late = steps >= steps[-1] / 10
        return _rounded(np.polyfit(np.log(steps[late]), np.log(values[late]), 1)[0])
    above = np.minimum.accumulate(values) > _DISTANCE_FLOOR
    steps, logs = steps[above], np.log(values[above])
    if column.statistic == "contraction_slope":
        return _contraction_slope(steps, logs)
    half = steps[-1] / 2
    middle = np.interp(half, steps, logs)
    change = middle - logs[0] if column.statistic == "early_contraction" else logs[-1] - middle
    return _rounded(np.exp(change / half)) if half else None


def _contraction_slope(steps: np.ndarray, log_distances: np.ndarray) -> float | None:
    """The exponent p of a contraction ∝ kᵖ, which is 0 for linear convergence.

    It is the larger of two fits, to the third and to the last quarter of the steps, so that a
    contraction that falls and then levels off does not pass.
    """
    if len(steps) <= _LEAST_STEPS:
        return None
    log_contractions = np.diff(log_distances) / np.diff(steps)
    quarters = np.array_split(np.arange(len(log_contractions)), 4)[2:]
    slopes = [np.polyfit(np.log(steps[1:][own]), log_contractions[own], 1)[0] for own in quarters]
    return _rounded(max(slopes))


def _rounded(value: float) -> float:
    """The last digits of a fit differ between processors, and would change the committed tables."""
    return float(f"{value:.9g}")
