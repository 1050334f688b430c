"""From a spec's optimizer to the one that the training loop takes."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import optax

from hessavg.config.spec import Component, RunSpec
from hessavg.config.targets import accepted, locate
from hessavg.errors import InputError
from hessavg.optim.rivals import matrices
from hessavg.sampling.cost import HessianCost
from hessavg.training.optimizer import Optimizer

# Settings that hessavg's and Optax's optimizers take as arrays, besides the step size.
_TRACEABLE = ("b1", "b2", "beta", "momentum", "damping", "clip", "gamma", "weight_decay")
_LINE_SEARCH_ARGS = ("value", "grad", "value_fn", "hessian_fn")


def build_optimizer(spec: RunSpec) -> Optimizer:
    """Specs that differ only in `numbers_of` give equal optimizers, which share compiled code."""
    component, harness = spec.optimizer, spec.harness
    factory = _Factory(component.with_arguments(dict.fromkeys(numbers_of(component), "traced")))
    cost = HessianCost(harness.hessian_products, harness.hessian_every)
    if component.target_path.startswith("hessavg."):
        given = accepted(component.target, rank=1) | component.arguments()
        products = given["rank"] if isinstance(given.get("rank"), int) else None
        cost = HessianCost(products, given.get("update_every", 1), given.get("warmup_steps", 0))
        if given.get("learning_rate", 1.0) is None:
            return Optimizer(factory, _LINE_SEARCH_ARGS, cost, "none", reuses_gradient=True)
    eval_params = locate(harness.eval_params, "optimizer") if harness.eval_params else None
    extra_args = tuple(harness.extra_args)
    return Optimizer(
        factory, extra_args, cost, harness.schedule, harness.reuses_gradient, eval_params
    )


@functools.lru_cache(maxsize=256)
def check_optimizer(component: Component) -> None:
    """Builds it with its real numbers, which compiled code could no longer check."""
    try:
        tx = _Factory(component)({}, 0, 0)  # a seed, as making a key would take a device
    except (ValueError, TypeError) as error:
        raise InputError(f"optimizer={component.name}: {error}") from error
    if not isinstance(tx, optax.GradientTransformation):
        raise InputError(f"{component.target_path} must return an Optax GradientTransformation.")


def numbers_of(component: Component) -> dict[str, float]:
    """The arguments that are inputs of the compiled code.

    One at its default stays a constant: `1 − b2` is then rounded once, and not twice.
    """
    floats = {k: v for k, v in component.arguments().items() if isinstance(v, float)}
    numbers = {k: v for k, v in floats.items() if k == "learning_rate"}
    if component.is_packaged:
        parameters = inspect.signature(component.target).parameters
        for name in (name for name in _TRACEABLE if name in floats and name in parameters):
            if floats[name] != parameters[name].default:
                numbers[name] = floats[name]
    return numbers


@dataclasses.dataclass(frozen=True)
class _Factory:
    component: Component

    def __call__(self, numbers: Mapping[str, Any], key: Any, warmup_steps: int) -> Any:
        def supply(target: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
            seeded = given.get("key") is not None or "seed" in given
            options = {} if seeded else accepted(target, key=key)
            if given.get("warmup_steps", 0) is None:
                options["warmup_steps"] = warmup_steps
            if given.get("mask") == "matrices":
                options["mask"] = matrices
            return options

        return self.component.build(supply, **numbers)
