"""The local rates, followed for thousands of steps past the limit of float64.

Close to the minimizer `w*`, the gradient is `∇²f(w*) e` for the error `e = w − w*`, and each
sampled Hessian is that at `w*`. A step is then linear in `e`. So `e` is kept at length 1, and the
logarithm of its true length apart.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hessavg.sampling.rows import window
from hessavg.study.theory.steps import Columns, Logistic, fan, hessian_batch, random_error

RESCALED_BELOW = 1e-7  # where the linear step is right to about seven digits
_PLAIN_ABOVE = 1e-10  # where rounding leaves a plain run three digits
_COMPARED_STEPS = 300
_POINTS = 40


class Settings(NamedTuple):
    """At step `k`, the gradient's relative error is `theta / k^theta_power`.

    With `starts_close`, a run begins where it is rescaled, and stays so even if it diverges.
    """

    steps: int
    hessian_rows: int
    floor: float
    cyclic: bool = True
    b2: float | None = None
    theta: float = 0.0
    theta_power: float = 0.0
    starts_close: bool = False


def run(problem: Logistic, minimizer: np.ndarray, settings: Settings, seed: int) -> Columns:
    """`contraction` is the geometric mean of `‖e_{k+1}‖ / ‖e_k‖` over each stretch of steps."""
    rescaled = log_distances(problem, minimizer, settings, seed, RESCALED_BELOW)
    stretch = settings.steps // _POINTS
    steps = stretch * (np.arange(_POINTS) + 0.5)
    columns = {"step": steps, "contraction": np.exp(np.diff(rescaled[::stretch]) / stretch)}
    if settings.starts_close:
        return columns
    plain = log_distances(problem, minimizer, settings._replace(steps=_COMPARED_STEPS), seed, 0.0)
    is_valid = np.minimum.accumulate(plain) > math.log(_PLAIN_ABOVE)
    disagreement = np.abs(np.expm1(rescaled[: len(plain)] - plain)[is_valid]).max()
    return columns | {"disagreement": np.full(_POINTS, disagreement)}


def log_distances(
    problem: Logistic, minimizer: np.ndarray, settings: Settings, seed: int, rescaled_below: float
) -> np.ndarray:
    """`log ‖e‖` at the start and after each step."""
    shape = settings._replace(theta=0.0, theta_power=0.0)
    errors = settings.theta / np.arange(1, settings.steps + 1) ** settings.theta_power
    key = jax.random.key(seed)
    return np.asarray(_log_distances(problem, minimizer, shape, errors, key, rescaled_below))


@functools.partial(jax.jit, static_argnums=2)
def _log_distances(
    problem: Logistic,
    minimizer: jax.Array,
    settings: Settings,
    thetas: jax.Array,
    key: jax.Array,
    rescaled_below: float,
) -> jax.Array:
    start_key, rows_key, error_key = jax.random.split(key, 3)
    rows, tx = len(problem.rows), fan(settings.floor, settings.b2)
    cycle, hessian = jax.random.permutation(rows_key, rows), jax.hessian(problem.loss)(minimizer)

    def step(carry: Any, k: jax.Array) -> tuple[Any, jax.Array]:
        direction, log_length, state = carry
        is_linear = settings.starts_close | (jnp.exp(log_length) < rescaled_below)
        unit = jnp.where(is_linear, 1, jnp.exp(log_length))
        w = jnp.where(is_linear, minimizer, minimizer + unit * direction)
        gradient = lax.cond(
            is_linear, lambda: hessian @ direction, lambda: jax.grad(problem.loss)(w)
        )
        if settings.cyclic:
            chosen = window(cycle, k * settings.hessian_rows, settings.hessian_rows)
        else:
            chosen = hessian_batch(rows_key, k, rows, settings.hessian_rows)
        exact, state = tx.update(gradient, state, w, value_fn=problem.batch_loss(chosen))
        allowed = thetas[k] * jnp.sqrt(gradient @ exact)
        move = exact + state.solve(random_error(jax.random.fold_in(error_key, k), state, allowed))
        after = direction - move / unit
        contraction = jnp.linalg.norm(after)
        log_length += jnp.log(contraction)
        return (after / contraction, log_length, state), log_length

    error = 0.01 * jax.random.normal(start_key, minimizer.shape)
    error = RESCALED_BELOW * error if settings.starts_close else error - minimizer
    first = jnp.log(jnp.linalg.norm(error))
    carry = error / jnp.linalg.norm(error), first, tx.init(minimizer)
    return jnp.append(first, lax.scan(step, carry, jnp.arange(settings.steps))[1])
