"""Corrects an averaged Hessian with the curvature that the latest steps have shown.

A line search evaluates the gradient at both ends of a step, on one batch. Their difference is a
Hessian product at no cost, and a more recent one than the average holds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hessavg.optim.searches import Found


class Secants(NamedTuple):
    """Steps `s` and changes of the gradient `y`, newest first. Unused rows are zero."""

    steps: jax.Array
    changes: jax.Array

    @classmethod
    def empty(cls, memory: int, size: int, dtype: Any) -> "Secants":
        return cls(jnp.zeros((memory, size), dtype), jnp.zeros((memory, size), dtype))

    def with_pair(self, step: jax.Array, change: jax.Array) -> "Secants":
        """Takes in a pair of positive curvature; any other would spoil the direction."""
        curved = is_curved(step, change)

        def pushed(rows: jax.Array, new: jax.Array) -> jax.Array:
            return jnp.where(curved, jnp.concatenate([new[None], rows])[:-1], rows)

        return Secants(pushed(self.steps, step), pushed(self.changes, change))

    def after(self, found: Found, step: jax.Array, gradient: jax.Array) -> "Secants":
        """The pairs may be what misled a search that failed."""
        secants = self.with_pair(step, found.gradient - gradient)
        return jax.tree.map(lambda x: jnp.where(found.accepted, x, 0), secants)

    def solve(self, vector: jax.Array, base: Callable[[jax.Array], jax.Array]) -> jax.Array:
        """The two-loop recursion of L-BFGS, with the inverse `base` for its first matrix."""
        if not len(self.steps):
            return base(vector)
        curvatures = jnp.sum(self.steps * self.changes, axis=1)
        weights = jnp.where(curvatures > 0, 1 / curvatures, 0)

        def project(vector: jax.Array, pair: Any) -> tuple[jax.Array, jax.Array]:
            step, change, weight = pair
            amount = weight * (step @ vector)
            return vector - amount * change, amount

        def restore(vector: jax.Array, pair: Any) -> tuple[jax.Array, None]:
            step, change, weight, amount = pair
            return vector + (amount - weight * (change @ vector)) * step, None

        vector, amounts = lax.scan(project, vector, (*self, weights))
        newest = self.changes[0]
        scale = jnp.where(curvatures[0] > 0, curvatures[0] / (newest @ base(newest)), 1)
        return lax.scan(restore, scale * base(vector), (*self, weights, amounts), reverse=True)[0]


def is_curved(step: jax.Array, change: jax.Array) -> jax.Array:
    tiny = jnp.finfo(step.dtype).eps * jnp.linalg.norm(step) * jnp.linalg.norm(change)
    return jnp.sum(step * change) > tiny
