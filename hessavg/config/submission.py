"""Submits jobs through submitit, and sees each one to its end.

The plugin's own `launch` stops at the first job that is killed, and takes a suspended one for dead.
"""

import collections
import contextlib
import dataclasses
import os
import signal
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import submitit
from hydra.core.singleton import Singleton
from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf
from hydra_plugins.hydra_submitit_launcher.submitit_launcher import SlurmLauncher

from hessavg import console
from hessavg.config import queue
from hessavg.config.plugins import Job
from hessavg.errors import InputError
from hessavg.files import write_text

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 1.0, 30.0
_SAVING_SECONDS = 60.0  # that local jobs get once they are told to stop


def submit(launcher: Any, jobs: Sequence[Job]) -> dict[int, str]:
    """By the number of each job, SLURM's word for how it ended."""
    if isinstance(launcher, SlurmLauncher):
        return _Slurm(launcher, jobs).run()
    started = []
    try:
        started = _submit(_executor(launcher, "local"), launcher, jobs)
        _await_local(started, float("inf"))
    except (KeyboardInterrupt, SystemExit):
        for job in (job for job in started if not job.done()):
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(job.job_id), signal.SIGTERM)  # `cancel` would leave no time to save
        _await_local(started, _SAVING_SECONDS)
        console.say("The jobs have been stopped. The same command resumes them.")
        raise
    return {}


class _Slurm:
    """A job's `notes` hold its id while it is queued, so that a later command can wait for it."""

    def __init__(self, launcher: Any, jobs: Sequence[Job]) -> None:
        self._launcher, self._executor = launcher, _executor(launcher, "slurm")
        self._waiting = list(jobs)  # to be submitted
        self._queued: dict[str, Job] = {}
        self._attempts: collections.Counter[int] = collections.Counter()
        self._states: dict[int, str] = {}

    def run(self) -> dict[int, str]:
        try:
            earlier = {own for job in self._waiting for own in _noted_ids(job)}
            earlier -= self._ended(earlier).keys() if earlier else set()
            if earlier:
                console.say(
                    f"An earlier command has {len(earlier):,} of these jobs in SLURM's queue. They "
                    "are waited for, so that no run is made twice."
                )
            for pause in _pauses():
                self._submit([job for job in self._waiting if not _noted_ids(job) & earlier])
                if not (self._queued or self._waiting):
                    break
                time.sleep(pause)
                for job_id, state in self._ended({*earlier, *self._queued}).items():
                    earlier.discard(job_id)
                    self._close(job_id, state)
        except (KeyboardInterrupt, SystemExit, InputError):
            self._cancel()
            raise
        return self._states

    def _ended(self, job_ids: set[str]) -> dict[str, str]:
        states = queue.ended(job_ids)
        if states is None:
            console.warn(
                "squeue does not answer. The jobs go on, and it is asked again.", once=True
            )
        return states or {}

    def _submit(self, jobs: Sequence[Job]) -> None:
        size = queue.largest_array() if jobs else 1
        for start in range(0, len(jobs), size):
            array = jobs[start : start + size]
            submitted = _submit(self._executor, self._launcher, array)
            for job, own in zip(array, submitted, strict=True):
                self._waiting.remove(job)
                self._queued[own.job_id] = job
                self._attempts[job.number] += 1
            for job, own in zip(array, submitted, strict=True):
                for note in job.notes:
                    write_text(note, own.job_id)
            console.say(
                f"Submitted {len(array):,} to SLURM, as job {submitted[0].job_id.split('_')[0]}."
            )

    def _close(self, job_id: str, state: str) -> None:
        if (job := self._queued.pop(job_id, None)) is None:
            return
        for note in job.notes:
            note.unlink(missing_ok=True)
        may_repeat = self._attempts[job.number] <= self._launcher.params["max_num_timeout"]
        if state in queue.TAKEN_AWAY and may_repeat:
            console.say(f"Job {job_id} ended as {state}. It is submitted again, and resumes.")
            self._waiting.append(job)
        else:
            self._states[job.number] = state

    def _cancel(self) -> None:
        if not self._queued:
            return
        ids = " ".join(sorted({job_id.split("_")[0] for job_id in self._queued}))
        if queue.cancel(ids.split()):
            console.say(
                f"The {len(self._queued):,} open jobs of SLURM's {ids} are cancelled. Those that "
                "were running save their runs, and the same command resumes them."
            )
        else:
            console.warn(f"The jobs go on, as scancel failed. To stop them, run: scancel {ids}")


def _executor(launcher: Any, cluster: str) -> Any:
    common = {field.name for field in dataclasses.fields(BaseQueueConf)}
    options = {k if k in common else f"{cluster}_{k}": v for k, v in launcher.params.items()}
    folder = options.pop("submitit_folder")
    requeues = {key: options.pop(key) for key in ["slurm_max_num_timeout"] if key in options}
    if cluster == "slurm" and options["cpus_per_task"]:  # SLURM 22.05 does not pass it on to srun
        options["slurm_srun_args"] = [f"--cpus-per-task={options['cpus_per_task']}"]
    try:
        executor = submitit.AutoExecutor(folder, cluster, **requeues)
    except RuntimeError as error:
        raise InputError(
            "This machine has no srun. Start the command on a login node of the cluster, or leave "
            "out hydra/launcher."
        ) from error
    with _without_advice():
        executor.update_parameters(**options)
    return executor


def _submit(executor: Any, launcher: Any, jobs: Sequence[Job]) -> list[Any]:
    state = Singleton.get_state()
    try:
        with _without_advice(), executor.batch():
            return [
                executor.submit(
                    launcher, job.overrides, "hydra.sweep.dir", job.number, str(job.number), state
                )
                for job in jobs
            ]
    except submitit.core.utils.FailedJobError as error:
        raise InputError(
            f"SLURM has refused the jobs: {' '.join(str(error).split())}. Set its resources as "
            "hydra.launcher.<key>; --cfg hydra lists them."
        ) from error


@contextlib.contextmanager
def _without_advice() -> Iterator[None]:
    """submitit warns of `cpus_per_gpu` beside `gpus_per_node`, which SLURM takes."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", '"cpus_per_gpu" requires')
        yield


def _noted_ids(job: Job) -> set[str]:
    return {note.read_text() for note in job.notes if note.exists()}


def _pauses() -> Iterator[float]:
    """They grow, so that a long wait is no load on the controller."""
    pause = _FIRST_PAUSE_SECONDS
    while True:
        yield pause
        pause = min(1.05 * pause, _LONGEST_PAUSE_SECONDS)


def _await_local(jobs: Sequence[Any], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not all(job.done() for job in jobs) and time.monotonic() < deadline:
        time.sleep(0.1)
