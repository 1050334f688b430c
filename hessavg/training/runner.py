"""Carries a task through the store: reuse or resume, checkpoints, tracking, the summary."""

import contextlib
import dataclasses
import shutil
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from hessavg import console
from hessavg.errors import describe
from hessavg.files import write_json
from hessavg.problems.inspection import maximized
from hessavg.store.provenance import code_provenance
from hessavg.store.runs import Row, RunFolder, final_and_best, validation_name
from hessavg.store.weights import save_weights
from hessavg.training import checkpoints, devices
from hessavg.training.checks import check_combination
from hessavg.training.gauss_newton import trainer_for
from hessavg.training.interrupts import Interrupts
from hessavg.training.loop import Task, Trainer
from hessavg.training.optimizer import dropped_samples
from hessavg.training.pace import Pace
from hessavg.training.tracking import Tracker


@dataclasses.dataclass(frozen=True)
class Job:
    """A task and its place in the store.

    Attributes:
        config: The resolved config, stored with the run.
        identity: Entries for the summary that identify the run, such as its data's fingerprint.
        force: The invocation that asks to start over, if any.
        on_progress: Is told the fraction of the run that is done.
        before_storing: Is called on all hosts before each checkpoint, and before the summary.
    """

    task: Task
    folder: RunFolder
    config: Mapping[str, Any]
    identity: Mapping[str, Any]
    tracker: Tracker
    checkpoint_seconds: float
    force: str | None
    on_progress: Callable[[float], None]
    before_storing: Callable[[], None]


def run(job: Job) -> bool:
    """Brings the job's run to an end. Returns whether an earlier invocation had done so."""
    leader = devices.is_leader()
    with job.folder.locked() if leader else contextlib.nullcontext():
        if leader and job.force and job.folder.start_over(job.force):
            job.tracker.start_over()
        if devices.largest_among_hosts([leader and job.folder.is_complete()])[0]:
            if leader:
                job.folder.correct_directions(_maximized(job.task))
            job.tracker.replay()
            return True
        trainer = None
        try:
            trainer = trainer_for(job.task)
            check_combination(trainer)
            checkpoints.restore(job.folder.checkpoints, trainer)
            if leader:
                job.folder.begin(job.config, trainer.position.history)
            with job.tracker.session(trainer.position.history), Interrupts() as interrupts:
                with job.folder.appending() if leader else contextlib.nullcontext() as append:
                    _train(job, trainer, interrupts, append)
                if leader:
                    _finish(job, trainer)
        except Exception as error:
            if leader:
                with contextlib.suppress(OSError):  # the disk may be what failed
                    job.folder.write_config(job.config)
                    job.folder.finish(_summary(job, trainer, "failed") | {"error": describe(error)})
            raise
    return False


def _train(
    job: Job, trainer: Trainer, interrupts: Interrupts, append: Callable[[Row], None] | None
) -> None:
    """Only the leader has an `append`."""
    leader, name = devices.is_leader(), job.folder.path.name
    if leader and trainer.position.step:
        console.say(f"Resuming {name} at step {trainer.position.step:,}.")
    pace = Pace(trainer)
    steps, saved = 1, time.monotonic()
    while True:
        row = trainer.advance(steps)
        if row and append:
            append(row)
            job.tracker.log(row, len(trainer.position.history) - 1)
        if trainer.status:
            job.before_storing()
            return
        job.on_progress(trainer.progress)
        overdue = time.monotonic() - saved >= job.checkpoint_seconds
        steps, due, signal = devices.largest_among_hosts(
            [pace.next_steps() if leader else 0, overdue, interrupts.pending]
        )
        if due or signal:
            job.before_storing()
            checkpoints.save(job.folder.checkpoints, trainer)
            saved = time.monotonic()
        if signal:
            console.say(f"Saved at step {trainer.position.step:,}; the same command resumes.")
            interrupts.release(signal)


def _finish(job: Job, trainer: Trainer) -> None:
    assert trainer.status is not None
    if trainer.status == "finished":
        weights = {"params": trainer.final_params(), "state": trainer.state.model_state}
        leaves = jax.tree.leaves_with_path(weights)
        save_weights(
            job.folder.path, [(list(map(_key, path)), np.asarray(x)) for path, x in leaves]
        )
        for name, content in job.task.problem.attachments().items():
            write_json(job.folder.path / f"{name}.json", content)
    # Rewritten whole and synced, so that a summary never vouches for rows that a crash lost.
    job.folder.write_rows(trainer.position.history)
    job.folder.finish(_summary(job, trainer, trainer.status))
    shutil.rmtree(job.folder.checkpoints, ignore_errors=True)


def _key(entry: Any) -> str | int:
    key = next(getattr(entry, name) for name in ("key", "idx", "name") if hasattr(entry, name))
    return key if isinstance(key, int) else str(key)


def _maximized(task: Task) -> list[str]:
    names = maximized(task.problem)
    return names if task.validation is None else [*names, *map(validation_name, names)]


def _summary(job: Job, trainer: Trainer | None, status: str) -> dict[str, Any]:
    problem, mesh = job.task.problem, job.task.layout.mesh
    history = trainer.position.history if trainer else []
    last = history[-1] if history else {}
    maximize = _maximized(job.task)
    # After a failure, the state may have been given to the step that failed.
    dropped = dropped_samples(trainer.state.opt_state) if trainer and trainer.status else 0
    return {
        "status": status,
        "parameters": trainer.parameters if trainer else None,
        "eec": last.get("eec", 0),
        "epochs": last.get("epoch", 0),
        "steps": last.get("step", 0),
        "seconds": last.get("seconds", 0),
        "headline": problem.headline,
        "maximize": maximize,
        "is_convex": problem.is_convex,
        "dropped_hessian_samples": dropped,
        **final_and_best(history, maximize),
        "provenance": {
            **code_provenance(),
            "device_kind": mesh.devices.flat[0].device_kind,
            "devices": mesh.size,
            "rows": {"train": problem.count_rows("train"), "test": problem.count_rows("test")},
            **job.identity,
        },
    }
