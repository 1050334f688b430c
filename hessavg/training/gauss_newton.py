"""A run of `optimizer=gauss_newton`, whose steps are those of `least_squares`."""

import functools
import time
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from hessavg.errors import InputError
from hessavg.optim.gauss_newton import Damping
from hessavg.problems import inspection
from hessavg.problems.base import Batch, Problem, PyTree, without_state
from hessavg.sampling.rules import Sampling
from hessavg.solve.kernels import Kernels
from hessavg.solve.residuals import ResidualSet, chunk_for
from hessavg.solve.sampled import Sampler, State
from hessavg.training.devices import Layout
from hessavg.training.evaluation import data_on_devices
from hessavg.training.loop import Task, Trainer
from hessavg.training.program import Counts, TrainState


def trainer_for(task: Task) -> Trainer:
    return GaussNewtonTrainer(task) if task.optimizer.gauss_newton else Trainer(task)


class GaussNewtonTrainer(Trainer):
    """An epoch ends when its batches have had as many rows as the data."""

    def _first_optimizer_state(self, params: PyTree, model_state: PyTree) -> State:
        task = self.task
        assert task.optimizer.gauss_newton is not None
        _check(task.problem, model_state, task.sampling)
        start = _flat(params)
        sets = _residual_sets(task.problem, task.layout)
        self._work, self._is_compiled = 0, False
        self._refused: tuple[int, State, int, float] | None = None
        self._sampler = Sampler(task.optimizer.gauss_newton, sets, start, task.loop.seed, self._pay)
        first = self._sampler.first_state(task.sampling.batch_size)
        self._limit = self.rows if self._sampler.takes_all_rows(first) else first.size
        return self._stored(first)

    def _pay(self, rows: int) -> None:
        self._work += rows

    def _take_steps(self, max_steps: int) -> Counts:
        at, last_epoch = self.position, self._duration.last_epoch(self.position)
        state, refused = _on_host(self.state.opt_state), False
        if not self._is_compiled:  # off the clock
            self._step(state)
            self._is_compiled = True
        for _ in range(max_steps):
            # A step that does not fit before a mark of the budget is the next one after it.
            is_known = self._refused and self._refused[0] == at.step
            _, after, work, seconds = (
                self._refused if self._refused and is_known else self._step(state)
            )
            if refused := at.work + work > self._duration.work_limit(at):
                self._refused = at.step, after, work, seconds
                break
            at.step, at.work, at.seconds = at.step + 1, at.work + work, at.seconds + seconds
            at.offset += self._rows(state)
            state, at.batch_size = after, self._rows(after)
            if at.offset >= self.rows:
                at.epoch, at.offset = at.epoch + 1, 0
            if at.epoch == last_epoch:
                break
        params = self.task.layout.put(_like(self.state.params, state.w))
        self.state = TrainState(params, None, self._stored(state))
        return Counts(*[0] * len(Counts._fields))._replace(refused=refused)

    def _step(self, state: State) -> tuple[int, State, int, float]:
        """With its number, its work and its seconds."""
        self._work, started = 0, time.perf_counter()
        self._sampler.all_rows.forget()  # or a resumed run would count other work
        least_gain = 4 * float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)
        with np.errstate(all="ignore"):
            after, _ = self._sampler.advance(state, self.position.step, least_gain)
        # Rounded as a checkpoint would round it, so that a resumed run takes the same steps.
        after = _on_host(jax.tree.map(_rounded, after))
        return self.position.step, after, self._work, time.perf_counter() - started

    def _rows(self, state: State) -> int:
        return self.rows if self._sampler.takes_all_rows(state) else state.size

    def _stored(self, state: State) -> State:
        return self.task.layout.put(jax.tree.map(np.asarray, state))


def _check(problem: Problem, model_state: PyTree, sampling: Sampling) -> None:
    if not problem.has_residuals:
        raise InputError(
            f"optimizer=gauss_newton needs a loss that is a sum of squares, and "
            f"{type(problem).__name__} offers no residuals. problem=pinn does, and so does "
            "problem=table with a regression; your own problem needs a method residuals. "
            "optimizer=lan needs only the loss."
        )
    if jax.tree.leaves(model_state) or inspection.uses_key(problem):
        raise InputError(
            "optimizer=gauss_newton needs residuals without a model's state and without batch.key. "
            "Take out BatchNorm and dropout, or use another optimizer."
        )
    if type(sampling) is not Sampling:
        raise InputError(
            "optimizer=gauss_newton grows its own batch, from sampling.batch_size up to "
            "optimizer.max_batch_size. Use it with sampling=fixed."
        )


@functools.lru_cache(maxsize=2)
def _residual_sets(problem: Problem, layout: Layout) -> list[ResidualSet]:
    """Those of the rows, and those of a penalty. All seeds share their compiled code."""
    params, _ = jax.device_get(jax.jit(problem.init)(jax.random.key(0)))
    start, unravel = _flat(params), ravel_pytree(params)[1]

    def of_rows(w: jax.Array, data: PyTree, rows: jax.Array | None) -> Any:
        taken = problem.take_rows(data, slice(None) if rows is None else rows)
        batch = Batch(taken, jax.random.key(0), problem.count_rows())
        return without_state(problem.residuals(unravel(w), None, batch), None)

    def residual_set(function: Any, data: PyTree, rows: int) -> ResidualSet:
        kernels = Kernels(quick=True, small=True, out_shardings=layout.everywhere)
        return ResidualSet(
            function, data, rows, start, chunk_for(len(start)), kernels, layout.split
        )

    sets = [residual_set(of_rows, data_on_devices(problem, layout, "train"), problem.count_rows())]
    sets[0].try_splitting()
    if jax.tree.leaves(problem.penalty_residuals(params)):
        sets.append(residual_set(lambda w, *_: problem.penalty_residuals(unravel(w)), None, 0))
    return sets


def _flat(params: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(jax.device_get(params))])


def _like(params: PyTree, w: np.ndarray) -> PyTree:
    leaves, structure = jax.tree.flatten(params)
    pieces = np.split(w, np.cumsum([leaf.size for leaf in leaves])[:-1])
    pairs = zip(pieces, leaves, strict=True)
    return jax.tree.unflatten(
        structure, [piece.reshape(x.shape).astype(x.dtype) for piece, x in pairs]
    )


def _rounded(x: Any) -> np.ndarray:
    return np.asarray(x, jax.dtypes.canonicalize_dtype(np.result_type(x)))


def _on_host(state: State) -> State:
    strength, diagonal, samples = state.damping
    damping = Damping(float(strength), np.asarray(diagonal, float), int(samples))
    w, previous, losses = (np.asarray(x, float) for x in (state.w, state.previous, state.losses))
    return State(w, previous, damping, int(state.size), losses)
