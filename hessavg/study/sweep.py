"""The runs of one `hessavg-train` command, and the table with which it ends."""

import collections
import importlib
import threading
from collections.abc import Sequence

from hessavg import console
from hessavg.config.command import GROUPS, Command
from hessavg.config.compose import Composer
from hessavg.study.execution.executor import Executor, Result
from hessavg.training import devices
from hessavg.training.tracking import log_sweep

_MOST_LINES = 4  # runs that get a line each


def sweep(command: Command) -> bool:
    """Checks every job's config, then runs them all. Returns whether none failed."""
    composer = Composer(command)
    specs = [composer.spec(job) for job in composer.jobs()]
    executor = Executor(composer.launcher())
    if len(specs) > 1 and not executor.has_all(specs):
        # The plot's library loads while this process has nothing to do but wait.
        threading.Thread(target=importlib.import_module, args=["matplotlib.figure"]).start()
    results = executor.execute(specs, "Sweep" if len(specs) > 1 else specs[0].name)
    if not devices.is_leader():
        return True
    # Jobs that came to the same run, such as a seed given twice, count once.
    results = list({r.folder or id(r.outcome): r for r in results}.values())
    failed = sum(result.outcome.error is not None for result in results)
    if len(results) > min(failed, 1):  # one job that failed needs no table
        keys = [f"{key}.name" if key in GROUPS else key for key in composer.swept_keys]
        _conclude(results, keys, executor)
    if failed and len(results) > 1:
        console.complain(f"{failed} of {len(results)} jobs failed, for the reasons above.")
    return not failed


def _conclude(results: Sequence[Result], keys: Sequence[str], executor: Executor) -> None:
    from hessavg.report.sweep.publish import report_sweep

    runs = [result.run for result in results]
    tally: collections.Counter[str] = collections.Counter()
    for result, run in zip(results, runs, strict=True):
        state = f"{'reused, ' if result.outcome.reused else ''}{run.status}"
        tally[state.replace(",", " and")] += 1
        if len(runs) <= _MOST_LINES and run.status != "failed":
            headline = run.summary["headline"]
            value = run.summary["final"].get(headline)
            reached = "not finite" if value is None else f"{headline} {value:.4g}"
            console.say(f"{result.outcome.run}: {state}, {reached}")
    if len(runs) > _MOST_LINES:
        console.say(f"{len(runs):,} runs: " + ", ".join(f"{n:,} {s}" for s, n in tally.items()))
    folder = executor.launcher.folder
    table = report_sweep(folder, runs, keys, results[0].spec.folders.cache)
    log_sweep(results[0].spec.wandb, folder, table, folder / "eec.png")
    console.say(f"Written to {folder}")
