"""Failures that a user can mend. The commands print these without a traceback."""

import contextlib
import errno
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from typing import Any

from hessavg import console

LESS_MEMORY = (
    "To need less memory, lower micro_batch_size, optimizer.probe_chunk, "
    "sampling.hessian_batch_size or problem.n_train; for a line search, sampling.batch_size; for "
    "runs side by side, hydra.launcher.n_jobs."
)


class InputError(ValueError):
    """A setting or a file cannot be used. The message names the cause and the fix."""


@contextlib.contextmanager
def short_errors() -> Iterator[None]:
    """Ends the program with a message in place of a traceback, where the user can mend it."""
    try:
        with _no_ctrl_c_lost():
            yield
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    except Exception as error:
        if (message := explain(error)) is None:
            raise
        raise SystemExit(f"Error: {message}") from None


@contextlib.contextmanager
def _no_ctrl_c_lost() -> Iterator[None]:
    """Python ignores one that lands in a callback of its collector, as happens while JAX loads."""
    usual = sys.unraisablehook

    def repeat(lost: Any) -> None:
        if lost.exc_type is KeyboardInterrupt:
            threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        else:
            usual(lost)

    sys.unraisablehook = repeat
    try:
        yield
    finally:
        sys.unraisablehook = usual


def explain(error: BaseException) -> str | None:
    """A message for the user, or None if `error` is a defect that needs its traceback."""
    if is_disk_full(error):
        return (
            "The disk is full. Free some space and repeat the command; "
            "finished runs and earlier checkpoints are intact."
        )
    if isinstance(error, InputError):
        return str(error)
    if is_out_of_memory(error):
        cause = str(error).partition("\n")[0].rstrip(".") or "Out of memory"
        return f"{cause}. {LESS_MEMORY}"
    if isinstance(error, OSError) and error.filename:
        return f"Cannot use {error.filename}: {error.strerror}."
    return None


def describe(error: BaseException) -> str:
    """The reason that a failed run or job stores."""
    return explain(error) or f"{type(error).__name__}: {error}"


def report(error: BaseException) -> str:
    """Prints the traceback of a defect, and returns the reason to store."""
    if explain(error) is None:
        console.say("".join(traceback.format_exception(error)).rstrip())
    return describe(error)


def is_out_of_memory(error: BaseException) -> bool:
    # XLA reports it only in the text of a RuntimeError or a ValueError.
    signs = ("RESOURCE_EXHAUSTED", "Out of memory allocating", "std::bad_alloc")
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)


def is_disk_full(error: BaseException) -> bool:
    # TensorStore, under Orbax, reports it only in the text of a ValueError.
    full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return full or "No space left on device" in str(error)
