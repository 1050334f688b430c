"""The training step, and the compiled loop that takes many of them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from hessavg.optim.convolutions import with_fast_convolutions
from hessavg.problems.base import Batch, Problem, PyTree
from hessavg.sampling.rows import random_rows, window
from hessavg.sampling.rules import NormTest, Sampling
from hessavg.training.devices import Layout
from hessavg.training.gradients import Gradient, GradientBatch
from hessavg.training.optimizer import Optimizer, curvature_of, line_search_gradients

_GRADIENT_KEY, _HESSIAN_KEY, _ROWS_KEY = range(3)
_MOST_DRAWN = 2**16  # Hessian rows, in one call
_SMALL_STEP = 2**17  # parameters × rows


class TrainState(NamedTuple):
    params: PyTree
    model_state: PyTree
    opt_state: optax.OptState


class Counts(NamedTuple):
    """Where the compiled loop stands.

    It travels as one int32 array: for many scalars, XLA would wake a second thread at each step.
    """

    step: Any
    offset: Any  # rows of this epoch that are done
    cycle: Any  # where the next cyclic Hessian batch starts
    size: Any
    last_step: Any
    gradient_rows: Any = 0  # since the call, like `products`
    products: Any = 0
    required: Any = 0  # the size that the norm test asks for
    diverged: Any = 0


class Inputs(NamedTuple):
    """The arrays that steps read and do not change."""

    data: PyTree
    order: Any
    hessian_cycle: jax.Array
    keys: jax.Array  # raw keys: for the batches, and for the optimizer
    learning_rate: jax.Array
    decay: Any  # the schedule's factor on the update


@dataclasses.dataclass(frozen=True)
class Program:
    """All that shapes the compiled code. A new seed, step size or epoch does not."""

    problem: Problem
    optimizer: Optimizer
    sampling: Sampling
    layout: Layout
    width: int
    accumulate: bool
    hessian_rows: int
    norm_test: bool
    parameters: int


@functools.lru_cache(maxsize=256)
def compiled_steps(program: Program) -> Callable[..., tuple[TrainState, jax.Array]]:
    """Steps until `last_step`, the epoch's end, a failed norm test, or a loss of NaN or inf.

    It may also stop sooner, when the Hessian rows that it drew ahead are used up.
    """

    def steps(state: TrainState, counts: jax.Array, inputs: Inputs) -> tuple[TrainState, jax.Array]:
        first = Counts(*counts).step
        drawn = _draw_rows(program, inputs, first)

        def proceed(carry: tuple[TrainState, jax.Array]) -> jax.Array:
            now = Counts(*carry[1])
            unfinished = (now.step < now.last_step) & (now.offset < len(inputs.order))
            sound = (now.required <= now.size) & (now.diverged == 0)
            return unfinished & sound & (now.step - first < len(drawn))

        def step(carry: tuple[TrainState, jax.Array]) -> tuple[TrainState, jax.Array]:
            now = Counts(*carry[1])
            state, after = _step(program, inputs, carry[0], now, drawn[now.step - first])
            return state, jnp.stack([jnp.asarray(count, jnp.int32) for count in after])

        return lax.while_loop(proceed, step, (state, counts))

    return jax.jit(
        with_fast_convolutions(steps),
        donate_argnums=0,
        out_shardings=program.layout.everywhere,
        compiler_options=_compiler_options(program),
    )


def _compiler_options(program: Program) -> dict[str, str]:
    """Keeps the elementwise work of a small step on one CPU thread.

    XLA prices the gathering of a batch by the size of the whole data set, and so splits it over
    threads, whose waking takes longer than the gathering.
    """
    small = program.parameters * program.width <= _SMALL_STEP
    if small and jax.default_backend() == "cpu":
        return {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    return {}


def transformation(
    optimizer: Optimizer, sampling: Sampling, rows: int, learning_rate: Any, raw_key: jax.Array
) -> optax.GradientTransformationExtraArgs:
    first_epoch = -(-rows // min(sampling.batch_size, sampling.limit(rows)))
    tx = optimizer.build(learning_rate, jax.random.wrap_key_data(raw_key), first_epoch)
    return optax.with_extra_args_support(tx)


def _key(inputs: Inputs, step: jax.Array, use: int) -> jax.Array:
    """One hash for each key, where splitting would take two: hashes dominate a small step."""
    return jax.random.fold_in(jax.random.wrap_key_data(inputs.keys[0]), 3 * step + use)


def _draw_rows(program: Program, inputs: Inputs, first: jax.Array) -> jax.Array:
    """Random Hessian rows for each step from `first` on, far cheaper at once than one by one."""
    rows = len(inputs.order)
    count = min(-(-rows // program.width), -(-_MOST_DRAWN // program.hessian_rows))

    def draw(step: jax.Array) -> jax.Array:
        return random_rows(_key(inputs, step, _ROWS_KEY), program.hessian_rows, rows)

    return jax.vmap(draw)(first + jnp.arange(count, dtype=first.dtype))


def _step(
    program: Program, inputs: Inputs, state: TrainState, now: Counts, drawn: jax.Array
) -> tuple[TrainState, Counts]:
    optimizer, rows = program.optimizer, len(inputs.order)
    batch = GradientBatch(
        problem=program.problem,
        layout=program.layout,
        data=inputs.data,
        order=inputs.order,
        start=now.offset,
        count=jnp.minimum(now.size, rows - now.offset),
        size=now.size,
        key=_key(inputs, now.step, _GRADIENT_KEY),
        width=program.width,
        accumulate=program.accumulate,
    )
    gradient = _gradient(program, batch, state, now.step)

    def value_fn(params: PyTree) -> jax.Array:
        if optimizer.searches_line:
            return batch.loss(params, state.model_state)[0]
        data = batch.take(_hessian_rows(program, inputs, now, drawn))
        hessian_batch = Batch(data, _key(inputs, now.step, _HESSIAN_KEY), now.size, hessian=True)
        return program.problem.loss(params, state.model_state, hessian_batch)[0].mean()

    offered = dict(value_fn=value_fn, obj_fn=value_fn, value=gradient.value, grad=gradient.grads)  # noqa: C408
    tx = transformation(optimizer, program.sampling, rows, inputs.learning_rate, inputs.keys[1])
    updates, opt_state = tx.update(
        gradient.grads,
        state.opt_state,
        state.params,
        **{name: offered[name] for name in optimizer.extra_args},
    )
    params = optax.apply_updates(state.params, optax.tree.scale(inputs.decay, updates))

    products = optimizer.products(opt_state, now.step)
    work = gradient.work + batch.count * line_search_gradients(opt_state)
    after = now._replace(
        step=now.step + 1,
        offset=now.offset + batch.count,
        cycle=(now.cycle + (products > 0) * program.hessian_rows) % rows,
        gradient_rows=now.gradient_rows + work,
        products=now.products + products,
        required=gradient.required,
        diverged=~jnp.isfinite(gradient.value),
    )
    return TrainState(params, gradient.model_state, opt_state), after


def _gradient(program: Program, batch: GradientBatch, state: TrainState, step: Any) -> Gradient:
    rule = program.sampling
    if not (program.norm_test and isinstance(rule, NormTest)):
        return batch.gradient(state.params, state.model_state)
    curvature = curvature_of(state.opt_state)
    metric = curvature.solve if curvature and rule.norm == "inverse_hessian" else None
    theta, iota = rule.tolerances(step.astype(float))
    return batch.tested_gradient(state.params, state.model_state, theta, iota, metric)


def _hessian_rows(program: Program, inputs: Inputs, now: Counts, drawn: jax.Array) -> jax.Array:
    match program.sampling.hessian_batch:
        case "random":
            return drawn
        case "cyclic":
            return window(inputs.hessian_cycle, now.cycle, program.hessian_rows)
        case "shared":
            return window(inputs.order, now.offset, program.hessian_rows)
