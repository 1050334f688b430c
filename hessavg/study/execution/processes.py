"""Starts processes quickly: each is forked from one that has imported JAX, and has not started it.

That is this process, before it runs any code of the user's, or else a server.
"""

import atexit
import contextlib
import gc
import importlib
import multiprocessing
import signal
import sys
import threading
import types
from collections.abc import Callable, Iterator
from multiprocessing import forkserver
from typing import Any

from hessavg import machine

_spares: list[tuple[Any, Any]] = []  # processes that wait for a task, and our ends of their pipes


def collect_rarely() -> None:
    """Python's collector would spend a second of a short command on objects that all stay."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def import_ahead() -> None:
    """Imports what each worker would otherwise import for itself."""
    for module in ("study.execution.workers", "optim.alias", "problems.logreg"):
        importlib.import_module(f"hessavg.{module}")


def warm_up() -> None:
    """Starts the server's imports now, on a core that would idle while configs are composed."""
    if _context().get_start_method() == "forkserver" and len(machine.cores()) > 1:
        forkserver.ensure_running()


def meanwhile(chore: Callable[[], None]) -> None:
    """Has an idle core do what would be done later anyway, when a fault is also reported."""

    def quietly() -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        with contextlib.suppress(Exception):
            chore()

    if _can_fork() and len(machine.cores()) > 1:
        multiprocessing.get_context("fork").Process(target=quietly, daemon=True).start()


@contextlib.contextmanager
def forked_ahead(count: int) -> Iterator[None]:
    """Within, `start` has this many processes at hand, which saves a server its imports."""
    try:
        if count and _can_fork():
            import_ahead()
            for _ in range(count):
                _add_spare(multiprocessing.get_context("fork"))
        yield
    finally:
        dismiss_spares()


def dismiss_spares(keep: int = 0) -> None:
    while len(_spares) > keep:
        process, pipe = _spares.pop()
        pipe.close()
        process.join()


def start(task: Callable[..., None], *arguments: Any) -> tuple[Any, Any]:
    """A process that calls `task(its end of a pipe, *arguments)`, and our end of that pipe."""
    if not _spares:
        _add_spare(_context())
    process, pipe = _spares.pop()
    with contextlib.suppress(OSError):  # if it has died, the caller finds out
        pipe.send(sys.path)
        pipe.send((task, arguments))
    return process, pipe


def _can_fork() -> bool:
    return sys.platform == "linux" and "jax" not in sys.modules and threading.active_count() == 1


def _context() -> Any:
    if sys.platform != "linux":
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["hessavg.study.execution.preload"])
    return context


def _add_spare(context: Any) -> None:
    ours, theirs = context.Pipe()
    process = context.Process(target=_await_task, args=(theirs,))
    _spares.append((process, ours))  # before it starts, so that a fork can close its copy of ours
    # A new process would run the main script again, which may have no guard against that.
    main, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
    try:
        process.start()
    except BaseException:
        _spares.pop()[1].close()
        raise
    finally:
        sys.modules["__main__"] = main
        theirs.close()


def _await_task(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the launching process passes Ctrl-C on
    while _spares:  # an open copy would keep a pipe from ending when its owner closes it
        _spares.pop()[1].close()
    try:
        sys.path[:] = pipe.recv()
        task, arguments = pipe.recv()
    except (EOFError, ConnectionError):
        return
    task(pipe, *arguments)
