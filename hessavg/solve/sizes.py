"""Lengths that follow from the sizes of the parameters, for NumPy's arrays and for JAX's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_REACH = 0.5  # of a parameter's size
_LEAST_SIZE = 0.01  # of its start, for a parameter that has come close to zero


def sizes_of(w: Any, start: Any) -> Any:
    """Of each parameter; 0 for one that started there, which says nothing of its size."""
    xp = jnp if isinstance(w, jax.Array) else np
    return xp.where(start == 0, 0, xp.maximum(abs(w), _LEAST_SIZE * abs(start)))


def reach_of(w: jax.Array, start: jax.Array) -> jax.Array:
    """How far the first trial of a line search may move each of a few parameters.

    A longer step can cross a pole, or end where the model ignores a parameter.
    """
    return jnp.where(start == 0, jnp.inf, _REACH * sizes_of(w, start))


def difference_length(w: Any, v: Any, start: Any, eps: Any) -> Any:
    """Of a central difference along `v`, which balances its own error against rounding."""
    xp = jnp if isinstance(w, jax.Array) else np
    sizes = abs(w) + _LEAST_SIZE * xp.where(start == 0, 1, abs(start))
    return float(eps) ** (1 / 3) / abs(v / sizes).max()


def beside(start: np.ndarray) -> np.ndarray:
    """A point near `start`. A start such as zero can hide that rows depend on each other."""
    noise = np.random.default_rng(0).standard_normal(len(start))
    return (start + 0.1 * noise * np.where(start, start, 0.1)).astype(start.dtype)
