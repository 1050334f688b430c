"""Epoch-equivalent compute (E.E.C.): work in units of one gradient pass over the data."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from hessavg.optim.cost import GRADIENTS_PER_PRODUCT, HessianCost, work
from hessavg.sampling.rules import Sampling

_WARMUP_SHARE = 0.05  # of a budget
_MOST_STAGES = 1000  # into which a plan divides a run


def first_step_eec(sampling: Sampling, hessian: HessianCost, rows: int, parameters: int) -> float:
    """The first gradient and a Hessian update, without the trials of a line search."""
    size = sampling.first_size(rows)
    hessian_rows = sampling.hessian_rows(size, rows, hessian, parameters)
    return work(size, hessian.products_for(parameters), hessian_rows) / rows


def default_warmup_steps(
    sampling: Sampling, hessian: HessianCost, rows: int, parameters: int, budget: float | None
) -> int:
    """The first epoch; under a budget, no more steps than a twentieth of it pays Hessians for."""
    size = sampling.first_size(rows)
    epoch = -(-rows // size)
    if budget is None:
        return epoch
    products = max(hessian.products_for(parameters), 1)
    update = work(0, products, sampling.hessian_rows(size, rows, hessian, parameters))
    return min(epoch, int(_WARMUP_SHARE * budget * rows / update))


def paper_eec(epochs: int, rank: int, update_every: int) -> float:
    """The paper's closed form, in which the first epoch has both kinds of Hessian update."""
    hessian = GRADIENTS_PER_PRODUCT * rank
    return epochs + hessian * epochs / update_every + hessian


class Stage(NamedTuple):
    """Epochs with one batch `size`: their `steps`, of which `updates` take a Hessian sample."""

    epochs: int
    size: int
    steps: int
    updates: int


def planned_stages(
    sampling: Sampling, hessian: HessianCost, rows: int, epochs: int
) -> Iterator[Stage]:
    """As a schedule has them. A test, which may grow the batch at any step, is left out."""
    turns = (math.ceil(round(turn * epochs, 9)) for turn in sampling.turns() or ())
    starts = sorted({*range(0, epochs, -(-epochs // _MOST_STAGES)), *turns, epochs})
    warmup, step, size = hessian.warmup_steps, 0, sampling.first_size(rows)
    for start, stop in itertools.pairwise(starts):
        size = sampling.scheduled_size(start, epochs, size, rows)
        steps_an_epoch = -(-rows // size)
        end = step + (stop - start) * steps_an_epoch
        warmup = steps_an_epoch if warmup is None else warmup
        warm = min(max(warmup, step), end)
        updates = warm - step + len(range(warm + -warm % hessian.every, end, hessian.every))
        yield Stage(stop - start, size, end - step, updates)
        step = end


def planned_eec(
    sampling: Sampling, hessian: HessianCost, rows: int, epochs: int, parameters: int
) -> float:
    """What a run will count, apart from the effects of a test or a line search."""
    total = 0
    for stage in planned_stages(sampling, hessian, rows, epochs):
        products = stage.updates * hessian.products_for(parameters)
        hessian_rows = sampling.hessian_rows(stage.size, rows, hessian, parameters)
        total += work(stage.epochs * rows, products, hessian_rows)
    return total / rows
