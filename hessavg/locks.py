"""Locks between processes, on one machine or across a cluster."""

import contextlib
import errno
import functools
import os
import platform
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

from hessavg import console

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_LEASE_SECONDS = 30.0
_MOUNTS = Path("/proc/mounts")
_LOCAL_OPTIONS = {"localflock", "local_lock=flock", "local_lock=all"}  # of Lustre and NFS
_claims = contextlib.ExitStack()  # held until the process ends


class BusyError(Exception):
    """Another process holds a lock that the caller would not wait for."""


@contextlib.contextmanager
def locked(path: Path, what: str, waits: bool = True, quiet_seconds: float = 2.0) -> Iterator[None]:
    """Waits until no other process holds `path`, the lock on `what`. A dead one never does.

    A wait of more than `quiet_seconds` gets a message.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    note = path.with_name(f"{path.name}.holder")
    patience = quiet_seconds if waits else None
    lock = None
    try:
        if not _has_local_flock(path):
            lock = _acquire(filelock.FileLock(path, fallback_to_soft=False), note, what, patience)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    if lock is None:
        # A plain marker file would outlive a killed job. A lease ends unless it is renewed.
        lease = filelock.SoftFileLease(f"{path}.lease", lease_duration=_LEASE_SECONDS)
        lock = _acquire(lease, note, what, patience)
    try:
        with contextlib.suppress(OSError):  # the note only serves the message
            note.write_text(_holder(), encoding="utf-8")
        yield
    finally:
        with contextlib.suppress(OSError):
            note.unlink()
        lock.release()


@functools.cache
def claim_slot(folder: Path, slots: int) -> int:
    """A number below `slots` that no other living process has claimed, if one is left."""
    for slot in range(slots):
        with contextlib.suppress(BusyError):
            _claims.enter_context(locked(folder / str(slot), "a share of the GPUs", waits=False))
            return slot
    return os.getpid() % slots


def _has_local_flock(path: Path) -> bool:
    """Whether `flock` would succeed on every node at once, as on Lustre with localflock."""
    try:
        mounts = [line.split() for line in _MOUNTS.read_text(errors="replace").splitlines()]
    except OSError:
        return False
    place = f"{path.resolve()}/".replace(" ", r"\040")
    above = [mount for mount in mounts if place.startswith(mount[1].rstrip("/") + "/")]
    innermost = max(reversed(above), key=lambda mount: len(mount[1]), default=None)
    return bool(innermost and _LOCAL_OPTIONS & set(innermost[3].split(",")))


def _acquire(
    lock: filelock.BaseFileLock, note: Path, what: str, patience: float | None
) -> filelock.BaseFileLock:
    try:
        lock.acquire(timeout=patience or 0)
    except filelock.Timeout:
        if patience is None:
            raise BusyError from None
        holder = "another process"
        with contextlib.suppress(OSError):
            holder = note.read_text(encoding="utf-8") or holder
        console.say(
            f"Waiting for {what}, which is held by {holder}. The lock clears within a minute of "
            f"that process's end. If it does not, delete {lock.lock_file}."
        )
        lock.acquire()
    return lock


def _holder() -> str:
    job = os.environ.get("SLURM_JOB_ID")
    place = f"{platform.node()} (SLURM job {job})" if job else platform.node()
    return f"process {os.getpid()} on {place} since {time.strftime('%Y-%m-%d %H:%M')}"
