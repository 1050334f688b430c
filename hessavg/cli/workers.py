"""Gives each worker of a local parallel sweep its own GPU, or its share of the cores."""

import os
import platform
import shutil
import subprocess
from pathlib import Path

import filelock

_held: list[filelock.BaseFileLock] = []  # the lock on this process's slot, once it has one


def slots() -> int:
    """The jobs that this machine can run side by side."""
    return len(_gpus()) or _core_count()


def share(resources: list, slot: int, workers: int) -> list:
    """The resources of one worker. With more workers than resources, several share one."""
    return (
        resources[slot::workers]
        if workers <= len(resources)
        else [resources[slot % len(resources)]]
    )


def claim(locks: Path, workers: int) -> None:
    """Confines this process to a free slot, and keeps the slot until the process ends.

    Workers outlive their jobs and even their sweep, and JAX fixes its devices at first use. So a
    slot belongs to a process, among those that one launching process started. Call this
    before JAX computes anything.
    """
    if _held:
        return
    locks.mkdir(parents=True, exist_ok=True)
    gpus = _gpus()
    workers = workers if workers > 0 else max(1, _core_count() + 1 + workers)
    for slot in range(workers):
        lock = filelock.FileLock(locks / f"{platform.node()}-{os.getppid()}-{slot}.lock")
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            continue
        if gpus:
            os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(share(gpus, slot, workers))
            if workers > len(gpus):
                os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, share(sorted(os.sched_getaffinity(0)), slot, workers))
        _held.append(lock)
        return


def _core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _gpus() -> list[str]:
    """Asks the driver, not JAX, which would take the GPUs' memory."""
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [gpu for gpu in visible.split(",") if gpu not in ("", "-1")]
    if not shutil.which("nvidia-smi"):
        return []
    query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
    answer = subprocess.run(query, capture_output=True, text=True)
    return [] if answer.returncode else answer.stdout.split()
