"""The runs of one `hessavg-train` command, and the table with which it ends."""

import collections
import functools
import importlib
import pkgutil
import threading
from collections.abc import Sequence
from pathlib import Path

from hessavg import console, machine
from hessavg.config.command import GROUPS, Command, key_of
from hessavg.config.compose import Composer
from hessavg.config.launcher import Launcher, warn_of_idle_plugins
from hessavg.config.spec import folders_of
from hessavg.errors import InputError
from hessavg.study.execution import processes
from hessavg.study.execution.result import Result
from hessavg.training.tracking import log_sweep

_MOST_LINES = 4  # runs that get a line each


class _FailedJobError(InputError):
    """What a sweeper is told of a job that failed. Its reason has been printed."""


def sweep(command: Command) -> bool:
    """Checks every job's config, then runs them all. Returns whether none failed."""
    composer = Composer(command)
    launcher = composer.launcher(takes_sweeper=True)
    if not composer.is_sweep:
        warn_of_idle_plugins(command)
    run = _run_sweeper if composer.has_own_sweeper else _run_grid
    all_results = run(composer, launcher)
    results = _distinct(all_results)
    failed = sum(result.outcome.error is not None for result in results)
    if len(results) > min(failed, 1):  # one job that failed needs no table
        _conclude(results, _swept_keys(all_results), launcher.folder)
    if failed and len(results) > 1:
        console.complain(f"{failed} of {len(results)} jobs failed, for the reasons above.")
    return not failed


def _run_grid(composer: Composer, launcher: Launcher) -> list[Result]:
    """The quick path for Hydra's default sweeper, whose jobs are known beforehand."""
    jobs = composer.jobs()
    if launcher.kind != "hydra" and machine.slurm_tasks() == 1:
        processes.meanwhile(functools.partial(_prefetch, list(map(composer.config, jobs))))
    workers = min(len(jobs), len(machine.cores())) if launcher.kind == "pool" else 0
    with processes.forked_ahead(workers):
        from hessavg.study.execution.executor import Executor

        specs = list(map(composer.spec, jobs))
        if len(specs) > 1:
            # The plot's library loads while this process has nothing to do but wait.
            threading.Thread(target=importlib.import_module, args=["matplotlib.figure"]).start()
        return Executor(launcher).execute(specs, "Sweep" if len(specs) > 1 else specs[0].name)


def _prefetch(configs: Sequence[dict]) -> None:
    """Calls what a problem's recipe names to fill its caches, while this process imports JAX."""
    for config in {repr(config["problem"]): config for config in configs}.values():
        if path := config["problem"].get("recipe", {}).get("prefetch"):
            pkgutil.resolve_name(path)(config["problem"], folders_of(config))


def _run_sweeper(composer: Composer, launcher: Launcher) -> list[Result]:
    """Any other sweeper asks for its jobs in batches, and may choose them by the results so far."""
    from hessavg.study.execution.executor import Executor

    results: list[Result] = []

    def execute(jobs: Sequence[Sequence[str]]) -> list[float | Exception]:
        batch = executor.execute(list(map(composer.spec_of_job, jobs)), "Sweep")
        results.extend(batch)
        return [
            _FailedJobError(own.outcome.error) if own.outcome.error else own.run.headline()
            for own in batch
        ]

    with Executor(launcher) as executor:
        try:
            launcher.sweep(execute)
        except _FailedJobError:
            console.warn("The sweeper has stopped at a job that failed.")
    return results


def _distinct(results: Sequence[Result]) -> list[Result]:
    """Jobs that came to the same run count once. Of several hosts, only the leader gets any."""
    from hessavg.training import devices

    distinct: dict[object, Result] = {}
    for result in results:
        distinct.setdefault(result.folder or id(result.outcome), result)
    return list(distinct.values()) if devices.is_leader() else []


def _swept_keys(results: Sequence[Result]) -> list[str]:
    jobs = [{key_of(text): text for text in result.spec.overrides} for result in results]
    keys = dict.fromkeys(key for job in jobs for key in job)
    swept = [key for key in keys if len({job.get(key) for job in jobs}) > 1]
    return [f"{key}.name" if key in GROUPS else key for key in swept]


def _conclude(results: Sequence[Result], keys: Sequence[str], folder: Path) -> None:
    from hessavg.report.sweep.publish import report_sweep

    if len(results) <= _MOST_LINES:
        for result in results:
            if result.run.status != "failed":
                console.say(f"{result.outcome.run}: {_state(result, ', ')}, {_reached(result)}")
    else:
        tally = collections.Counter(_state(result, " and ") for result in results)
        counts = ", ".join(f"{count:,} {state}" for state, count in tally.items())
        console.say(f"{len(results):,} runs: {counts}")
    table = report_sweep(folder, [result.run for result in results], keys)
    log_sweep(results[0].spec.wandb, folder, table, folder / "eec.png")
    console.say(f"Written to {folder}")


def _state(result: Result, joint: str) -> str:
    return f"reused{joint}{result.run.status}" if result.outcome.reused else result.run.status


def _reached(result: Result) -> str:
    """The headline, and the test metrics."""
    headline, final = result.run.summary["headline"], result.run.summary["final"]
    if final.get(headline) is None:
        return "not finite"
    names = dict.fromkeys([headline, *(name for name in final if name.startswith("test_"))])
    return ", ".join(f"{name} {final[name]:.4g}" for name in names if final[name] is not None)
