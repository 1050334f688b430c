"""Carries a task through the store: reuse or resume, checkpoints, tracking, the summary."""

import contextlib
import dataclasses
import shutil
import time
from collections.abc import Callable, Mapping
from typing import Any

from hessavg import console
from hessavg.errors import describe
from hessavg.files import write_json
from hessavg.problems.inspection import maximized
from hessavg.store.probes import Probe
from hessavg.store.provenance import code_provenance
from hessavg.store.runs import Row, RunFolder, final_and_best, validation_name
from hessavg.training import checkpoints, devices, weights
from hessavg.training.checks import check_combination
from hessavg.training.interrupts import Interrupts
from hessavg.training.loop import Trainer
from hessavg.training.optimizer import dropped_samples
from hessavg.training.pace import Pace
from hessavg.training.probe import FirstMoves
from hessavg.training.task import Task
from hessavg.training.tracking import Tracker


@dataclasses.dataclass(frozen=True)
class Job:
    """A task and its place in the store.

    Attributes:
        config: The resolved config, stored with the run.
        identity: Entries for the summary that identify the run, such as its data's fingerprint.
        probe: The run's, as yet without evidence.
        has_own_metrics: Whether the problem is a user's, whose metrics may be edited.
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
    probe: Probe
    has_own_metrics: bool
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
            trainer = Trainer(job.task)
            check_combination(trainer)
            checkpoints.restore(job.folder.checkpoints, trainer)
            if leader:
                job.folder.begin(job.config, trainer.position.history)
            with Interrupts() as interrupts:
                while signal := _train_and_track(job, trainer, interrupts):
                    interrupts.release(signal)
        except Exception as error:
            if leader:
                with contextlib.suppress(OSError):  # the disk may be what failed
                    job.folder.write_config(job.config)
                    job.folder.finish(_summary(job, trainer, "failed") | {"error": describe(error)})
            raise
    return False


def _train_and_track(job: Job, trainer: Trainer, interrupts: Interrupts) -> int:
    """Until the run's end or a signal, which it returns.

    W&B's files are closed before the signal takes effect, as a requeue kills their writer.
    """
    leader = devices.is_leader()
    with job.tracker.session(trainer.position.history):
        with job.folder.appending() if leader else contextlib.nullcontext() as append:
            signal = _train(job, trainer, interrupts, append)
        if leader and not signal:
            _finish(job, trainer)
    return signal


def _train(
    job: Job, trainer: Trainer, interrupts: Interrupts, append: Callable[[Row], None] | None
) -> int:
    """Returns the signal that has stopped it, or 0. Only the leader has an `append`."""
    leader, name = devices.is_leader(), job.folder.path.name
    if leader and trainer.position.step:
        console.say(f"Resuming {name} at step {trainer.position.step:,}.")
    pace, first_moves = Pace(trainer), FirstMoves(trainer)
    steps, saved = 1, time.monotonic()
    while True:
        row = trainer.advance(first_moves.limited(steps))
        first_moves.note()
        if row and append:
            append(row)
            job.tracker.log(row, len(trainer.position.history) - 1)
        if trainer.status:
            _store_probe(job, trainer, first_moves)
            return 0
        job.on_progress(trainer.progress)
        overdue = time.monotonic() - saved >= job.checkpoint_seconds
        steps, due, signal = devices.largest_among_hosts(
            [pace.next_steps() if leader else 0, overdue, interrupts.pending]
        )
        if due or signal:
            _store_probe(job, trainer, first_moves)
            checkpoints.save(job.folder.checkpoints, trainer)
            saved = time.monotonic()
        if signal:
            console.say(f"Saved at step {trainer.position.step:,}; the same command resumes.")
            return signal


def _store_probe(job: Job, trainer: Trainer, first_moves: FirstMoves) -> None:
    job.before_storing()
    if not devices.is_leader():
        return
    earlier = Probe.read(job.folder)  # of a run that was resumed
    probe = dataclasses.replace(job.probe, moves=first_moves.moves or (earlier or job.probe).moves)
    if job.has_own_metrics and not trainer.status:
        weights.save(job.folder.interim_weights, trainer)
        metrics = weights.metrics_at(job.folder.interim_weights, job.task)
        probe = dataclasses.replace(probe, metrics=metrics)
    probe.write(job.folder)


def _finish(job: Job, trainer: Trainer) -> None:
    assert trainer.status is not None
    if trainer.status == "finished":
        weights.save(job.folder.weights, trainer)
        for name, content in job.task.problem.attachments().items():
            write_json(job.folder.path / f"{name}.json", content)
    # Rewritten whole and synced, so that a summary never vouches for rows that a crash lost.
    job.folder.write_rows(trainer.position.history)
    job.folder.finish(_summary(job, trainer, trainer.status))
    shutil.rmtree(job.folder.checkpoints, ignore_errors=True)
    job.folder.interim_weights.unlink(missing_ok=True)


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
        "is_cost_known": job.task.optimizer.charge.is_known,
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
