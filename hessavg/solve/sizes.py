"""Lengths that follow from the sizes of the parameters, for NumPy's arrays and for JAX's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hessavg.optim.differences import LEAST_SIZE

_REACH = 0.5  # of a parameter's size, for the first trial of a line search


def sizes_of(w: Any, start: Any) -> Any:
    """Of each parameter; 0 for one that started there, which says nothing of its size."""
    xp = jnp if isinstance(w, jax.Array) else np
    return xp.where(start == 0, 0, xp.maximum(abs(w), LEAST_SIZE * abs(start)))


def reach_of(w: Any, start: Any, share: float = _REACH) -> Any:
    """How far a step may move each of a few parameters: this `share` of its size, if it has one.

    A longer step can cross a pole, or end where the model ignores a parameter.
    """
    xp = jnp if isinstance(w, jax.Array) else np
    return xp.where(start == 0, np.inf, share * sizes_of(w, start))


def beside(start: np.ndarray) -> np.ndarray:
    """A point near `start`. A start such as zero can hide that rows depend on each other."""
    noise = np.random.default_rng(0).standard_normal(len(start))
    return (start + 0.1 * noise * np.where(start, start, 0.1)).astype(start.dtype)
