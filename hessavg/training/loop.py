"""The training loop. It names no problem and no optimizer."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable

import jax
import numpy as np
import optax

from hessavg.problems.base import NoisyProblem, Problem
from hessavg.sampling import cost
from hessavg.sampling.rows import epoch_order, hessian_cycle
from hessavg.sampling.rules import NormTest, Sampling, milestones_passed
from hessavg.sampling.variance import LARGEST_SIZE
from hessavg.store.runs import Row
from hessavg.training.devices import Layout
from hessavg.training.evaluation import Evaluator, data_on_devices
from hessavg.training.optimizer import Optimizer
from hessavg.training.step import (
    Counts,
    Inputs,
    Program,
    TrainState,
    compiled_steps,
    transformation,
)


@dataclasses.dataclass(frozen=True)
class Task:
    """Everything that decides a run, and the devices it runs on."""

    problem: Problem
    optimizer: Optimizer
    sampling: Sampling
    layout: Layout
    learning_rate: float
    seed: int
    epochs: int
    eval_every: int
    micro_batch_size: int
    decay_milestones: tuple[float, ...]
    decay_factor: float
    divergence_factor: float


@dataclasses.dataclass
class Position:
    """With the `TrainState`, all that a run needs to go on. Keys follow from seed and step."""

    batch_size: int
    epoch: int = 0
    step: int = 0
    offset: int = 0
    cycle: int = 0
    work: int = 0
    seconds: float = 0.0
    history: list[Row] = dataclasses.field(default_factory=list)


class Trainer:
    """Advances a run in pieces, between which its owner may log, checkpoint or stop.

    The result does not depend on where the pieces end.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.rows = task.problem._rows()
        noisy = isinstance(task.problem, NoisyProblem)
        self._limit = task.sampling.limit(LARGEST_SIZE if noisy else self.rows)
        self._evaluate = Evaluator(task.problem, task.layout)
        self._compiled: set[Program] = set()
        keys = np.asarray(_keys(task.seed))
        self._inputs = functools.partial(
            Inputs,
            data=data_on_devices(task.problem, task.layout, "train"),
            hessian_cycle=task.layout.put(hessian_cycle(task.seed, self.rows)),
            keys=task.layout.put(keys[1:]),
            learning_rate=task.layout.put(np.float64(task.learning_rate)),
        )
        params, model_state = _model_init(task.problem, task.layout)(keys[0])
        init = _optimizer_init(task.optimizer, task.sampling, self.rows, task.layout)
        self.state = TrainState(params, model_state, init(params, task.learning_rate, keys[2]))
        self.parameters = optax.tree.size(params)
        self.position = Position(batch_size=min(task.sampling.batch_size, self._limit))
        self.status: str | None = None

    @property
    def eec(self) -> float:
        return self.position.work / self.rows

    @property
    def epochs_done(self) -> float:
        return self.position.epoch + self.position.offset / self.rows

    def advance(self, max_steps: int) -> Row | None:
        """Takes up to `max_steps` steps of one epoch. Returns the evaluation, if one fell due."""
        task, at = self.task, self.position
        if not at.history:
            return self._record()
        diverged = self._take_steps(max_steps)
        ended = at.offset == self.rows
        if ended:
            at.epoch, at.offset = at.epoch + 1, 0
        due = ended and (at.epoch % task.eval_every == 0 or at.epoch == task.epochs)
        return self._record(diverged) if diverged or due else None

    def _take_steps(self, max_steps: int) -> bool:
        task, at, rule = self.task, self.position, self.task.sampling
        at.batch_size = min(rule.size_at(at.epoch, task.epochs, at.batch_size), self._limit)
        program = self._program(at.batch_size)
        steps = compiled_steps(program)
        decays = milestones_passed(task.decay_milestones, at.epoch, task.epochs)
        inputs = self._inputs(
            order=epoch_order(task.seed, at.epoch, self.rows),
            decay=np.float64(task.decay_factor**decays),
        )

        def run(count: int) -> Counts:
            start = Counts(at.step, at.offset, at.cycle, at.batch_size, at.step + count)
            self.state, reached = steps(self.state, np.array(start, np.int32), inputs)
            return Counts(*np.asarray(reached).tolist())

        if program not in self._compiled:
            run(0)  # compiles, off the clock
            self._compiled.add(program)
        started = time.perf_counter()
        now = run(max_steps)
        at.seconds += time.perf_counter() - started
        at.step, at.offset, at.cycle = now.step, now.offset, now.cycle
        at.work += cost.work(now.gradient_rows, now.products, program.hessian_rows)
        if isinstance(rule, NormTest) and now.required > at.batch_size:
            at.batch_size = min(rule.round_up(now.required), self._limit)
        return bool(now.diverged)

    def _program(self, size: int) -> Program:
        task = self.task
        rows = min(size, self.rows)
        width = rows if task.optimizer.searches_line else min(rows, task.micro_batch_size)
        return Program(
            task.problem,
            task.optimizer,
            task.sampling,
            task.layout,
            width=width,
            accumulate=rows > width,
            hessian_rows=task.sampling.hessian_rows(size, self.rows),
            norm_test=isinstance(task.sampling, NormTest) and size < self._limit,
            parameters=self.parameters,
        )

    def _record(self, diverged: bool = False) -> Row:
        task, at = self.task, self.position
        row = {
            "epoch": self.epochs_done if at.offset else at.epoch,
            "step": at.step,
            "eec": self.eec,
            "seconds": round(at.seconds, 6),
            "batch_size": at.batch_size,
            **self._evaluate(self.state),
        }
        at.history.append(row)
        ceiling = task.divergence_factor * max(abs(at.history[0]["objective"]), 1)
        if diverged or not math.isfinite(row["objective"]) or row["objective"] > ceiling:
            self.status = "diverged"
        elif at.epoch == task.epochs:
            self.status = "finished"
        return row


@jax.jit
def _keys(seed: int) -> jax.Array:
    """Raw keys for the initial parameters, the batches and the optimizer."""
    return jax.random.key_data(jax.random.split(jax.random.key(seed), 3))


@functools.lru_cache(maxsize=8)
def _model_init(problem: Problem, layout: Layout) -> Callable[..., tuple[optax.Params, object]]:
    def init(raw_key: jax.Array) -> object:
        return _strongly_typed(problem.init(jax.random.wrap_key_data(raw_key)))

    return jax.jit(init, out_shardings=layout.everywhere)


@functools.lru_cache(maxsize=64)
def _optimizer_init(
    optimizer: Optimizer, sampling: Sampling, rows: int, layout: Layout
) -> Callable[..., optax.OptState]:
    def init(params: optax.Params, learning_rate: float, raw_key: jax.Array) -> object:
        tx = transformation(optimizer, sampling, rows, learning_rate, raw_key)
        return _strongly_typed(tx.init(params))

    return jax.jit(init, out_shardings=layout.everywhere)


def _strongly_typed(tree: object) -> object:
    """Weak types would turn strong in the first step, and compile the second one anew."""
    return jax.tree.map(lambda x: jax.numpy.asarray(x, jax.typeof(x).dtype), tree)
