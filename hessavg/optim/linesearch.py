"""A step size from backtracking, for the dense methods."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree

from hessavg.optim.coordinates import from_real, to_real
from hessavg.optim.curvature import PyTree, ValueFn, wide_dtype
from hessavg.optim.interface import real_loss
from hessavg.optim.secants import Secants

_SUFFICIENT_DECREASE = 0.1  # Armijo's constant
_MOST_TRIALS = 30
_USAGE = "tx.update(grads, state, params, value=value, grad=grads, value_fn=loss)"


class LineSearchState(NamedTuple):
    """State of `fan` and `newton` without a step size.

    Attributes:
        direction: The state of the method that gives the direction.
        secants: The latest steps, and the changes in the gradient that they made.
        learning_rate: The step size that the latest search accepted, or 0 if it `failed`.
        failed: Whether the latest search found no decrease, and so took no step.
        num_linesearch_steps: The evaluations of loss and gradient in the latest search.
        value, grad: Those at the new parameters, for `optax.value_and_grad_from_state`.
    """

    direction: Any
    secants: Secants
    learning_rate: jax.Array
    failed: jax.Array
    num_linesearch_steps: jax.Array
    value: jax.Array
    grad: PyTree


class _Trial(NamedTuple):
    number: jax.Array
    step_size: jax.Array
    value: jax.Array
    gradient: jax.Array
    accepted: jax.Array


def with_line_search(
    direction: optax.GradientTransformationExtraArgs, memory: int
) -> optax.GradientTransformationExtraArgs:
    """Searches along `direction`, a dense method whose matrix `memory` secant pairs correct."""

    def init(params: PyTree) -> LineSearchState:
        flat, unravel = ravel_pytree(to_real(params, params))
        dtype = wide_dtype(flat)
        return LineSearchState(
            direction=direction.init(params),
            secants=Secants.empty(memory, flat.size, dtype),
            learning_rate=jnp.zeros([], dtype),
            failed=jnp.zeros([], bool),
            num_linesearch_steps=jnp.zeros([], jnp.int32),
            value=jnp.full([], jnp.inf, dtype),
            grad=from_real(unravel(jnp.zeros_like(flat)), params),
        )

    def update(
        updates: PyTree, state: LineSearchState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, LineSearchState]:
        loss = extra_args.get("value_fn") or extra_args.get("obj_fn")
        value_fn = real_loss(loss, params, extra_args)
        if extra_args.get("value") is None:
            raise ValueError(f"A line search needs the loss's value: call {_USAGE}.")
        hessian_args = extra_args | {"value_fn": extra_args.get("hessian_fn") or loss}
        _, curvature = direction.update(updates, state.direction, params, **hessian_args)

        start, unravel = ravel_pytree(to_real(params, params))
        dtype = wide_dtype(start)

        def flat(tree: PyTree) -> jax.Array:
            return ravel_pytree(to_real(tree, params))[0].astype(dtype)

        def shaped(vector: jax.Array) -> PyTree:
            return unravel(vector.astype(start.dtype))

        value = jnp.asarray(extra_args["value"], dtype)
        gradient = flat(extra_args.get("grad", updates))
        with jax.default_matmul_precision("highest"):
            way = -state.secants.solve(flat(updates), curvature.solve)
        trial = _backtrack(lambda step: value_fn(shaped(start + step)), way, value, gradient)

        step = jnp.where(trial.accepted, trial.step_size * way, 0)
        reached = jnp.where(trial.accepted, trial.gradient, gradient)
        secants = state.secants.with_pair(step, reached - gradient)
        return from_real(shaped(step), params), LineSearchState(
            direction=curvature,
            # The pairs may be what misled a search that failed.
            secants=jax.tree.map(lambda x: jnp.where(trial.accepted, x, 0), secants),
            learning_rate=jnp.where(trial.accepted, trial.step_size, 0),
            failed=~trial.accepted,
            num_linesearch_steps=trial.number,
            value=jnp.where(trial.accepted, trial.value, value),
            grad=jax.tree.map(_as_jax_grad, from_real(shaped(reached), params)),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _as_jax_grad(leaf: jax.Array) -> jax.Array:
    return jnp.conj(leaf) if jnp.iscomplexobj(leaf) else leaf


def _backtrack(loss: ValueFn, way: jax.Array, value: jax.Array, gradient: jax.Array) -> _Trial:
    """The first step size `t`, from 1 down, with `loss(t · way) ≤ value + c · t · slope`."""
    slope = jnp.sum(gradient * way)
    resolution = 10 * jnp.finfo(value.dtype).eps * jnp.abs(value)

    def next_step_size(last: _Trial) -> jax.Array:
        """The minimum of the parabola through what is known, within a tenth and a half."""
        promised = -slope * last.step_size
        factor = promised / (2 * (last.value - value + promised))
        factor = jnp.clip(jnp.nan_to_num(factor), 0.1, 0.5)
        return jnp.where(last.number == 0, 1, factor * last.step_size)

    def attempt(last: _Trial) -> _Trial:
        step_size = next_step_size(last)
        reached, there = jax.value_and_grad(loss)(step_size * way)
        enough = reached <= value + _SUFFICIENT_DECREASE * step_size * slope
        accepted = enough & (slope < 0) & jnp.isfinite(reached) & jnp.isfinite(there).all()
        return _Trial(last.number + 1, step_size, reached.astype(value.dtype), there, accepted)

    def proceed(last: _Trial) -> jax.Array:
        visible = -slope * last.step_size > resolution  # else rounding hides any decrease
        return (last.number == 0) | (~last.accepted & visible & (last.number < _MOST_TRIALS))

    untried = _Trial(jnp.int32(0), jnp.ones_like(value), value, gradient, jnp.zeros([], bool))
    return lax.while_loop(proceed, attempt, untried)
