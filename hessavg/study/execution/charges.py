"""What an optimizer from outside this package pays: what its file declares, or what it computes."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hessavg.config.spec import RunSpec
from hessavg.optim.averaging import Counters
from hessavg.optim.cost import GRADIENTS_PER_PRODUCT, HessianCost
from hessavg.optim.counting import count_derivatives
from hessavg.optim.products import ValueFn
from hessavg.problems.base import Problem
from hessavg.problems.inspection import shapes_of
from hessavg.training.optimizer import Charge, Optimizer, counts_trials, find


def charged(
    optimizer: Optimizer, spec: RunSpec, problem: Problem, numbers: Sequence[str]
) -> Optimizer:
    """The optimizer with its `charge`. Our own methods count their work in their state."""
    component, harness = spec.optimizer, spec.harness
    if component.target_path.startswith("hessavg.") and not component.own_targets():
        return optimizer
    declared = None
    if "hessian_products" in harness.model_fields_set:
        declared = HessianCost(harness.hessian_products, harness.hessian_every)
    charge = _charge(optimizer, problem, tuple(sorted(numbers)), declared)
    cost = optimizer.cost
    if cost.products == 0 and charge.is_derived:
        cost = HessianCost(-(-charge.hessian_passes // GRADIENTS_PER_PRODUCT), charge.every)
    return dataclasses.replace(optimizer, charge=charge, cost=cost)


def uncounted_note(name: str) -> str:
    return (
        f"The derivatives that {name} takes of value_fn cannot be counted, as when they are under "
        "a condition or in a while loop. Its E.E.C. is therefore too low, and it gets no value or "
        "verdict at equal cost. Declare them in its file, as harness.hessian_products and "
        "harness.hessian_every."
    )


def forget() -> None:
    _charge.cache_clear()


@functools.lru_cache(maxsize=64)
def _charge(
    optimizer: Optimizer, problem: Problem, numbers: tuple[str, ...], declared: HessianCost | None
) -> Charge:
    states = []

    def step(losses: Sequence[ValueFn], *arguments: Any) -> None:
        _, state = optimizer.trial_step(losses, *arguments)
        states.append(state)

    params, raw_key = shapes_of(problem)
    arguments = params, params, dict.fromkeys(numbers, np.float64(0)), raw_key
    try:
        on_gradient_batch, on_hessian_batch = count_derivatives(step, 2, *arguments)
    except (TypeError, ValueError):  # the run says what the optimizer lacks
        return Charge(is_known=False) if declared is None else _as_declared(declared)
    if counts_trials(states[0]):
        on_gradient_batch = on_gradient_batch._replace(gradients=0)
    takes_any = bool(on_gradient_batch.passes or on_hessian_batch.passes)

    if declared is not None:
        counters = find(states[0], Counters)
        if counters and not (takes_any or any(own.has_estimator for own in counters)):
            return Charge()  # it only wraps our own methods
        return _as_declared(declared)._replace(is_derived=bool(counters))
    if math.isinf(on_gradient_batch.passes + on_hessian_batch.passes):
        return Charge(is_known=False, is_derived=True)
    return Charge(
        hessian_passes=int(on_hessian_batch.passes),
        gradient_passes=int(on_gradient_batch.passes),
        is_derived=takes_any,
    )


def _as_declared(cost: HessianCost) -> Charge:
    return Charge(GRADIENTS_PER_PRODUCT * cost.products, cost.every, covers_estimator=True)
