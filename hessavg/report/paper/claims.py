"""A verdict on each claim of the paper, from paired differences over seeds."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from hessavg.report.intervals import Interval
from hessavg.report.paper.experiments import Claim, Experiment
from hessavg.report.paper.grid import Cell, Grid, best, best_of_each_method, grouped
from hessavg.report.paper.published import as_published

SUPPORTED, CONTRADICTED, UNDECIDED, NOT_RUN = "supported", "contradicted", "undecided", "not run"
ONE_SEED = "one seed"
WORDS = (SUPPORTED, CONTRADICTED, UNDECIDED, ONE_SEED, NOT_RUN)

_EXAMPLES = 3
_OF_STABILITY = ("diverges", "larger_steps")


class Verdict(NamedTuple):
    """What our runs say of a claim.

    Attributes:
        verdict: Under the definitions behind the published numbers.
        stated: The verdict under the definitions in the paper's text, where those differ.
        published: What the rule makes of the paper's own numbers, where it prints any.
        notes: The evidence under other definitions, and that of reduced runs.
    """

    claim: str
    where: str
    verdict: str
    rule: str
    evidence: str
    stated: str
    published: str
    notes: tuple[str, ...]


class Finding(NamedTuple):
    verdict: str
    evidence: str


def verdicts(experiment: Experiment, grids: Mapping[str, Grid]) -> Iterator[Verdict]:
    """A claim is judged on the first part that has its runs and the published definitions."""
    for claim in experiment.claims:
        deciding, stated, notes = None, "", []
        names = claim.parts or [part.name for part in experiment.parts if not part.instances]
        for grid in (grids[name] for name in names):
            finding = judge(claim, grid)
            if finding.verdict == NOT_RUN:
                continue
            if grid.part.is_as_published:
                deciding = deciding or finding
            elif grid.part.reduced:
                notes.append(f"In a reduced run ({finding.verdict}): {finding.evidence}")
            else:
                stated = finding.verdict
                notes.append(f"Under the stated definitions ({stated}): {finding.evidence}")
        published = on_published(claim, [grids[name] for name in names])
        if deciding and published and published.verdict != SUPPORTED:
            reason = f"The rule fails on the published numbers: {published.evidence}"
            deciding = Finding(UNDECIDED, reason)
        verdict, evidence = deciding or _MISSING
        yield Verdict(
            claim=claim.text,
            where=claim.where,
            verdict=verdict,
            rule=_rule_in_words(claim),
            evidence=evidence,
            stated=stated,
            published=published.verdict if published else "",
            notes=tuple(notes),
        )


def on_published(claim: Claim, grids: Sequence[Grid]) -> Finding | None:
    """The rule on the paper's own numbers, or None if it prints none that bear on the claim."""
    for grid in grids:
        # A ranking of the best cells does not say which of the others are stable.
        is_silent = grid.experiment.published_ranking and claim.rule in _OF_STABILITY
        if grid.part.is_as_published and not is_silent:
            finding = judge(claim, as_published(grid))
            if finding.verdict != NOT_RUN:
                return finding
    return None


def _rule_in_words(claim: Claim) -> str:
    sentences = [RULES[claim.rule][1].format(claim=claim)]
    if claim.by:
        sentences.append(f"For each {' and '.join(claim.by).replace('_', ' ')}.")
    return " ".join([*sentences, claim.remark]).strip()


_MISSING = Finding(
    NOT_RUN, "Runs that it needs have not been made, at the paper's scale and hardware."
)


def judge(claim: Claim, grid: Grid) -> Finding:
    judged = [cell for cell in grid.cells if not cell.column.beside]
    a = [cell for cell in judged if cell.matches(claim.a)]
    b = [cell for cell in judged if claim.b and cell.matches(claim.b)]
    if not a or (claim.b and not b) or not all(cell.seeds.runs for cell in a + b):
        return _MISSING
    kinds = {run.summary["provenance"]["device_kind"] for cell in a for run in cell.seeds.runs}
    if claim.needs_gpu and "cpu" in kinds:
        return _MISSING
    others = grouped(b, claim.by)
    findings = [
        _one_case(claim, cells, others.get(key, [])) for key, cells in grouped(a, claim.by).items()
    ]
    verdict, evidence = _all_of(findings)
    if len(findings) > 1:
        counts = {word: sum(f.verdict == word for f in findings) for word in WORDS}
        tally = ", ".join(f"{count} {word}" for word, count in counts.items() if count)
        evidence = f"Of {len(findings)} cases, {tally}. {evidence}"
    return Finding(verdict, f"{evidence}.")


def _one_case(claim: Claim, a: list[Cell], b: list[Cell]) -> Finding:
    finding = RULES[claim.rule][0](claim, a, b)
    seeds = min(max(len(cell.scores) for cell in side) for side in (a, b) if side)
    lacks_seeds = finding.verdict == UNDECIDED and seeds == 1
    return finding._replace(verdict=ONE_SEED) if lacks_seeds else finding


def _all_of(findings: Iterable[Finding]) -> Finding:
    """One contradiction contradicts the whole, and support needs every part."""
    findings = list(findings)
    found = {finding.verdict for finding in findings}
    verdict = next(w for w in (CONTRADICTED, UNDECIDED, ONE_SEED, SUPPORTED) if w in found)
    shown = [finding.evidence for finding in findings if finding.verdict == verdict]
    more = "; and others" if len(shown) > _EXAMPLES else ""
    return Finding(verdict, "; ".join(shown[:_EXAMPLES]) + more)


def _excess(first: Cell, second: Cell) -> Interval:
    """How much worse `first` is than `second`, on the seeds that both have.

    A cell that diverges on every one of several seeds is infinitely worse than one that never does.
    """
    seeds = sorted(first.scores.keys() & second.scores.keys())
    ours, theirs = ([cell.scores[seed] for seed in seeds] for cell in (first, second))
    if all(map(math.isfinite, ours + theirs)):
        return Interval.of_differences(ours, theirs)
    gaps = {a - b for a, b in zip(ours, theirs, strict=True)}
    if len(seeds) > 1 and gaps in ({math.inf}, {-math.inf}):
        return Interval(*[gaps.pop()] * 3)
    return Interval.of([])


def _decide(supported: bool, contradicted: bool) -> str:
    return SUPPORTED if supported else CONTRADICTED if contradicted else UNDECIDED


def _better(claim: Claim, a: list[Cell], b: list[Cell]) -> Finding:
    ours, theirs = best(a), best(b)
    unbeaten = [rival for rival in best_of_each_method(b) if _excess(ours, rival).sign() >= 0]
    loses = all(_excess(own, theirs).sign() > 0 for own in best_of_each_method(a))
    return Finding(_decide(not unbeaten, loses), _versus(ours, best(unbeaten or b)))


def _each_better(claim: Claim, a: list[Cell], b: list[Cell]) -> Finding:
    return _all_of(_better(claim, own, b) for own in grouped(a, ["method"]).values())


def _keeps_up(ours: Cell, theirs: Cell, tolerance: float, either_way: bool) -> Finding:
    excess, bound = _excess(ours, theirs), tolerance * abs(min(ours.score, theirs.score))
    within = excess.is_within(bound) if either_way else excess.high <= bound
    return Finding(_decide(within, excess.low > bound), _versus(ours, theirs))


def _not_worse(claim: Claim, a: list[Cell], b: list[Cell]) -> Finding:
    return _keeps_up(best(a), best(b), claim.tolerance, either_way=False)


def _close(claim: Claim, a: list[Cell], b: list[Cell]) -> Finding:
    cells = a if claim.rule == "flat" else best_of_each_method(a)
    first, *others = sorted(cells, key=lambda cell: cell.score)
    return _all_of(_keeps_up(cell, first, claim.tolerance, either_way=True) for cell in others)


def _diverges(claim: Claim, a: list[Cell], b: list[Cell]) -> Finding:
    def finding(cell: Cell, should_be_stable: bool) -> Finding:
        stable, count = sum(cell.stabilities), len(cell.stabilities)
        as_claimed = stable if should_be_stable else count - stable
        verdict = _decide(as_claimed == count > 1, as_claimed == 0 and count > 1)
        return Finding(
            verdict, f"{cell.row} ({cell.column.label}) is stable on {stable} of {count} seeds"
        )

    return _all_of([*(finding(cell, False) for cell in a), *(finding(cell, True) for cell in b)])


def _larger_steps(claim: Claim, a: list[Cell], b: list[Cell]) -> Finding:
    def largest(cells: list[Cell], on_seeds: Callable[[list[bool]], bool]) -> float:
        return max((c.row.learning_rate for c in cells if on_seeds(c.stabilities)), default=0)

    several = all(len(cell.stabilities) > 1 for cell in a + b)
    larger, smaller = largest(a, all) > largest(b, any), largest(b, all) > largest(a, any)
    ours, theirs = (largest(cells, all) or "none" for cells in (a, b))
    evidence = f"The largest step size that is stable on every seed is {ours} against {theirs}"
    return Finding(_decide(several and larger, several and smaller), evidence)


def _near(claim: Claim, a: list[Cell], b: list[Cell]) -> Finding:
    def finding(cell: Cell) -> Finding:
        values = [score for score in cell.scores.values() if math.isfinite(score)]
        gap = Interval.of([value - claim.value for value in values])
        is_near = gap.is_within(claim.tolerance) and len(values) == len(cell.scores)
        verdict = _decide(is_near, gap.sign(claim.tolerance) != 0)
        return Finding(verdict, f"{cell.row} gives {Interval.of(values).text('.3g')}")

    return _all_of(map(finding, a))


def _vanishes(claim: Claim, a: list[Cell], b: list[Cell]) -> Finding:
    """The cells are exponents of k. One between the proved one and zero may yet become either."""

    def finding(cell: Cell) -> Finding:
        if not all(map(math.isfinite, cell.scores.values())):
            return Finding(UNDECIDED, f"{cell.row} has too few steps to show a rate")
        exponent = Interval.of(list(cell.scores.values()))
        is_as_proved = exponent.high <= claim.value + claim.tolerance
        has_stopped = exponent.low >= -claim.tolerance
        evidence = f"{cell.row} has the exponent {exponent.text('.2g')}"
        return Finding(_decide(is_as_proved, has_stopped), evidence)

    return _all_of(map(finding, a))


def _versus(ours: Cell, theirs: Cell) -> str:
    excess = _excess(ours, theirs)
    seeds = len(ours.scores.keys() & theirs.scores.keys())
    if ours.column.maximize:
        excess = Interval(-excess.mean, -excess.high, -excess.low)
    gap = f", a difference of {excess.text('.2g')}" if math.isfinite(excess.low) else ""
    return (
        f"{_describe(ours)} against {_describe(theirs)}{gap}, on {seeds} seed{'s' * (seeds != 1)}"
    )


def _describe(cell: Cell) -> str:
    value = "diverged" if math.isinf(cell.score) else f"{cell.estimate.mean:.4g}"
    return f"{value} ({cell.row}; {cell.column.label})"


_PAIRED = "the 95% interval of the differences, seed by seed,"
_STABLE = "A run is stable if it finishes better than it began."
RULES: dict[str, tuple[Callable[[Claim, list[Cell], list[Cell]], Finding], str]] = {
    "better": (_better, f"Against each rival at its best setting, {_PAIRED} excludes zero."),
    "each_better": (_each_better, f"For each method against each rival, {_PAIRED} excludes zero."),
    "not_worse": (
        _not_worse,
        f"Between the best settings, {_PAIRED} rules out a loss of {{claim.tolerance:.1%}}.",
    ),
    "close": (
        _close,
        f"From each method to the best, {_PAIRED} lies within {{claim.tolerance:.0%}}.",
    ),
    "flat": (_close, f"From each cell to the best, {_PAIRED} lies within {{claim.tolerance:.0%}}."),
    "diverges": (_diverges, f"Each cell behaves as claimed on all of several seeds. {_STABLE}"),
    "larger_steps": (
        _larger_steps,
        f"The largest stable step size is larger on every seed. {_STABLE}",
    ),
    "near": (_near, "The 95% interval over seeds lies within {claim.tolerance} of {claim.value}."),
    "vanishes": (
        _vanishes,
        "The 95% interval of the exponent reaches {claim.value}, within {claim.tolerance}. One "
        "that close to 0 contradicts the claim.",
    ),
}
