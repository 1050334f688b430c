"""The one executor. Sweeps, the reproduction and comparisons all hand it a list of run specs."""

import contextlib
import dataclasses
import functools
import signal
import threading
from collections.abc import Callable, Iterator, Sequence

from hessavg import console, machine
from hessavg.config.launcher import Launcher
from hessavg.config.spec import RunSpec
from hessavg.store.runs import Run, RunFolder
from hessavg.store.sweeps import Outcome, read_outcome
from hessavg.study.execution import jobs, workers
from hessavg.study.execution.availability import DataFaults
from hessavg.study.execution.jobs import Order
from hessavg.study.execution.optimizers import check_optimizer
from hessavg.study.execution.progress import showing_progress
from hessavg.training import devices

_BYTES_PER_WORKER = 3e9  # what the paper's ResNet needs on a CPU


@dataclasses.dataclass(frozen=True)
class Result:
    spec: RunSpec
    outcome: Outcome

    @property
    def folder(self) -> RunFolder | None:
        name = self.outcome.run
        return RunFolder(self.spec.results_dir / "runs" / name) if name else None

    def load(self) -> Run:
        """The run under the job's own config: a reused one may differ in incidental keys."""
        if self.folder and (run := self.folder.load()):
            return dataclasses.replace(run, config=self.spec.config)
        return Run(self.spec.config, {"status": "failed", "final": {}}, {})


class Executor:
    def __init__(self, launcher: Launcher) -> None:
        self.launcher = launcher
        self._numbered = 0

    def execute(
        self, specs: Sequence[RunSpec], title: str, *, small: bool = False, alone: bool = False
    ) -> list[Result]:
        """A result for each spec. Equal specs are run once, and a failure stops no other run.

        Args:
            small: The runs take seconds, so a cluster's job gets all those that compile alike.
            alone: The runs measure time, so on this machine they take turns.
        """
        orders: dict[object, Order] = {}
        for spec in specs:
            if _identity(spec) not in orders:
                check_optimizer(spec.optimizer)
                orders[_identity(spec)] = Order(
                    spec, self.launcher.folder.resolve(), self._numbered
                )
                self._numbered += 1
        for folder in {spec.results_dir for spec in specs}:
            folder.mkdir(parents=True, exist_ok=True)  # fails now if it cannot be written
        outcomes: dict[int, Outcome] = {}
        errors = set()
        with showing_progress(title, len(orders)) as progress:
            for order, outcome in self._run(list(orders.values()), progress.advance, small, alone):
                outcomes[order.number] = outcome
                progress.end(order.number, outcome.reused)
                if outcome.error and outcome.error not in errors:
                    errors.add(outcome.error)
                    console.complain(f"{order.spec.name}: {outcome.error}")
        return [Result(spec, outcomes[orders[_identity(spec)].number]) for spec in specs]

    def side_by_side(self, specs: Sequence[RunSpec]) -> int:
        """How many of these runs this machine makes at a time."""
        if self.launcher.kind != "pool":
            return 1
        if self.launcher.workers:
            return self.launcher.workers
        if any(map(_takes_several_devices, specs)):
            return 1
        by_memory = max(1, int(machine.memory_bytes() / _BYTES_PER_WORKER))
        return max(1, min(machine.slots(), by_memory, len(specs)))

    def _run(
        self,
        orders: Sequence[Order],
        update: Callable[[int, float], None],
        small: bool,
        alone: bool,
    ) -> Iterator[tuple[Order, Outcome]]:
        specs, kind = [order.spec for order in orders], self.launcher.kind
        if kind == "hydra" and (not alone or self.launcher.is_remote):
            yield from self._through_hydra(orders, small)
            return
        count = 1 if alone else self.side_by_side(specs)
        # A job in this process would hold the GPUs' memory against the workers of a later call.
        needs_worker = kind != "serial" and (count > 1 or bool(machine.gpus()))
        if needs_worker and not any(map(_spans_hosts, specs)):
            _generate_data(specs)
            with _sigterm_as_exit():
                yield from workers.run_in_workers(
                    orders, count, lambda order, fraction: update(order.number, fraction)
                )
            return
        for order in orders:
            yield order, jobs.carry_out(order, functools.partial(update, order.number))

    def _through_hydra(
        self, orders: Sequence[Order], small: bool
    ) -> Iterator[tuple[Order, Outcome]]:
        batches: dict[object, list[Order]] = {}
        for order in orders:
            batches.setdefault(order.kind if small else order.number, []).append(order)
        work = [[dataclasses.replace(order) for order in batch] for batch in batches.values()]

        def task(number: int) -> None:
            for order in work[number]:
                jobs.carry_out(order)

        if work:
            self.launcher.launch(task, len(work))
        for order in orders:
            lost = Outcome(dict(order.spec.config), None, "Its job left no outcome; see its log.")
            yield order, read_outcome(order.sweep, order.number) or lost


def _identity(spec: RunSpec) -> object:
    """The key of the settings leaves paths out, so the problem and the folders stand beside it."""
    return spec.settings_key, spec.problem, spec.folders.data, spec.results_dir


def _generate_data(specs: Sequence[RunSpec]) -> None:
    """Data that takes all cores to make is made here, since a worker has only its share of them."""
    data_fault = DataFaults()
    for spec in specs:
        if spec.problem.is_packaged and "workers" in spec.problem.arguments():
            data_fault(spec)  # the job reports it


def _spans_hosts(spec: RunSpec) -> bool:
    return spec.distributed.coordinator is not None or devices.slurm_tasks() > 1


def _takes_several_devices(spec: RunSpec) -> bool:
    return _spans_hosts(spec) or spec.devices not in (1, "all")


@contextlib.contextmanager
def _sigterm_as_exit() -> Iterator[None]:
    """So that the workers are told to save, and are waited for."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def leave(number: int, _: object) -> None:
        raise SystemExit(128 + number)

    previous = signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
