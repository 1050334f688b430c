"""An optimizer as the loop sees it: how to build it, what to pass it, and what it costs."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import optax

from hessavg.errors import InputError
from hessavg.optim.averaging import Counters
from hessavg.optim.gauss_newton import GaussNewton
from hessavg.optim.linesearch import LineSearchState
from hessavg.optim.protocol import Curvature
from hessavg.sampling.cost import HessianCost


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """Equal optimizers share compiled code, so the step size and the key are not part of one.

    Attributes:
        build: Makes the transformation from its numeric settings, a key, and its warm-up's steps.
        extra_args: The names of what its `update` receives.
        cost: Its Hessian work: for plans, and for E.E.C. if its state does not count products.
        schedule: How much of the run's schedule applies to it.
        reuses_gradient: Whether its state has `value` and `grad` at the new parameters.
        eval_params: From its state and the parameters, those at which to evaluate.
        code: For a user's own optimizer, what `build` computes today.
        gauss_newton: The settings of that method, which takes residuals and has no `build`.
    """

    build: Callable[[Mapping[str, Any], Any, int], optax.GradientTransformation]
    extra_args: tuple[str, ...] = ("value_fn",)
    cost: HessianCost = HessianCost()  # noqa: RUF009
    schedule: Literal["all", "warmup", "none"] = "all"
    reuses_gradient: bool = False
    eval_params: Callable[[optax.OptState, optax.Params], optax.Params] | None = None
    code: str | None = None
    gauss_newton: GaussNewton | None = None

    @property
    def searches_line(self) -> bool:
        """A line search compares `value_fn` with `value`, so both must use the gradient batch."""
        return "value" in self.extra_args

    def transformation(
        self, numbers: Mapping[str, Any], raw_key: jax.Array, warmup_steps: int
    ) -> optax.GradientTransformationExtraArgs:
        tx = self.build(numbers, jax.random.wrap_key_data(raw_key), warmup_steps)
        return optax.with_extra_args_support(tx)

    def products(self, new_state: optax.OptState, step: jax.Array) -> jax.Array:
        """The Hessian products computed in `step`, which led to `new_state`."""
        if counters := find(new_state, Counters):
            return jnp.stack([counted.products for counted in counters]).sum()
        return jnp.where(step % self.cost.every == 0, self.cost.products or 0, 0)


def line_search_gradients(new_state: optax.OptState) -> Any:
    """The evaluations that a line search made in the latest step, each priced as a gradient."""
    return sum(node.num_linesearch_steps for node in _having(new_state, "num_linesearch_steps"))


def known_gradient(state: optax.OptState) -> tuple[jax.Array, optax.Params]:
    """The loss and its gradient at the point where a line search ended."""
    found = _having(state, "value", "grad")
    if not found:
        raise InputError("harness.reuses_gradient needs a state with the fields value and grad.")
    return found[0].value, found[0].grad


def dropped_samples(state: optax.OptState) -> int:
    return sum(int(counted.dropped) for counted in find(state, Counters))


def curvature_of(state: optax.OptState) -> Curvature | None:
    return next(iter(find(state, Curvature)), None)


def line_search_of(state: optax.OptState) -> LineSearchState | None:
    return next(iter(find(state, LineSearchState)), None)


def find(state: optax.OptState, kind: Any) -> list[Any]:
    def fits(node: Any) -> bool:
        # Each kind is a named tuple, and the test of a protocol is slow enough to show in a run.
        return isinstance(node, tuple) and hasattr(node, "_fields") and isinstance(node, kind)

    return list(filter(fits, jax.tree.leaves(state, is_leaf=fits)))


def _having(state: optax.OptState, *fields: str) -> list[Any]:
    """By their fields. Optax's search by name would also find parameters that are called so."""

    def fits(node: Any) -> bool:
        return set(fields) <= set(getattr(node, "_fields", ()))

    return list(filter(fits, jax.tree.leaves(state, is_leaf=fits)))
