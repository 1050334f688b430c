"""Worker processes, each confined to its GPU or its share of the cores."""

import atexit
import contextlib
import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from multiprocessing import connection, forkserver
from typing import TYPE_CHECKING, Any

from hessavg import console, machine
from hessavg.errors import LESS_MEMORY
from hessavg.store.sweeps import Outcome, write_outcome

if TYPE_CHECKING:  # this module starts workers before JAX is imported
    from hessavg.study.execution.jobs import Order

_PROGRESS_SECONDS = 0.25
# JAX keeps some memory for each program that it has compiled, so a worker does not last for ever.
_MOST_KINDS = 48


def _context() -> Any:
    """Workers are forked from a server that has imported JAX, and has not started it."""
    if sys.platform != "linux":
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["hessavg.study.execution.preload"])
    return context


def collect_rarely() -> None:
    """Python's collector would spend a second of a short command on objects that all stay."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def warm_up() -> None:
    """Starts the workers' imports now, on a core that would idle while configs are composed."""
    if _context().get_start_method() == "forkserver" and len(machine.cores()) > 1:
        forkserver.ensure_running()


def run_in_workers(
    orders: Sequence["Order"], count: int, on_progress: Callable[["Order", float], None]
) -> Iterator[tuple["Order", Outcome]]:
    """Gives each outcome as it arrives. When this ends, by whatever cause, no worker is left."""
    waiting: dict[object, list[Order]] = {}
    for order in reversed(orders):
        waiting.setdefault(order.kind, []).append(order)
    waiting = dict(reversed(waiting.items()))
    workers = [_Worker(slot, count) for slot in range(min(count, len(orders)))]
    try:
        while True:
            for worker in workers:
                if worker.order is None and waiting:
                    worker.take(_next_order(worker, workers, waiting))
            busy = {worker.pipe: worker for worker in workers if worker.order}
            if not busy:
                return
            for pipe in connection.wait(list(busy)):
                if finished := busy[pipe].receive(on_progress):
                    yield finished
    finally:
        _stop(workers)


def allotment(slot: int, count: int) -> tuple[dict[str, str], list[int]]:
    """The environment and the cores of one of `count` workers."""
    environment = dict(os.environ)
    if gpus := machine.gpus():
        environment["CUDA_VISIBLE_DEVICES"] = ",".join(machine.share(gpus, slot, count))
        if count > len(gpus):
            environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    return environment, machine.share(machine.cores(), slot, count)


def _next_order(
    worker: "_Worker", workers: Sequence["_Worker"], waiting: dict[object, list["Order"]]
) -> "Order":
    """One that the worker has compiled for; else of a kind that no other has; else any."""
    if worker.kinds and worker.kinds[-1] in waiting:
        kind = worker.kinds[-1]
    else:
        taken = {other.order.kind for other in workers if other.order}
        free = (kind for kind in waiting if kind not in taken)
        kind = next(free, None) or max(waiting, key=lambda kind: len(waiting[kind]))
    order = waiting[kind].pop()
    if not waiting[kind]:
        del waiting[kind]
    return order


class _Worker:
    def __init__(self, slot: int, count: int) -> None:
        self._slot, self._count = slot, count
        self._is_linear = False
        self.order: Order | None = None
        self.kinds: list[object] = []
        self.process: Any = None
        self.pipe: Any = None

    def take(self, order: "Order") -> None:
        is_new = order.kind not in self.kinds[-1:]
        is_worn = is_new and len(self.kinds) == _MOST_KINDS
        # A process compiles for linear models or for networks, whichever it meets first.
        if self.process is None or is_worn or order.is_linear != self._is_linear:
            self._start()
        self._is_linear = order.is_linear
        self.kinds += [order.kind] if is_new or not self.kinds else []
        self.order = order
        with contextlib.suppress(OSError):  # if it has died, `receive` finds out
            self.pipe.send((order.spec, order.sweep, order.number))

    def receive(
        self, on_progress: Callable[["Order", float], None]
    ) -> tuple["Order", Outcome] | None:
        order = self.order
        assert order is not None
        try:
            topic, content = self.pipe.recv()
        except (EOFError, OSError):
            topic, content = "outcome", self._obituary(order)
        if topic == "say":
            console.say(*content)
        elif topic == "progress":
            on_progress(order, content)
        else:
            self.order = None
            return order, content
        return None

    def relay_last_words(self) -> None:
        """Passes on messages until the process has closed its end of the pipe."""
        with contextlib.suppress(EOFError, OSError):
            while self.order:
                topic, content = self.pipe.recv()
                if topic == "say":
                    console.say(*content)

    def _start(self) -> None:
        if self.process is not None:
            self.pipe.close()
            self.process.join()
        context = _context()
        environment, cores = allotment(self._slot, self._count)
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, environment, cores))
        self.process.start()
        self.kinds = []
        theirs.close()

    def _obituary(self, order: "Order") -> Outcome:
        self.process.join()
        code, self.process = self.process.exitcode, None
        if code == 128 + signal.SIGINT:
            raise KeyboardInterrupt
        hint = (
            f" That is often for want of memory. {LESS_MEMORY}" if code == -signal.SIGKILL else ""
        )
        outcome = Outcome(
            dict(order.spec.config), None, f"Its process ended with code {code}.{hint}"
        )
        write_outcome(order.sweep, order.number, outcome)
        return outcome


def _stop(workers: Sequence[_Worker]) -> None:
    """Lets busy workers save their runs. A further Ctrl-C kills them."""
    alive = [worker for worker in workers if worker.process is not None]
    try:
        for worker in alive:
            worker.process.terminate() if worker.order else worker.pipe.close()
        for worker in alive:
            worker.relay_last_words()
            worker.process.join()
    finally:
        for worker in alive:
            worker.process.kill()


def _serve(pipe: Any, environment: Mapping[str, str], cores: Sequence[int]) -> None:
    """The life of a worker. JAX fixes its devices and threads at first use, which comes later."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the launching process passes Ctrl-C on
    os.environ.clear()
    os.environ.update(environment)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)
    import threadpoolctl

    from hessavg.study.execution import jobs

    threadpoolctl.threadpool_limits(len(cores))
    threading.Thread(target=_end_with_parent, daemon=True).start()
    sending, reported = threading.Lock(), time.monotonic()

    def send(topic: str, content: Any) -> None:
        with sending, contextlib.suppress(OSError):
            pipe.send((topic, content))

    def on_progress(fraction: float) -> None:
        nonlocal reported
        if time.monotonic() - reported > _PROGRESS_SECONDS:
            reported = time.monotonic()
            send("progress", fraction)

    console.forward_to(lambda *message: send("say", message))
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            send("outcome", jobs.carry_out(jobs.Order(*pipe.recv()), on_progress))


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os.kill(os.getpid(), signal.SIGTERM)
