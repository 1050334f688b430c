"""An optimizer as the loop sees it: how to build it, what to pass it, and what it costs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from hessavg.optim.averaging import Counters
from hessavg.optim.dense import DenseState
from hessavg.optim.diagonal import DiagonalState
from hessavg.sampling.cost import HessianCost


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """Equal optimizers share compiled code, so the step size and the key are not part of one.

    Attributes:
        build: Makes the transformation from `(learning_rate, key, steps in the first epoch)`.
        extra_args: Which of `value_fn`, `obj_fn`, `value` and `grad` its `update` receives.
        cost: Its Hessian work: for plans, and for E.E.C. if its state does not count products.
    """

    build: Callable[[Any, jax.Array, int], optax.GradientTransformation]
    extra_args: tuple[str, ...] = ("value_fn",)
    cost: HessianCost = HessianCost()  # noqa: RUF009

    @property
    def searches_line(self) -> bool:
        """A line search compares `value_fn` with `value`, so both must use the gradient batch."""
        return "value" in self.extra_args

    def products(self, new_state: optax.OptState, step: jax.Array) -> jax.Array:
        """The Hessian products computed in `step`, which led to `new_state`."""
        if counters := _find(new_state, Counters):
            return jnp.stack([counted.products for counted in counters]).sum()
        return jnp.where(step % self.cost.every == 0, self.cost.products or 0, 0)


def line_search_gradients(new_state: optax.OptState) -> Any:
    """The evaluations that a line search made in the latest step, each priced as a gradient."""
    found = optax.tree.get_all_with_path(new_state, "num_linesearch_steps")
    return sum(steps for _, steps in found)


def curvature_of(state: optax.OptState) -> DiagonalState | DenseState | None:
    return next(iter(_find(state, DiagonalState | DenseState)), None)


def _find(state: optax.OptState, kind: Any) -> list[Any]:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]
