"""The runs of one `hessavg-train` command, and the table with which it ends."""

import collections
import functools
import importlib
import sys
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hessavg import console, machine
from hessavg.config.command import GROUPS, Command
from hessavg.config.compose import Composer
from hessavg.config.launcher import Launcher
from hessavg.config.spec import folders_of
from hessavg.data import libsvm
from hessavg.study.execution import processes
from hessavg.study.execution.result import Result
from hessavg.study.receipts import Receipt
from hessavg.training.tracking import log_sweep

_MOST_LINES = 4  # runs that get a line each


def sweep(command: Command) -> bool:
    """Checks every job's config, then runs them all. Returns whether none failed."""
    composer = Composer(command)
    configs, launcher = list(map(composer.config, composer.jobs())), composer.launcher()
    is_local = launcher.kind != "hydra" and machine.slurm_tasks() == 1
    # A process that has JAX may hold data that is older than its file.
    receipt = Receipt.of(configs) if is_local and "jax" not in sys.modules else None
    results = receipt.redeem(launcher.folder) if receipt else None
    if results is None:
        if is_local:
            processes.meanwhile(functools.partial(_parse_ahead, configs))
        workers = min(len(configs), len(machine.cores())) if launcher.kind == "pool" else 0
        with processes.forked_ahead(workers):
            results = _execute(composer, launcher)
        if receipt:
            receipt.write(results)
    failed = sum(result.outcome.error is not None for result in results)
    if len(results) > min(failed, 1):  # one job that failed needs no table
        keys = [f"{key}.name" if key in GROUPS else key for key in composer.swept_keys]
        _conclude(results, keys, launcher.folder)
    if failed and len(results) > 1:
        console.complain(f"{failed} of {len(results)} jobs failed, for the reasons above.")
    return not failed


def _parse_ahead(configs: Sequence[Mapping[str, Any]]) -> None:
    wanted = dict.fromkeys(
        (problem["dataset"], problem["test_dataset"], folders_of(config), problem["n_test"] != 0)
        for config in configs
        if (problem := config["problem"])["_target_"].startswith("hessavg.problems.logreg.")
    )
    for arguments in wanted:
        libsvm.parse_ahead(*arguments)


def _execute(composer: Composer, launcher: Launcher) -> list[Result]:
    """A result for each distinct run. Of several hosts, only the leader gets any."""
    from hessavg.study.execution.executor import Executor
    from hessavg.training import devices

    specs = [composer.spec(job) for job in composer.jobs()]
    if len(specs) > 1:
        # The plot's library loads while this process has nothing to do but wait.
        threading.Thread(target=importlib.import_module, args=["matplotlib.figure"]).start()
    title = "Sweep" if len(specs) > 1 else specs[0].name
    results = Executor(launcher).execute(specs, title)
    # Jobs that came to the same run, such as a seed given twice, count once.
    distinct = {result.folder or id(result.outcome): result for result in results}
    return list(distinct.values()) if devices.is_leader() else []


def _conclude(results: Sequence[Result], keys: Sequence[str], folder: Path) -> None:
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
    table = report_sweep(folder, runs, keys, results[0].spec.folders.cache)
    log_sweep(results[0].spec.wandb, folder, table, folder / "eec.png")
    console.say(f"Written to {folder}")
