"""Differential equations in two variables, with their boundary conditions and exact solutions."""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from hessavg.problems.jets import Jet

_QUADRATURE_NODES = 400


class Equation(Protocol):
    """Its solution is sought as `lift + mask · N`, which meets the boundary conditions."""

    @property
    def corners(self) -> np.ndarray:
        """The lower and the upper corner of the domain."""

    @property
    def space_axes(self) -> int:
        """How many of the leading variables the Laplacian takes in."""

    def lift(self, points: jax.Array) -> jax.Array: ...

    def mask(self, points: jax.Array) -> jax.Array: ...

    def residual(self, u: Jet, points: jax.Array) -> jax.Array: ...

    def solution(self, points: np.ndarray) -> np.ndarray: ...


class Poisson:
    """`−Δu = 10π² sin(πx) sin(3πy)` on the unit square, with `u = 0` on its boundary."""

    corners = np.array([[0.0, 0.0], [1.0, 1.0]])
    space_axes = 2

    def lift(self, points: jax.Array) -> jax.Array:
        return jnp.zeros(len(points))

    def mask(self, points: jax.Array) -> jax.Array:
        x, y = points.T
        return 16 * x * (1 - x) * y * (1 - y)

    def residual(self, u: Jet, points: jax.Array) -> jax.Array:
        return u.laplacian / (10 * np.pi**2) + _wave(jnp, points)

    def solution(self, points: np.ndarray) -> np.ndarray:
        return _wave(np, points)


@dataclasses.dataclass(frozen=True)
class Burgers:
    """`u_t + u u_x = ν u_xx` for `|x| ≤ 1` and `t ≤ 1`, from `−sin(πx)` and zero at both ends."""

    viscosity: float
    corners = np.array([[-1.0, 0.0], [1.0, 1.0]])
    space_axes = 1

    def lift(self, points: jax.Array) -> jax.Array:
        return -jnp.sin(np.pi * points[:, 0])

    def mask(self, points: jax.Array) -> jax.Array:
        x, t = points.T
        return t * (1 - x**2)

    def residual(self, u: Jet, points: jax.Array) -> jax.Array:
        u_x, u_t = u.slopes
        return u_t + u.value * u_x - self.viscosity * u.laplacian

    def solution(self, points: np.ndarray) -> np.ndarray:
        """Cole and Hopf's `−E[sin(πy) F(y)] / E[F(y)]`, with `F = exp(−cos(πy) / (2πν))`.

        `y` is normal, with mean `x` and variance `2νt`.
        """
        x, t = points.T[..., None]
        nodes, weights = special.roots_hermite(_QUADRATURE_NODES)
        y = x + 2 * np.sqrt(self.viscosity * t) * nodes
        with np.errstate(divide="ignore"):  # the outermost weights round to zero
            exponents = np.log(weights) - np.cos(np.pi * y) / (2 * np.pi * self.viscosity)
        return -np.sum(np.sin(np.pi * y) * special.softmax(exponents, axis=1), axis=1)


def _wave(xp: Any, points: Any) -> Any:
    return xp.sin(np.pi * points[:, 0]) * xp.sin(3 * np.pi * points[:, 1])
