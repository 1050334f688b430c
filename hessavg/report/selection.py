"""The one rule by which a setting is the best: for a sweep's star, and for a comparison's tuner.

Test rows choose nothing, and a setting with a run that did not finish is never the best.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from hessavg.store.runs import Run, validation_name


def criterion(summary: Mapping[str, Any]) -> str:
    """The metric that chooses: on validation rows if there are any, unless it is convex."""
    headline, final = summary["headline"], summary.get("final", {})
    if headline == "suboptimality":  # the objective less a constant, which shows its differences
        return headline
    held_out = () if summary.get("is_convex") else (validation_name(headline), "validation_loss")
    return next((name for name in held_out if name in final), "objective")


def score(run: Run, row: int = -1) -> float:
    """The criterion at the run's end, or at another `row`, such that lower is better."""
    if run.status != "finished":
        return math.inf
    metric = criterion(run.summary)
    value = run.columns[metric][row]
    sign = -1 if metric in run.summary["maximize"] else 1
    return sign * value if math.isfinite(value) else math.inf


def over_seeds(scores: Sequence[float]) -> float:
    """A setting's score. Losses and errors vary by factors, so their mean is the geometric one."""
    if math.inf in scores:
        return math.inf
    return statistics.geometric_mean(scores) if min(scores) > 0 else statistics.fmean(scores)
