"""The training loop. It names no problem and no optimizer."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import optax

from hessavg import compiler
from hessavg.errors import InputError
from hessavg.problems.base import NoisyProblem, Problem, PyTree
from hessavg.sampling import cost
from hessavg.sampling.rows import epoch_order, hessian_cycle
from hessavg.sampling.rules import NormTest, Sampling, milestones_passed
from hessavg.sampling.variance import LARGEST_SIZE
from hessavg.store.runs import Row
from hessavg.training.devices import Layout
from hessavg.training.duration import Position, duration_of
from hessavg.training.evaluation import Evaluator, data_on_devices
from hessavg.training.optimizer import Optimizer
from hessavg.training.program import Counts, Inputs, Program, TrainState
from hessavg.training.settings import LoopSettings
from hessavg.training.step import compiled_steps

_MOST_WHOLE = 2**28  # parameters × rows, of a full batch that is not split into micro-batches
_MOST_ROWS = 2**25  # in the steps of a call, so that its counts fit int32 even with a line search


@dataclasses.dataclass(frozen=True)
class Task:
    """Everything that decides a run, and the devices it runs on.

    Attributes:
        numbers: The optimizer's step size, and other settings that are inputs of compiled code.
        validation: The problem with its validation rows in place of its test rows.
    """

    problem: Problem
    optimizer: Optimizer
    numbers: Mapping[str, float]
    sampling: Sampling
    layout: Layout
    loop: LoopSettings
    validation: Problem | None = None


class Trainer:
    """Advances a run in pieces, between which its owner may log, checkpoint or stop.

    The result does not depend on where the pieces end.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.rows = task.problem.count_rows()
        self._traced_problem, most = task.problem, self.rows
        if isinstance(task.problem, NoisyProblem):
            self._traced_problem, most = task.problem.stand_in(), LARGEST_SIZE
        self._limit = task.sampling.limit(most)
        self._evaluate = Evaluator(task.problem, task.layout, task.validation)
        self._duration = duration_of(task.loop, task.sampling, self.rows)
        self._compiled: set[Program] = set()

        params, model_state, keys = _model_init(self._traced_problem, task.layout)(task.loop.seed)
        self.parameters = optax.tree.size(params)
        self._warmup_steps = cost.default_warmup_steps(
            task.sampling, task.optimizer.cost, self.rows, self.parameters, task.loop.budget
        )
        numbers = {name: np.float64(value) for name, value in task.numbers.items()}
        self._inputs = functools.partial(
            Inputs,
            data=data_on_devices(task.problem, task.layout, "train"),
            hessian_cycle=task.layout.put(hessian_cycle(task.loop.seed, self.rows)),
            keys=keys,
            numbers=task.layout.put(numbers),
            length=task.layout.put(np.float64(self._duration.length)),
        )
        init = _optimizer_init(task.optimizer, self._warmup_steps, task.layout)
        self._init = functools.partial(init, numbers=numbers, keys=keys)
        opt_state = self._first_optimizer_state(params, model_state)
        self.state = TrainState(params, model_state, opt_state)
        self.position = Position(batch_size=min(task.sampling.batch_size, self._limit))
        self.status: str | None = None

    def _first_optimizer_state(self, params: PyTree, model_state: PyTree) -> optax.OptState:
        return self._init(params)

    @property
    def eec(self) -> float:
        return self.position.work / self.rows

    @property
    def progress(self) -> float:
        return self._duration.progress(self.position)

    def final_params(self) -> PyTree:
        """The parameters to evaluate and to keep, which need not be those that steps start from."""
        convert = self.task.optimizer.eval_params
        return convert(self.state.opt_state, self.state.params) if convert else self.state.params

    def advance(self, max_steps: int) -> Row | None:
        """Takes up to `max_steps` steps. Returns the evaluation, if one fell due."""
        with self._precision():
            return self._advance(max_steps)

    def traced(self) -> jax.stages.Traced:
        """The next steps, to be lowered or compiled for inspection."""
        program, inputs = self._prepare()
        counts = np.zeros(len(Counts._fields), np.int32)
        with self._precision():
            return compiled_steps(program).trace(self.state, counts, inputs)

    def _precision(self) -> contextlib.AbstractContextManager[Any]:
        """A line search compares its losses with the step's own, so all need every bit."""
        task = self.task
        wanted = "highest" if task.optimizer.searches_line else task.loop.matmul_precision
        return jax.default_matmul_precision(wanted) if wanted else contextlib.nullcontext()

    def _advance(self, max_steps: int) -> Row | None:
        at = self.position
        if not at.history:
            return self._record()
        reached = self._take_steps(max_steps)
        due = self._duration.arrive(at, bool(reached.refused))
        # One step can span several marks of a budget, which then share a row.
        is_new = at.step > at.history[-1]["step"]
        row = self._record() if is_new and (due or reached.diverged) else None
        if reached.diverged:
            self.status = "diverged"
        elif not self.status and self._duration.is_over(at):
            self.status = "finished"
        return row

    def _prepare(self) -> tuple[Program, Inputs]:
        at, loop, rule = self.position, self.task.loop, self.task.sampling
        stage = self._duration.stage(at)
        at.batch_size = min(rule.size_at(*stage, at.batch_size), self._limit)
        program = self._program(at.batch_size)
        return program, self._inputs(
            order=epoch_order(loop.seed, at.epoch, self.rows) if program.shuffles else None,
            decay=np.float64(loop.decay_factor ** milestones_passed(loop.decay_milestones, *stage)),
            meter=self._duration.meter(at, program.price),
        )

    def _take_steps(self, max_steps: int) -> Counts:
        at, rule = self.position, self.task.sampling
        program, inputs = self._prepare()
        steps = compiled_steps(program)
        last_epoch = at.epoch + 1 if program.shuffles else self._duration.last_epoch(at)

        def run(count: int) -> Counts:
            start = Counts(
                step=at.step,
                epoch=at.epoch,
                offset=at.offset,
                cycle=at.cycle,
                size=at.batch_size,
                last_step=at.step + count,
                last_epoch=last_epoch,
                gradient_known=at.gradient_known,
            )
            self.state, reached = steps(self.state, np.array(start, np.int32), inputs)
            return Counts(*np.asarray(reached).tolist())

        if program not in self._compiled:
            run(0)  # compiles, off the clock
            self._compiled.add(program)
        started = time.perf_counter()
        now = run(min(max_steps, -(-_MOST_ROWS // program.width)))
        taken = now.step - at.step
        # A refused step is no part of the run, so its share of the time is left out.
        at.seconds += (time.perf_counter() - started) * taken / max(taken + now.refused, 1)
        at.step, at.epoch, at.offset, at.cycle = now.step, now.epoch, now.offset, now.cycle
        at.gradient_known = bool(now.gradient_known)
        at.work += cost.work(now.gradient_rows, now.products, program.hessian_rows)
        if isinstance(rule, NormTest) and now.required > at.batch_size:
            at.batch_size = min(rule.round_up(now.required), self._limit)
        return now

    def _program(self, size: int) -> Program:
        task, rows = self.task, min(size, self.rows)
        # A batch that grew to all rows within an epoch first takes the rest of that epoch.
        is_full = rows == self.rows and self.position.offset == 0
        is_whole = isinstance(task.problem, NoisyProblem) or (is_full and self._may_take_whole)
        width = rows if is_whole else self._width(rows)
        has_micro_batches = rows > width or (self._shares_programs and not is_whole)
        hessian_rows = task.optimizer.cost.hessian_rows(
            task.sampling, size, self.rows, self.parameters
        )
        return Program(
            self._traced_problem,
            task.optimizer,
            task.sampling,
            task.layout,
            task.loop.ramp,
            rows=self.rows,
            parameters=self.parameters,
            warmup_steps=self._warmup_steps,
            width=width,
            accumulate=has_micro_batches,
            full=is_full,
            whole=is_whole,
            hessian_rows=hessian_rows,
            norm_test=isinstance(task.sampling, NormTest) and size < self._limit,
            budgeted=task.loop.budget is not None,
        )

    @property
    def _may_take_whole(self) -> bool:
        """Whether all rows can be one batch, as they lie and without micro-batches."""
        problem, optimizer = self.task.problem, self.task.optimizer
        if not problem.is_deterministic:
            return False
        if self.rows * self.parameters <= _MOST_WHOLE:
            return True
        needs_little_memory = problem.is_convex  # a linear model's gradient, beyond its data
        may_differentiate_twice = not optimizer.reuses_gradient
        return optimizer.searches_line and (needs_little_memory or may_differentiate_twice)

    @property
    def _shares_programs(self) -> bool:
        """A line search takes seconds to compile, too long to repeat for each size of batch."""
        return self.task.optimizer.reuses_gradient and self.task.problem.is_deterministic

    def _width(self, rows: int) -> int:
        """The rows of a gradient batch that are computed at once."""
        task, most = self.task, self.task.loop.micro_batch_size
        if task.optimizer.searches_line and not task.optimizer.reuses_gradient:
            return rows  # its value_fn may be differentiated twice
        if self._shares_programs and rows < 4 * most:
            return min(rows, most, task.sampling.batch_size)
        return min(rows, most)

    def _record(self) -> Row:
        at = self.position
        state = self.state._replace(params=self.final_params())
        row = {
            "epoch": at.epoch + at.offset / self.rows if at.offset else at.epoch,
            "step": at.step,
            "eec": self.eec,
            "seconds": round(at.seconds, 6),
            "batch_size": at.batch_size,
            **self._evaluate(state, at.history[0] if at.history else None),
        }
        if not (at.history or math.isfinite(row["objective"])):
            raise InputError(
                f"The objective is {row['objective']} before any step. Look for NaN or huge values "
                "in the data; precision=float64 has a wider range."
            )
        at.history.append(row)
        ceiling = self.task.loop.divergence_factor * max(abs(at.history[0]["objective"]), 1)
        if not math.isfinite(row["objective"]) or row["objective"] > ceiling:
            self.status = "diverged"
        return row


@functools.lru_cache(maxsize=8)
def _model_init(problem: Problem, layout: Layout) -> Callable[[int], Any]:
    """From a seed: the parameters, the model's state, and raw keys for batches and optimizer."""

    def init(seed: int) -> object:
        keys = jax.random.split(jax.random.key(seed), 3)
        return *_strongly_typed(problem.init(keys[0])), jax.random.key_data(keys[1:])

    return compiler.jit(init, once=True, out_shardings=layout.everywhere)


@functools.lru_cache(maxsize=64)
def _optimizer_init(
    optimizer: Optimizer, warmup_steps: int, layout: Layout
) -> Callable[..., optax.OptState]:
    def init(params: optax.Params, numbers: Mapping[str, Any], keys: jax.Array) -> object:
        return _strongly_typed(
            optimizer.transformation(numbers, keys[1], warmup_steps).init(params)
        )

    return compiler.jit(init, once=True, out_shardings=layout.everywhere)


def _strongly_typed(tree: PyTree) -> PyTree:
    """Weak types would turn strong in the first step, and compile the second one anew."""
    return jax.tree.map(lambda x: jax.numpy.asarray(x, jax.typeof(x).dtype), tree)
