"""One problem of a comparison: tune each method, then rerun its winner on fresh seeds."""

import math
from collections.abc import Sequence

from hessavg.config.comparison import Arena, Method
from hessavg.errors import InputError
from hessavg.report.seeds import last_within, origins
from hessavg.store.comparisons import Contest, Entry, Rerun, Trial
from hessavg.store.runs import Run, validation_name
from hessavg.study.executor import Executor, Result
from hessavg.study.tuning import Place, Tuner

_ROUNDING = 1e-12  # of an objective, relative


def run_contest(
    arena: Arena, methods: Sequence[Method], is_convex: bool, executor: Executor, portable: bool
) -> Contest:
    """`portable` keeps this machine's folders out of the commands."""
    tuners = [Tuner(method.space, arena.effort.trials) for method in methods]
    trials: list[list[Result]] = [[] for _ in methods]
    seed = arena.base.loop.seed
    fresh_seeds = range(seed + 1, seed + 1 + arena.effort.seeds)

    def execute(
        stage: str, wanted: Sequence[Sequence[tuple[Place, int]]], marks: int | None
    ) -> list[list[Result]]:
        """For each method, the results at its places and seeds."""
        specs = [
            method.spec(tuner.settings(place), seed, marks)
            for method, tuner, own in zip(methods, tuners, wanted, strict=True)
            for place, seed in own
        ]
        results = iter(executor.execute(specs, f"{arena.name}, {stage}", small=is_convex))
        return [[next(results) for _ in own] for own in wanted]

    def tune(stage: str, places: Sequence[Sequence[Place]]) -> None:
        results = execute(
            stage, [[(place, seed) for place in own] for own in places], arena.effort.trial_marks
        )
        for tuner, own, new, so_far in zip(tuners, places, results, trials, strict=True):
            tuner.places += own
            tuner.scores += [_score(result.load(), is_convex) for result in new]
            so_far += new

    tune("tuning", [tuner.first_round() for tuner in tuners])
    for _ in range(arena.effort.widen):
        if any(tuner.edges() for tuner in tuners):
            tune("widening", [tuner.wider_round() for tuner in tuners])

    winners = [tuner.winner if tuner.space else {} for tuner in tuners]
    wanted = [[] if place is None else [(place, s) for s in fresh_seeds] for place in winners]
    reruns = execute("fresh seeds", wanted, None)

    runs = [result.load() for own in (*reruns, *trials) for result in own]
    sample = next((run for run in runs if run.summary["final"]), None)
    if sample is None:
        raise InputError(f"Every run on {arena.name} failed, for the reasons above.")
    metric = _reported(sample, is_convex)
    # It differs from the objective by a constant, and shows the differences between trials.
    criterion = metric if metric == "suboptimality" else _criterion(sample, is_convex)
    budget = sample.settings["budget"]
    entries = []
    for method, tuner, place, tried, rerun in zip(
        methods, tuners, winners, trials, reruns, strict=True
    ):
        settings = None if place is None else tuner.settings(place)
        errors = [result.outcome.error for result in (*rerun, *tried) if result.outcome.error]
        entry = Entry(
            label=method.label,
            optimizer=method.optimizer,
            trials=[
                Trial(settings=tuner.settings(at), value=_final(result.load(), criterion))
                for at, result in zip(tuner.places, tried, strict=True)
            ],
            settings=settings,
            edges=list(tuner.edges()),
            command="" if settings is None else method.command(settings, fresh_seeds, portable),
            reruns=[_rerun(result, metric, budget) for result in rerun],
            fault=errors[0] if errors else None,
        )
        entries.append(entry)
    rows = sample.summary["provenance"]["rows"]["train"]
    scale = max(1.0, abs(sample.columns["objective"][0]))
    return Contest(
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
