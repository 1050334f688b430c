"""When curvature is sampled and how samples are weighted: the part that all methods share."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from hessavg.optim import checks
from hessavg.optim.convolutions import needs_fast_convolutions, with_fast_convolutions
from hessavg.optim.curvature import PyTree, ValueFn

Averaging = Literal["exponential", "uniform"]

# From the curvature and a weight `γ`: the new curvature, and whether the sample was finite.
Refresh = Callable[[PyTree, jax.Array], tuple[PyTree, jax.Array]]


class Counters(NamedTuple):
    """What a method has done so far.

    Attributes:
        steps: The steps taken.
        hessian_updates: The Hessian samples in the average.
        products: The Hessian products computed in the latest step.
        dropped: The Hessian samples that were left out, because they were not finite.
    """

    steps: jax.Array
    hessian_updates: jax.Array
    products: jax.Array
    dropped: jax.Array

    @classmethod
    def zero(cls) -> "Counters":
        return cls(*(jnp.zeros([], jnp.int32) for _ in cls._fields))


@dataclasses.dataclass(frozen=True)
class Averager:
    """The weights of a running mean of curvature, and the steps at which it gets a sample."""

    averaging: Averaging
    b2: Any
    update_every: Any
    warmup_steps: Any

    def __post_init__(self) -> None:
        checks.check_choice("averaging", self.averaging, "exponential", "uniform")
        checks.check_decay("b2", self.b2)
        checks.check_count("update_every", self.update_every)
        checks.check_count("warmup_steps", self.warmup_steps, least=0)

    def weight(self, t: jax.Array) -> jax.Array:
        """The `γ` with which `M ← (1 − γ) M + γ D` takes in the `t`-th sample.

        Adam's average divided by `1 − b2ᵗ` follows this recurrence with
        `γ = (1 − b2) / (1 − b2ᵗ)`, whose limit at `b2 = 1` is the uniform `1 / t`.
        """
        t = t.astype(float)
        if self.averaging == "uniform":
            return 1 / t
        log_b2 = jnp.log1p(jnp.asarray(self.b2 - 1, float))
        # An injected b2 can round to 1 in bfloat16.
        return jnp.where(log_b2 < 0, jnp.expm1(log_b2) / jnp.expm1(t * log_b2), 1 / t)

    def advance(
        self,
        counters: Counters,
        curvature: PyTree,
        refresh: Refresh,
        products: int | jax.Array,
        loss: tuple[ValueFn, PyTree],
    ) -> tuple[Counters, PyTree]:
        """Takes one step, which refreshes the curvature if an update is due.

        `loss` is the function that `refresh` differentiates, and its argument.
        """
        weight = self.weight(optax.safe_increment(counters.hessian_updates))
        due = (counters.steps < self.warmup_steps) | (counters.steps % self.update_every == 0)
        due |= counters.hessian_updates == 0
        if needs_fast_convolutions(*loss):
            refresh = with_fast_convolutions(refresh)
        if isinstance(self.update_every, int) and self.update_every == 1:
            curvature, finite = refresh(curvature, weight)
        else:
            curvature, finite = lax.cond(due, refresh, _keep, curvature, weight)
        return Counters(
            steps=optax.safe_increment(counters.steps),
            hessian_updates=counters.hessian_updates + (due & finite),
            products=jnp.where(due, products, 0).astype(jnp.int32),
            dropped=counters.dropped + ~finite,
        ), curvature


def _keep(curvature: PyTree, weight: jax.Array) -> tuple[PyTree, jax.Array]:
    return curvature, jnp.ones([], bool)


def all_finite(tree: PyTree) -> jax.Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def blend(mean: jax.Array, sample: jax.Array, weight: jax.Array) -> jax.Array:
    weight = weight.astype(mean.dtype)
    return (1 - weight) * mean + weight * sample
