"""One job of a sweep: from a checked config to a run in the store."""

import functools
import multiprocessing
import os
import traceback
from pathlib import Path
from typing import Any

import jax

from hessavg import console
from hessavg.cli import components, workers
from hessavg.errors import describe, explain
from hessavg.store import identity
from hessavg.store.runs import RunFolder
from hessavg.store.sweeps import Outcome, write_outcome
from hessavg.training import devices, runner
from hessavg.training.tracking import Destination, Tracker


def execute(config: dict[str, Any], hydra: Any, label: str) -> None:
    """Runs the job and notes its outcome under `label`. A failure is noted, not raised."""
    sweep = Path(hydra.runtime.output_dir)
    worker = multiprocessing.parent_process() is not None
    cache = Path(config["cache_dir"]).expanduser().resolve()
    job, failure = None, None
    try:
        if worker and "n_jobs" in hydra.launcher:
            workers.claim(cache / "workers", hydra.launcher.n_jobs)
        devices.join_hosts(**config["distributed"])
        _cache_compilations(cache / "jax")
        # A context, because the launchers run one job after another in the same process.
        with jax.enable_x64(config["precision"] == "float64"):
            job = _build(config, sweep.name, show_progress=not worker)
            reused = runner.run(job)
        if devices.is_leader():
            _announce(job.folder, reused)
    except Exception as error:
        if explain(error) is None:
            traceback.print_exc()
        failure = describe(error)
        console.complain(f"{_name(config)}-seed{config['seed']}: {failure}")
        if not devices.is_leader():
            raise SystemExit(1) from None
    if devices.is_leader():
        write_outcome(sweep, label, Outcome(config, job.folder.path.name if job else None, failure))


def _build(config: dict[str, Any], invocation: str, show_progress: bool) -> runner.Job:
    task = components.build_task(config)
    data_fingerprint = components.load_problem(config).data_fingerprint
    fingerprints = data_fingerprint, components.code_fingerprint(config)
    run_hash = identity.run_hash(config, *fingerprints)
    name = _name(config)
    results = Path(config["results_dir"]).expanduser()
    folder = RunFolder.of(results, f"{name}-seed{config['seed']}", run_hash)
    group = f"{name}-{identity.run_hash(config | {'seed': None}, *fingerprints)[:6]}"
    destination = Destination(**config["wandb"]) if devices.is_leader() else Destination()
    return runner.Job(
        task=task,
        folder=folder,
        config=config,
        identity={
            "data_fingerprint": data_fingerprint,
            "settings_key": identity.settings_key(config),
        },
        tracker=Tracker(destination, folder, config, group),
        checkpoint_seconds=config["checkpoint_seconds"],
        force=invocation if config["force"] else None,
        show_progress=show_progress,
    )


def _name(config: dict[str, Any]) -> str:
    dataset = config["problem"].get("dataset")
    problem = dataset if dataset in identity.NAMED_DATASETS else config["problem"]["name"]
    return f"{problem}-{config['optimizer']['name']}-{config['sampling']['name']}"


def _announce(folder: RunFolder, reused: bool) -> None:
    summary = folder.summary() or {}
    value = summary["final"].get(summary["headline"])
    result = f"{summary['headline']} {value:.4g}" if value is not None else "not finite"
    console.say(f"{folder.path.name}: {'reused, ' if reused else ''}{summary['status']}, {result}")


@functools.cache
def _cache_compilations(folder: Path) -> None:
    """Later starts load compiled code from disk, unless the user has set JAX's cache up."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
