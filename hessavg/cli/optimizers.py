"""From a checked `optimizer` group to the optimizer that the training loop takes."""

import dataclasses
import json
from collections.abc import Callable, Mapping
from typing import Any

import optax

from hessavg.cli.schema import Harness
from hessavg.cli.targets import accepted, build, target_of
from hessavg.errors import InputError
from hessavg.sampling.cost import HessianCost
from hessavg.training.optimizer import Optimizer

Group = Mapping[str, Any]


def build_optimizer(group: Group) -> Optimizer:
    """Groups that differ only in `step_size` give equal optimizers, which share compiled code."""
    factory = _Factory(json.dumps(_with_step_size(group, 1.0)))
    try:
        tx = factory(step_size(group), 0, 0)  # a seed, as making a key would take a device
    except (ValueError, TypeError) as error:
        raise InputError(f"optimizer={group['name']}: {error}") from error
    if not isinstance(tx, optax.GradientTransformation):
        raise InputError(f"{group['_target_']} must return an Optax GradientTransformation.")
    harness = Harness(**group.get("harness", {}))
    return Optimizer(factory, tuple(harness.extra_args), _cost(group, harness))


def step_size(group: Group) -> float:
    """The group's `learning_rate` if that is a number; otherwise it goes unused."""
    return group["learning_rate"] if _has_step_size(group) else 1.0


def _has_step_size(group: Group) -> bool:
    return isinstance(group.get("learning_rate"), float)


def _with_step_size(group: Group, value: Any) -> Group:
    return {**group, "learning_rate": value} if _has_step_size(group) else group


def _cost(group: Group, harness: Harness) -> HessianCost:
    if not group["_target_"].startswith("hessavg."):
        return HessianCost(harness.hessian_products, harness.hessian_every)
    rank = (accepted(target_of(group, "optimizer"), rank=1) | dict(group)).get("rank")
    products = rank if isinstance(rank, int) else None
    return HessianCost(products, group.get("update_every", 1), group.get("warmup_steps", 0))


@dataclasses.dataclass(frozen=True)
class _Factory:
    group: str  # JSON, which can be hashed

    def __call__(self, learning_rate: Any, key: Any, first_epoch_steps: int) -> Any:
        def supply(target: Callable[..., Any], given: Group) -> dict[str, Any]:
            seeded = given.get("key") is not None or "seed" in given
            options = {} if seeded else accepted(target, key=key)
            if given.get("warmup_steps", 0) is None:
                options["warmup_steps"] = first_epoch_steps
            return options

        return build(_with_step_size(json.loads(self.group), learning_rate), "optimizer", supply)
