"""One problem of a comparison: tune each method, then rerun its winner on fresh seeds."""

import dataclasses
import math
from collections.abc import Callable, Sequence

from hessavg.config.comparison import ProblemSpec
from hessavg.config.methods import Method
from hessavg.config.spec import RunSpec
from hessavg.errors import InputError
from hessavg.report.seeds import last_within, origins
from hessavg.store.comparisons import MethodRecord, ProblemRecord, Rerun, Trial
from hessavg.store.runs import Run, validation_name
from hessavg.study.comparison.tuner import Place, Tuner
from hessavg.study.execution.executor import Executor, Result

_ROUNDING = 1e-12  # of an objective, relative


@dataclasses.dataclass
class _Tuned:
    """A method, with the results of its trials and of its winner's fresh seeds."""

    method: Method
    tuner: Tuner
    trials: list[Result] = dataclasses.field(default_factory=list)
    reruns: list[Result] = dataclasses.field(default_factory=list)

    @property
    def best_settings(self) -> dict[str, float] | None:
        """Empty if there is nothing to tune, and None if no trial finished."""
        place = self.tuner.winner if self.tuner.space else {}
        return None if place is None else self.tuner.settings(place)


def run_contest(
    arena: ProblemSpec,
    methods: Sequence[Method],
    is_convex: bool,
    executor: Executor,
    portable: bool,
) -> ProblemRecord:
    """`portable` keeps this machine's folders out of the commands."""
    effort, seed = arena.effort, arena.base.loop.seed
    entrants = [_Tuned(method, Tuner(method.space, effort.trials)) for method in methods]

    def execute(stage: str, specs: Sequence[RunSpec]) -> list[Result]:
        return executor.execute(specs, f"{arena.name}, {stage}", small=is_convex)

    def tune(stage: str, places_of: Callable[[Tuner], list[Place]]) -> None:
        wanted = [(entrant, place) for entrant in entrants for place in places_of(entrant.tuner)]
        specs = [e.method.spec(e.tuner.settings(at), seed, effort.trial_marks) for e, at in wanted]
        for (entrant, place), result in zip(wanted, execute(stage, specs), strict=True):
            entrant.tuner.places.append(place)
            entrant.tuner.scores.append(_score(result.load(), is_convex))
            entrant.trials.append(result)

    tune("tuning", Tuner.first_round)
    for _ in range(effort.widen):
        if any(entrant.tuner.edges() for entrant in entrants):
            tune("widening", Tuner.wider_round)

    fresh_seeds = range(seed + 1, seed + 1 + effort.seeds)
    finalists = [(e, s) for e in entrants if e.best_settings is not None for s in fresh_seeds]
    specs = [entrant.method.spec(entrant.best_settings or {}, s) for entrant, s in finalists]
    for (entrant, _), result in zip(finalists, execute("fresh seeds", specs), strict=True):
        entrant.reruns.append(result)
    return _record(arena, entrants, is_convex, portable)


def _record(
    arena: ProblemSpec, entrants: Sequence[_Tuned], is_convex: bool, portable: bool
) -> ProblemRecord:
    runs = [result.load() for entrant in entrants for result in entrant.reruns + entrant.trials]
    sample = next((run for run in runs if run.summary["final"]), None)
    if sample is None:
        raise InputError(f"Every run on {arena.name} failed, for the reasons above.")
    metric = _reported(sample, is_convex)
    # It differs from the objective by a constant, and shows the differences between trials.
    criterion = metric if metric == "suboptimality" else _criterion(sample, is_convex)
    budget = sample.settings["budget"]
    entries = [_entry(entrant, metric, criterion, budget, portable) for entrant in entrants]
    rows = sample.summary["provenance"]["rows"]["train"]
    scale = max(1.0, abs(sample.columns["objective"][0]))
    return ProblemRecord(
        name=arena.name,
        description=arena.description or (f"{rows:,} training rows." if rows > 1 else ""),
        reduced=arena.reduced,
        budget=budget,
        metric=metric,
        criterion=criterion,
        maximize=metric in sample.summary["maximize"],
        resolution=_ROUNDING * scale if metric == "suboptimality" else 0.0,
        origin=" ".join(origins(run for run in runs if "provenance" in run.summary)),
        entries=entries,
    )


def _entry(
    entrant: _Tuned, metric: str, criterion: str, budget: float, portable: bool
) -> MethodRecord:
    method, tuner, settings = entrant.method, entrant.tuner, entrant.best_settings
    errors = (result.outcome.error for result in entrant.reruns + entrant.trials)
    seeds = [result.spec.loop.seed for result in entrant.reruns]
    return MethodRecord(
        label=method.label,
        optimizer=method.optimizer,
        trials=[
            Trial(settings=tuner.settings(place), value=_final(result.load(), criterion))
            for place, result in zip(tuner.places, entrant.trials, strict=True)
        ],
        settings=settings,
        edges=list(tuner.edges()),
        command="" if settings is None else method.command(settings, seeds, portable),
        reruns=[_rerun(result, metric, budget) for result in entrant.reruns],
        fault=next(filter(None, errors), None),
    )


def _criterion(run: Run, is_convex: bool) -> str:
    """What trials are chosen by. It never involves a test row."""
    if is_convex:
        return "objective"
    twin = validation_name(run.summary["headline"])
    return twin if twin in run.columns else "validation_loss"


def _reported(run: Run, is_convex: bool) -> str:
    """The headline; or the loss on unseen rows, if the headline is measured on training rows."""
    headline = run.summary["headline"]
    if is_convex or validation_name(headline) in run.columns:
        return headline
    return "test_loss" if "test_loss" in run.columns else "validation_loss"


def _score(run: Run, is_convex: bool) -> float:
    if run.status != "finished":
        return math.inf
    criterion, headline = _criterion(run, is_convex), run.summary["headline"]
    values = run.columns[criterion]
    has_test_rows = run.summary["provenance"]["rows"]["test"] > 0
    is_twin = has_test_rows and criterion == validation_name(headline) and len(set(values)) > 5
    if is_twin and values == run.columns[headline]:
        raise InputError(
            f"{criterion} equals {headline} at every evaluation, so test rows would choose the "
            "settings. Have the problem's evaluate read its test rows from self.test, or "
            "override with_rows."
        )
    sign = -1 if criterion in run.summary["maximize"] else 1
    return sign * values[-1] if math.isfinite(values[-1]) else math.inf


def _final(run: Run, metric: str) -> float | None:
    return run.summary["final"][metric] if run.status == "finished" else None


def _rerun(result: Result, metric: str, budget: float) -> Rerun:
    run, seed = result.load(), result.spec.loop.seed
    if run.status != "finished":
        return Rerun(seed=seed, status=run.status)
    rows = [0, *(last_within(run, mark * budget) for mark in result.spec.loop.mark_fractions())]
    values = [run.columns[metric][row] for row in rows]
    if not all(map(math.isfinite, values)):
        return Rerun(seed=seed, status="diverged")
    seconds = [run.columns["seconds"][row] for row in rows]
    return Rerun(seed=seed, status=run.status, values=values, seconds=seconds)
