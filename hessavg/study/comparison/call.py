"""A comparison at equal cost, over one problem or several: its plan, its runs and its report."""

import time
from collections.abc import Sequence

import jax

from hessavg import console
from hessavg.config.comparison import ComparisonSpec, ProblemSpec
from hessavg.config.methods import Method, methods_of
from hessavg.config.spec import RunSpec
from hessavg.errors import InputError
from hessavg.report.leaderboard.publish import leaderboard, publish
from hessavg.report.table import Table
from hessavg.store.comparisons import ProblemRecord, read_comparison, write_comparison
from hessavg.store.runs import complete_runs
from hessavg.study.comparison.stages import run_contest
from hessavg.study.comparison.tuner import Tuner
from hessavg.study.execution import components
from hessavg.study.execution.availability import DataFaults
from hessavg.study.execution.executor import Executor
from hessavg.study.execution.optimizers import check_optimizer
from hessavg.training import devices
from hessavg.training.loop import Trainer
from hessavg.training.tracking import log_sweep


class Comparison:
    """`only` names some of the comparison's problems. The others keep their earlier results."""

    def __init__(self, spec: ComparisonSpec, only: Sequence[str] = ()) -> None:
        self._spec = spec
        names = [arena.name for arena in spec.problems]
        if unknown := set(only) - set(names):
            raise InputError(f"There is no problem {min(unknown)}. Choose from {', '.join(names)}.")
        self._problems = [arena for arena in spec.problems if not only or arena.name in only]
        self._executor = Executor(spec.composer.launcher())
        self.folder = spec.problems[0].base.results_dir / "comparisons" / spec.name

    def run(self) -> bool:
        """Returns whether no run failed. The record is brought up to date after each problem."""
        if self._spec.is_suite:
            console.say(f"No problem was named, so this is the suite, for {self.folder}.")
        contests, gaps, data_fault = read_comparison(self.folder), [], DataFaults()
        possible = []
        for arena in self._problems:
            fault = data_fault(arena.base)
            if fault and not self._spec.is_suite:
                raise InputError(fault)
            if fault:
                kept = "Its earlier results are shown." if arena.name in contests else ""
                gaps.append(f"{arena.name} was left out: {fault} {kept}".strip())
                console.warn(gaps[-1])
            else:
                possible.append((arena, *self._methods(arena)))
        for arena, methods, is_convex in possible:
            contests[arena.name] = run_contest(
                arena, methods, is_convex, self._executor, portable=self._spec.is_suite
            )
            # Read again, since another command may be at work on the other problems.
            newest = read_comparison(self.folder) | {arena.name: contests[arena.name]}
            write_comparison(self.folder, self._in_order(newest))
        self.report(gaps)
        return not any(e.fault for arena, *_ in possible for e in contests[arena.name].entries)

    def report(self, gaps: Sequence[str] = ()) -> None:
        """Prints and writes what the comparison's record holds."""
        contests = self._in_order(read_comparison(self.folder))
        if not contests:
            raise InputError(f"{self.folder} holds no results, as no problem has been run.")
        known = {contest.name for contest in contests}
        absent = [arena.name for arena in self._spec.problems if arena.name not in known]
        unexplained = [name for name in absent if not any(gap.startswith(name) for gap in gaps)]
        if unexplained:
            gaps = [*gaps, f"Not run yet: {', '.join(unexplained)}."]
        all_standings = publish(self.folder, contests, gaps)
        for standings in all_standings:
            leaderboard(standings).print()
            print(standings.sentence(), "", "To rerun each winner:", sep="\n")
            print(*(f"  {e.command}" for e in standings.contest.entries if e.command), "", sep="\n")
        records = [record for standings in all_standings for record in standings.records()]
        figure = self.folder / ("profile.png" if len(contests) > 1 else "curves.png")
        log_sweep(
            self._spec.problems[0].base.wandb, self._executor.launcher.folder, records, figure
        )
        for gap in gaps:
            console.warn(gap)
        console.say(f"The leaderboard and report.html are in {self.folder}")

    def plan(self) -> Table:
        """The runs, and their time. A problem outside the suite is timed on a few steps."""
        rows, total, count = [], 0.0, 0
        stored = complete_runs(self._spec.problems[0].base.results_dir)
        for arena in self._problems:
            methods, _ = self._methods(arena)
            effort, seed = arena.effort, arena.base.loop.seed
            first = methods[0].spec({}, seed)
            start, each = (0.0, arena.seconds_per_run) if arena.seconds_per_run else _timed(first)
            workers = self._executor.side_by_side([first] * (effort.trials + effort.seeds))
            for method in methods:
                tuner = Tuner(method.space, effort.trials)
                specs = [
                    method.spec(tuner.settings(place), seed, effort.trial_marks)
                    for place in tuner.first_round()
                ]
                done = sum(spec.settings_key in stored for spec in specs)
                runs = len(specs) - done + 2 * effort.widen * bool(specs) + effort.seeds
                seconds = (start + runs * each) / workers
                total, count = total + seconds, count + runs
                ranges = (f"{k} {span.low:g} to {span.high:g}" for k, span in method.space.items())
                rows.append(
                    [
                        arena.name,
                        method.label,
                        f"{first.loop.budget:g}",
                        f"{len(specs)} ({done} done)",
                        str(effort.seeds),
                        console.duration(seconds),
                        ", ".join(ranges) or "nothing",
                    ]
                )
        header = ["problem", "method", "E.E.C. a run", "trials", "seeds", "time", "tuned"]
        return Table(f"At most {count:,} runs: about {console.duration(total)}", "", header, rows)

    def _methods(self, arena: ProblemSpec) -> tuple[list[Method], bool]:
        """The methods, each checked before any runs, and whether the problem is convex."""
        if devices.slurm_tasks() > 1 or arena.base.distributed.coordinator:
            raise InputError(
                "Start a comparison once, not on each host. For runs on several hosts, pass "
                "hydra/launcher=slurm hydra.launcher.nodes=<count>."
            )
        if self._spec.is_suite:  # it names its methods, and a plan should fetch no data
            is_convex, parameters = getattr(arena.base.problem.target, "is_convex", False), 0
        else:
            problem = components.load_problem(arena.base).problem
            params, _ = jax.eval_shape(lambda: problem.init(jax.random.key(0)))
            is_convex = problem.is_convex
            parameters = sum(leaf.size for leaf in jax.tree.leaves(params))
        methods = methods_of(arena.composer, arena.job, is_convex, parameters)
        for method in methods:
            for end in (0.0, 1.0):
                settings = {name: span.at(end) for name, span in method.space.items()}
                check_optimizer(method.spec(settings, 0).optimizer)
        return methods, is_convex

    def _in_order(self, contests: dict[str, ProblemRecord]) -> list[ProblemRecord]:
        return [contests[arena.name] for arena in self._spec.problems if arena.name in contests]


def _timed(spec: RunSpec) -> tuple[float, float]:
    """The seconds that a method takes to compile, and that a run takes, from a few of its steps."""
    with jax.enable_x64(spec.precision == "float64"):
        started = time.perf_counter()
        trainer = Trainer(components.build_task(spec))
        while not (trainer.status or trainer.position.step):
            trainer.advance(1)
        compiled, progress, steps = time.perf_counter(), trainer.progress, 1
        while not trainer.status and time.perf_counter() < compiled + 2:
            trainer.advance(steps := 2 * steps)
        each = (time.perf_counter() - compiled) / max(trainer.progress - progress, 1e-9)
    return compiled - started, each if trainer.progress > progress else 0.0
