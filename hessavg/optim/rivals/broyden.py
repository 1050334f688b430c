"""The self-scaled Broyden method, a dense quasi-Newton method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hessavg.optim import checks
from hessavg.optim.protocol import Declared
from hessavg.optim.quasi_newton import with_line_search
from hessavg.optim.searches import Found, strong_wolfe
from hessavg.optim.secants import is_curved

_MATRICES_HELD = 4  # the inverse, its update, and the copies of a budget and a checkpoint


def ssbroyden() -> Declared:
    """SSBroyden with a strong Wolfe search. It is called as `hessavg.lan()` is.

    It computes no Hessian product, but a step takes time and memory quadratic in the parameters.

    Reference:
        Al-Baali, 1998, as Kiyani et al. use it for physics-informed networks. arXiv:2501.16371.
    """
    return with_line_search(None, Inverse.identity, strong_wolfe)


class Inverse(NamedTuple):
    """The estimate `H` of the Hessian's inverse."""

    matrix: jax.Array

    @classmethod
    def identity(cls, size: int, dtype: Any) -> "Inverse":
        checks.check_memory("SSBroyden", _MATRICES_HELD, size, dtype)
        return cls(jnp.eye(size, dtype=dtype))

    def solve(self, vector: jax.Array, base: Callable[[jax.Array], jax.Array]) -> jax.Array:
        return self.matrix @ vector

    def after(self, found: Found, step: jax.Array, gradient: jax.Array) -> "Inverse":
        """`H ← (H − Hy yᵀH / yᵀHy + φ (yᵀHy) v vᵀ) / τ + s sᵀ / yᵀs`."""
        s, y = step, found.gradient - gradient
        hy = self.matrix @ y
        ys, yhy = y @ s, y @ hy
        tau, phi = _self_scaling(-found.step_size * (s @ gradient) / ys, yhy / ys, len(s))
        v = s / ys - hy / yhy
        terms = [(-1 / (tau * yhy), hy), (phi * yhy / tau, v), (1 / ys, s)]
        updated = self.matrix / tau + sum(weight * jnp.outer(u, u) for weight, u in terms)
        is_sound = is_curved(s, y) & (yhy > 0) & jnp.isfinite(phi / tau)
        kept = jnp.where(found.accepted, self.matrix, jnp.eye(len(s), dtype=s.dtype))
        return Inverse(jnp.where(found.accepted & is_sound, updated, kept))


def _self_scaling(b: jax.Array, h: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """The scale `τ`, and the member `φ` of Broyden's family, with the papers' letters."""
    a = jnp.maximum(b * h - 1, jnp.finfo(b.dtype).eps)  # it is not negative, but for rounding
    rho_minus = jnp.minimum(1, h * (1 - jnp.sqrt(a / (1 + a))))
    rho_plus = jnp.minimum(1, 1 / b)
    theta = jnp.maximum((rho_minus - 1) / a, jnp.minimum(1 / rho_minus, (1 - b) / b))
    sigma = 1 + theta * a
    kappa = jnp.abs(sigma) ** (1 / (1 - size) if size > 1 else 0)
    below, above = jnp.minimum(rho_plus * kappa, sigma), rho_plus * jnp.minimum(kappa, 1 / theta)
    return jnp.where(theta <= 0, below, above), (1 - theta) / sigma
