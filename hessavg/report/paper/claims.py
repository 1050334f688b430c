"""A verdict on each claim of the paper, by a stated rule."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from hessavg.report.paper.experiments import Claim, Experiment
from hessavg.report.paper.grid import Cell, Grid, best, best_of_each_method, grouped

HOLDS, FAILS, UNTESTED = "holds", "does not hold", "not tested at this scale"

_EXAMPLES = 3


class Verdict(NamedTuple):
    claim: str
    where: str
    verdict: str
    rule: str
    evidence: str


class Finding(NamedTuple):
    holds: bool
    evidence: str


def verdicts(experiment: Experiment, grids: Mapping[str, Grid]) -> Iterator[Verdict]:
    """A reduced run never decides a claim; what it shows is added to the evidence."""
    for claim in experiment.claims:
        own = [grids[name] for name in claim.parts or [part.name for part in experiment.parts]]
        hints = [
            f" In the reduced run it {verdict}: {evidence}"
            for verdict, evidence in (judge(claim, grid) for grid in own if grid.part.reduced)
            if verdict != UNTESTED
        ]
        each = f" For each {' and '.join(claim.by).replace('_', ' ')}." if claim.by else ""
        rule = RULES[claim.rule][1].format(claim=claim) + each
        for grid in (grid for grid in own if not grid.part.reduced):
            verdict, evidence = judge(claim, grid)
            yield Verdict(claim.text, grid.part.title, verdict, rule, evidence + "".join(hints))


def judge(claim: Claim, grid: Grid) -> tuple[str, str]:
    a, b = grid.select(claim.a), grid.select(claim.b) if claim.b else []
    if not a or (claim.b and not b) or not all(cell.complete for cell in a + b):
        return UNTESTED, "Runs that it needs are missing."
    kinds = {run.summary["provenance"]["device_kind"] for cell in a for run in cell.seeds.runs}
    if claim.needs_gpu and "cpu" in kinds:
        return UNTESTED, "The runs were not made on a GPU."
    others = grouped(b, claim.by)
    findings = [
        RULES[claim.rule][0](claim, cells, others.get(key, []))
        for key, cells in grouped(a, claim.by).items()
    ]
    failures = [finding for finding in findings if not finding.holds]
    shown = [finding.evidence for finding in failures or findings]
    count = f"Met in {len(findings) - len(failures)} of {len(findings)} cases. " if claim.by else ""
    more = "; and others" if len(shown) > _EXAMPLES else ""
    return FAILS if failures else HOLDS, f"{count}{'; '.join(shown[:_EXAMPLES])}{more}."


def _compare(claim: Claim, a: list[Cell], b: list[Cell]) -> Finding:
    ours, theirs = best(a), best(b)
    spreads = [s for s in (ours.estimate.spread, theirs.estimate.spread) if not math.isnan(s)]
    lead = theirs.score - ours.score  # NaN if both diverged
    tie = not abs(lead) > max(spreads, default=0)
    holds = math.isfinite(ours.score) and (claim.rule == "not_worse" if tie else lead > 0)
    note = " (a tie)" if tie else "" if spreads or math.isinf(lead) else " (one seed)"
    return Finding(holds, f"{_describe(ours)} against {_describe(theirs)}{note}")


def _diverges(claim: Claim, a: list[Cell], b: list[Cell]) -> Finding:
    wrong = [f"{_describe(cell)} is stable" for cell in a if cell.stable]
    wrong += [f"{_describe(cell)} is not stable" for cell in b if not cell.stable]
    count = f"{len(a) + len(b) - len(wrong)} of {len(a) + len(b)} cells behave so"
    return Finding(not wrong, "; ".join([count, *wrong[:_EXAMPLES]]))


def _larger_steps(claim: Claim, a: list[Cell], b: list[Cell]) -> Finding:
    ours, theirs = (
        max((cell.row.learning_rate for cell in cells if cell.stable), default=0)
        for cells in (a, b)
    )
    return Finding(
        ours > theirs, f"largest stable step size {ours or 'none'} against {theirs or 'none'}"
    )


def _close(claim: Claim, a: list[Cell], b: list[Cell]) -> Finding:
    cells = a if claim.rule == "flat" else best_of_each_method(a)
    first, *_, last = sorted(cells, key=lambda cell: cell.score)
    holds = last.score - first.score <= claim.tolerance * abs(first.score)
    return Finding(holds, f"from {_describe(first)} to {_describe(last)}")


def _near(claim: Claim, a: list[Cell], b: list[Cell]) -> Finding:
    holds = all(abs(cell.score - claim.value) <= claim.tolerance for cell in a)
    return Finding(holds, "; ".join(map(_describe, a)))


def _describe(cell: Cell) -> str:
    value = "diverged" if math.isinf(cell.score) else cell.estimate.text()
    return f"{value} ({cell.row}, {cell.column.label})"


_STABLE = "A cell is stable if every seed finishes better than it began."
RULES: dict[str, tuple[Callable[[Claim, list[Cell], list[Cell]], Finding], str]] = {
    "better": (_compare, "The first side's best cell leads by more than the larger spread."),
    "not_worse": (
        _compare,
        "The first side's best cell leads, or trails within the larger spread.",
    ),
    "diverges": (
        _diverges,
        f"The cells named as diverging are unstable, the rest stable. {_STABLE}",
    ),
    "larger_steps": (_larger_steps, f"The largest stable step size is larger. {_STABLE}"),
    "close": (_close, "Each method's best cell is within {claim.tolerance:.0%} of the best."),
    "flat": (_close, "Every cell is within {claim.tolerance:.0%} of the best."),
    "near": (_near, "The mean over seeds is within {claim.tolerance} of {claim.value}."),
}
