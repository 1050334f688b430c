"""Ends a job on all of its hosts when it fails on one.

The others would wait in a collective operation, which nothing can interrupt. So the host that
fails leaves a note in the shared results folder, and a thread on each host watches for it.
"""

import contextlib
import os
import platform
import random
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

import jax

from hessavg import console
from hessavg.errors import describe
from hessavg.files import write_text
from hessavg.training import devices

_POLL_SECONDS = 0.5
# The others must read the note before JAX aborts them for having lost this host.
_GRACE_SECONDS = 2.0


@contextlib.contextmanager
def failing_together(results_dir: Path) -> Iterator[None]:
    """With several hosts, an exception ends this process and the others. Else it does nothing."""
    if not jax.distributed.is_initialized() or jax.process_count() == 1:
        yield
        return
    (token,) = devices.largest_among_hosts([random.SystemRandom().randrange(2**31)])
    note, done = results_dir / f".failed-{token}", threading.Event()
    threading.Thread(target=_watch, args=(note, done), daemon=True).start()
    try:
        yield
        devices.largest_among_hosts([0])  # no host goes on until all have come through
    except Exception as error:
        done.set()
        with contextlib.suppress(OSError):  # another host may have failed first
            _stop(note.read_text(encoding="utf-8"), note)
        reason = f"Process {jax.process_index()} on {platform.node()} failed: {describe(error)}"
        with contextlib.suppress(OSError):
            write_text(note, reason)
        _stop(reason, note)
    finally:
        done.set()


def _watch(note: Path, done: threading.Event) -> None:
    while not done.wait(_POLL_SECONDS):
        with contextlib.suppress(OSError):
            # Listing the folder makes a network file system look again.
            if note in note.parent.iterdir():
                _stop(note.read_text(encoding="utf-8"), note)


def _stop(reason: str, note: Path) -> NoReturn:
    console.complain(
        f"{reason}\nAll hosts stop; the same command resumes from the last checkpoint."
    )
    sys.stdout.flush()
    time.sleep(_GRACE_SECONDS)
    if devices.is_leader():  # it goes last, since it takes JAX's coordinator with it
        time.sleep(_GRACE_SECONDS)
        with contextlib.suppress(OSError):
            note.unlink()
    os._exit(1)  # an orderly exit would wait for the others
