"""What our steps are timed against: bare Optax steps, and a plainly written baseline."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from hessavg import Batch, Problem
from hessavg.optim.convolutions import with_fast_convolutions
from hessavg.problems.pde import NeuralOperator

BATCH = 32

Stepper = Callable[[int], object]  # takes this many steps, and waits for them
Loss = Callable[[Any, Any, Batch], tuple[jax.Array, Any]]


def optax_stepper(problem: Problem, tx: optax.GradientTransformation) -> Stepper:
    """One jitted step with donated buffers, on batches that already lie on the device.

    It gets our remedy for convolutions, without which Sophia's `lax.cond` takes a minute a step.
    """
    tx = optax.with_extra_args_support(tx)
    params, state = jax.jit(problem.init)(jax.random.key(0))
    batch, other = (jax.device_put(_random_batch(problem)) for _ in range(2))

    def step(carry: Any, batch: Any, other: Any, key: jax.Array) -> Any:
        params, state, opt_state = carry
        loss = _mean(problem.loss)
        grads, new = jax.grad(loss, has_aux=True)(params, state, Batch(batch, key, BATCH))
        updates, opt_state = tx.update(
            grads, opt_state, params, obj_fn=lambda p: loss(p, state, Batch(other, key, BATCH))[0]
        )
        return optax.apply_updates(params, updates), new, opt_state

    jitted, key = jax.jit(with_fast_convolutions(step), donate_argnums=0), jax.random.key(1)
    carry = params, state, jax.jit(tx.init)(params)
    return _python_loop(lambda carry, _: jitted(carry, batch, other, key), carry)


def baseline_stepper(problem: Problem, rank: int | None, learning_rate: float) -> Stepper:
    """Dan, or FAN for a rank of None, the way a first implementation goes.

    A Python loop over a jitted step, flattened parameters, reverse-over-reverse products for all
    probes at once, and the PDE network's Jacobian in forward mode.
    """
    params, state = jax.jit(problem.init)(jax.random.key(0))
    w, unravel = ravel_pytree(params)
    h1 = isinstance(problem, NeuralOperator) and "jacobian" in problem.train
    loss = _mean(_forward_mode_h1(problem) if h1 else problem.loss)

    @jax.jit
    def step(carry: Any, batch: Any, other: Any, t: int) -> Any:
        w, state, average = carry
        key = jax.random.fold_in(jax.random.key(1), t)

        def gradient(w: jax.Array, data: Any) -> tuple[jax.Array, Any]:
            flat_loss = lambda w: loss(unravel(w), state, Batch(data, key, BATCH))  # noqa: E731
            return jax.grad(flat_loss, has_aux=True)(w)

        products = jax.vmap(lambda z: jax.grad(lambda w: gradient(w, other)[0] @ z)(w))
        g, new = gradient(w, batch)
        if rank is None:
            values, vectors = jnp.linalg.eigh(products(jnp.eye(w.size)))
            average = 0.999 * average + 0.001 * (vectors * jnp.abs(values)) @ vectors.T
            direction = jnp.linalg.solve(average / (1 - 0.999**t) + 1e-4 * jnp.eye(w.size), g)
        else:
            probes = jax.random.rademacher(key, (rank, w.size), w.dtype)
            average = 0.999 * average + 0.001 * jnp.abs(jnp.mean(probes * products(probes), 0))
            direction = g / (average / (1 - 0.999**t) + 1e-4)
        return w - learning_rate * direction, new, average

    carry = w, state, jnp.zeros((w.size,) * (2 if rank is None else 1))
    return _python_loop(
        lambda carry, t: step(carry, _random_batch(problem), _random_batch(problem), t), carry
    )


def _forward_mode_h1(problem: Any) -> Loss:
    def loss(params: Any, state: None, batch: Batch) -> tuple[jax.Array, None]:
        model, data = problem._network.merge(params, {}), batch.data
        outputs = jnp.sum((model(data["input"]) - data["output"]) ** 2, 1)
        slopes = jax.vmap(jax.jacfwd(lambda x: model(x)))(data["input"])
        jacobians = jnp.sum((slopes - data["jacobian"]) ** 2, (1, 2))
        return outputs / problem._scales["output"] + jacobians / problem._scales["jacobian"], state

    return loss


def _mean(loss: Loss) -> Loss:
    def mean(params: Any, state: Any, batch: Batch) -> tuple[jax.Array, Any]:
        losses, state = loss(params, state, batch)
        return losses.mean(), state

    return mean


def _random_batch(problem: Problem) -> Any:
    rows = np.random.randint(problem.count_rows(), size=BATCH)
    return {name: x[rows] for name, x in problem.train.items()}


def _python_loop(step: Callable[[Any, int], Any], carry: Any) -> Stepper:
    counter = itertools.count(1)

    def take(steps: int) -> None:
        nonlocal carry
        for _ in range(steps):
            carry = step(carry, next(counter))
        jax.block_until_ready(carry)

    return take
