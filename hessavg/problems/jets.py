"""A function's value with its first derivatives and its Laplacian, carried through a network.

One pass shares the work that nested calls of `jax.jvp` would repeat for each variable.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Jet(NamedTuple):
    """`slopes` has a derivative for each variable; `laplacian` sums over the first `axes`."""

    value: jax.Array
    slopes: list[jax.Array]
    laplacian: jax.Array
    axes: int

    @classmethod
    def of(cls, function: Callable[[jax.Array], jax.Array], points: jax.Array, axes: int) -> "Jet":
        """For a function that treats each row of `points` by itself."""

        def along(function: Callable[[jax.Array], Any], axis: int) -> Callable[[jax.Array], Any]:
            return lambda x: jax.jvp(function, (x,), (jnp.zeros_like(x).at[:, axis].set(1),))

        slopes = [along(function, axis)(points)[1] for axis in range(points.shape[1])]
        bends = [along(along(function, axis), axis)(points)[1][1] for axis in range(axes)]
        return cls(function(points), slopes, sum(bends[1:], bends[0]), axes)

    def affine(self, kernel: jax.Array, bias: jax.Array) -> "Jet":
        slopes = [slope @ kernel for slope in self.slopes]
        return Jet(self.value @ kernel + bias, slopes, self.laplacian @ kernel, self.axes)

    def tanh(self) -> "Jet":
        value = jnp.tanh(self.value)
        first = 1 - value**2
        laplacian = first * (self.laplacian - 2 * value * self._dot(self))
        return Jet(value, [first * slope for slope in self.slopes], laplacian, self.axes)

    def plus(self, other: "Jet") -> "Jet":
        slopes = [a + b for a, b in zip(self.slopes, other.slopes, strict=True)]
        return Jet(self.value + other.value, slopes, self.laplacian + other.laplacian, self.axes)

    def times(self, other: "Jet") -> "Jet":
        f, g = self.value, other.value
        slopes = [a * g + f * b for a, b in zip(self.slopes, other.slopes, strict=True)]
        laplacian = self.laplacian * g + 2 * self._dot(other) + f * other.laplacian
        return Jet(f * g, slopes, laplacian, self.axes)

    def _dot(self, other: "Jet") -> Any:
        return sum(self.slopes[axis] * other.slopes[axis] for axis in range(self.axes))
