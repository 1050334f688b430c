"""The time of a step: ours and its peers, taking turns so that they share the machine's noise."""

import statistics
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import NamedTuple

import optax

from hessavg.config.compose import spec_of
from hessavg.store.runs import Row
from hessavg.study.execution import components
from hessavg.training.loop import Trainer
from hessavg.training.task import Task
from scripts.bench.lines import Line, sample_line
from scripts.bench.peers import Stepper, baseline_stepper, optax_stepper

Times = dict[str, list[float]]


class Case(NamedTuple):
    stepper: Stepper
    steps: int  # timed at a stretch


def resnet(common: Sequence[str], rounds: int) -> Iterator[Line]:
    def task(*overrides: str) -> Task:
        return _task([*common, "problem=cifar10", "problem.n_train=3200", *overrides])

    problem = task().problem
    cases = {
        "bare Adam": Case(optax_stepper(problem, optax.adam(1e-3)), 2),
        "Adam": Case(_ours(task("optimizer=adam")), 2),
        "Dan": Case(_ours(task()), 1),
        "Dan every 10": Case(
            _ours(task("optimizer.update_every=10", "optimizer.warmup_steps=0")), 10
        ),
        "Sophia": Case(optax_stepper(problem, optax.contrib.sophia(1e-4, update_interval=1)), 1),
        "baseline Dan": Case(baseline_stepper(problem, 1, 0.01), 1),
    }
    times = yield from _race("paper ResNet", cases, 3 * rounds)
    yield _ratio("paper ResNet", times, "Dan", "Adam")
    yield _ratio("paper ResNet", times, "Dan", "Sophia")
    yield _ratio("paper ResNet", times, "Dan every 10", "Adam")
    yield _ratio("paper ResNet", times, "Adam", "bare Adam")
    yield _ratio("paper ResNet", times, "baseline Dan", "Dan")
    small = {
        o: Case(_ours(task("problem.model=small", f"optimizer={o}")), 10) for o in ("adam", "dan")
    }
    yield from _race("small ResNet", small, rounds)


def pde(common: Sequence[str], rounds: int) -> Iterator[Line]:
    for loss, rank, steps in (
        ("h1", 1, 2),
        ("h1", 20, 1),
        ("l2", 20, 5),
    ):
        data = ["problem=pde", "problem.n_train=256", "problem.n_test=32", "problem.workers=1"]
        optimizer = ["optimizer.learning_rate=1e-3", f"optimizer.rank={rank}"]
        task = _task([*common, *data, f"problem.loss={loss}", *optimizer])
        cases = {
            "Dan": Case(_ours(task), steps),
            "baseline": Case(baseline_stepper(task.problem, rank, 1e-3), steps),
        }
        times = yield from _race(f"PDE {loss} rank {rank}", cases, rounds)
        yield _ratio(f"PDE {loss} rank {rank}", times, "baseline", "Dan")


def mushrooms(common: Sequence[str], rounds: int) -> Iterator[Line]:
    for name, rank in (("dan", 1), ("fan", None)):
        task = _task([*common, "problem.dataset=mushrooms", f"optimizer={name}"])
        epoch = -(-task.problem.count_rows() // 32)
        stretch = 5 * epoch
        cases = {
            name: Case(_ours(task), stretch),
            "baseline": Case(
                baseline_stepper(task.problem, rank, task.numbers["learning_rate"]), stretch
            ),
        }
        times = yield from _race("mushrooms", cases, 3 * rounds)
        yield Line(f"mushrooms: {name} epoch", _ms(epoch * statistics.median(times[name])))
        yield _ratio("mushrooms", times, "baseline", name)


def history_of(
    overrides: Sequence[str], until: Callable[[Row], bool] = lambda _: False
) -> list[Row]:
    """The evaluations of a run that is stored nowhere."""
    trainer = Trainer(components.build_task(spec_of(*overrides)))
    while not trainer.status and not ((row := trainer.advance(10_000)) and until(row)):
        pass
    return trainer.position.history


def _task(overrides: Sequence[str]) -> Task:
    endless = ["epochs=100000", "eval_every=100000", "devices=1"]
    return components.build_task(spec_of(*overrides, *endless))


def _ours(task: Task) -> Stepper:
    trainer = Trainer(task)

    def take(steps: int) -> None:
        end = trainer.position.step + steps
        while trainer.position.step < end:
            trainer.advance(end - trainer.position.step)
            if trainer.status:
                raise ArithmeticError("The run diverged, so its time says nothing.")

    return take


def _race(title: str, cases: Mapping[str, Case], rounds: int) -> Generator[Line, None, Times]:
    def clock(case: Case) -> float:
        time.sleep(0.3)  # the threads of the previous case spin for a while, and would take a core
        started = time.perf_counter()
        case.stepper(case.steps)
        return time.perf_counter() - started

    first = {name: clock(case) for name, case in cases.items()}
    times: Times = {name: [] for name in cases}
    for _ in range(rounds):
        for name, case in cases.items():
            times[name].append(clock(case) / case.steps)
    for name, case in cases.items():
        median = statistics.median(times[name])
        start = max(0, first[name] - median * case.steps)
        yield Line(f"{title}: {name} step", f"{_ms(median)} (compiles in {start:.1f} s)")
    return times


def _ratio(title: str, times: Times, above: str, below: str) -> Line:
    ratios = [a / b for a, b in zip(times[above], times[below], strict=True)]
    return sample_line(f"{title}: {above} / {below}", ratios)


def spread(ratios: Sequence[float]) -> str:
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:,.0f} ms" if seconds >= 0.1 else f"{1000 * seconds:.3g} ms"
