"""A new estimator, a new averaging weight and a new sampling rule, from public names only."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

import hessavg


def gaussian_probe(value_fn, params, key):
    """Hutchinson's estimate of the diagonal, with a normal probe in place of random signs."""
    probe = optax.tree.random_like(key, params)
    _, product = jax.jvp(jax.grad(value_fn), (params,), (probe,))
    return optax.tree.mul(probe, product)


def root_weight(t):
    """Forgets early samples sooner than the uniform 1 / t does."""
    return t**-0.5


@dataclasses.dataclass(frozen=True)
class InnerProductTest(hessavg.SamplingRule):
    """Grows the batch until its gradient is likely to point downhill.

    Bollapragada, Byrd and Nocedal (2018) ask for Var(gᵢᵀg) / n ≤ θ² ‖g‖⁴, and for the parts of the
    rows' gradients that are orthogonal to g to have a variance of at most n ν² ‖g‖².
    """

    theta: float = 0.9
    nu: float = 5.84

    def required_size(self, gradients, mean, step):
        square = optax.tree.vdot(mean, mean)
        along = jax.vmap(lambda row: optax.tree.vdot(row, mean))(gradients)
        across = jax.vmap(lambda row: optax.tree.vdot(row, row))(gradients) - along**2 / square
        freedom = len(along) - 1
        for_descent = jnp.sum((along - square) ** 2) / freedom / (self.theta * square) ** 2
        return jnp.maximum(for_descent, jnp.sum(across) / freedom / (self.nu**2 * square))
