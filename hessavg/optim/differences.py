"""Central differences, for derivatives that JAX cannot take, on the host and in compiled code."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hessavg.optim.products import ValueFn

LEAST_SIZE = 0.01  # of its start, for a parameter that has come close to zero


def difference_length(w: Any, v: Any, start: Any, eps: Any) -> Any:
    """Of a central difference along `v`, which balances its own error against rounding."""
    xp = jnp if isinstance(w, jax.Array) else np
    sizes = abs(w) + LEAST_SIZE * xp.where(start == 0, 1, abs(start))
    return float(eps) ** (1 / 3) / abs(v / sizes).max()


def central_difference(function: Callable[[Any], Any], w: Any, v: Any, length: Any) -> Any:
    """The derivative of `function` along `v`."""
    points = w + length * v, w - length * v
    if isinstance(w, jax.Array):  # so that the function is compiled once
        ahead, behind = lax.map(function, jnp.stack(points))
    else:
        ahead, behind = map(function, points)
    return (ahead - behind) / (2 * length)


def mended(
    derivative: np.ndarray,
    function: Callable[[np.ndarray], Any],
    w: np.ndarray,
    start: Any,
    eps: float,
) -> np.ndarray:
    """With differences for its entries that are not finite. Its last axis is the parameters'.

    The chain rule gives 0 · ∞ for the derivative of `(x / a) ** b` at `x = 0`, where it is 0.
    """
    is_bad = ~np.isfinite(derivative)
    for column in np.flatnonzero(is_bad.reshape(-1, len(w)).any(axis=0)):
        unit = (np.arange(len(w)) == column).astype(float)
        found = central_difference(function, w, unit, difference_length(w, unit, start, eps))
        derivative = np.where(is_bad & (unit > 0), np.expand_dims(found, -1), derivative)
    return derivative


def with_differences(loss: ValueFn, start: jax.Array) -> ValueFn:
    """A stand-in for `loss` that has only its Hessian, from central differences of gradients."""

    @jax.custom_jvp
    def gradient(w: jax.Array) -> jax.Array:
        return jnp.zeros_like(w)

    @gradient.defjvp
    def product(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        (w,), (v,) = primals, tangents
        length = difference_length(w, v, start, jnp.finfo(w.dtype).eps)
        return jnp.zeros_like(w), central_difference(jax.grad(loss), w, v, length)

    @jax.custom_jvp
    def stand_in(w: jax.Array) -> jax.Array:
        return jnp.zeros([], w.dtype)

    stand_in.defjvps(lambda v, _, w: gradient(w) @ v)
    return stand_in
