"""Epoch-equivalent compute (E.E.C.): work in units of one gradient pass over the data."""

import dataclasses
from typing import NamedTuple

from hessavg.sampling.rules import Sampling

GRADIENTS_PER_PRODUCT = 2

_WARMUP_SHARE = 0.05  # of a budget
_LEAST_HESSIAN_ROWS = 32


class HessianCost(NamedTuple):
    """The products of an optimizer's Hessian update, and the steps that have one."""

    products: int | None = 0  # None: one for each parameter
    every: int = 1
    warmup_steps: int | None = 0  # None: the first epoch
    is_capped: bool = False  # at one product for each parameter

    def products_for(self, parameters: int) -> int:
        if self.products is None:
            return parameters
        return min(self.products, parameters) if self.is_capped else self.products

    def hessian_rows(self, sampling: Sampling, size: int, rows: int, parameters: int) -> int:
        """The rows of a Hessian batch beside a gradient batch of `size`, out of `rows`."""
        if sampling.hessian_batch_size == "auto":
            balanced = self.balanced_rows(min(size, rows), parameters)
            sampling = dataclasses.replace(sampling, hessian_batch_size=balanced)
        return sampling.hessian_rows(size, rows)

    def balanced_rows(self, size: int, parameters: int) -> int:
        """The Hessian rows at which products cost a fifth of the gradients on `size` rows."""
        price = GRADIENTS_PER_PRODUCT * max(self.products_for(parameters), 1)
        return max(_LEAST_HESSIAN_ROWS, size * self.every // (5 * price))


def work(gradient_rows: int, products: int, hessian_rows: int) -> int:
    """Work in gradient rows. Divided by the number of training rows, it is E.E.C."""
    return gradient_rows + GRADIENTS_PER_PRODUCT * products * hessian_rows


def first_step_eec(sampling: Sampling, hessian: HessianCost, rows: int, parameters: int) -> float:
    """The first gradient and a Hessian update, without the trials of a line search."""
    size = min(sampling.batch_size, sampling.limit(rows))
    hessian_rows = hessian.hessian_rows(sampling, size, rows, parameters)
    return work(size, hessian.products_for(parameters), hessian_rows) / rows


def default_warmup_steps(
    sampling: Sampling, hessian: HessianCost, rows: int, parameters: int, budget: float | None
) -> int:
    """The first epoch; under a budget, no more steps than a twentieth of it pays Hessians for."""
    size = min(sampling.batch_size, sampling.limit(rows))
    epoch = -(-rows // size)
    if budget is None:
        return epoch
    products = max(hessian.products_for(parameters), 1)
    update = work(0, products, hessian.hessian_rows(sampling, size, rows, parameters))
    return min(epoch, int(_WARMUP_SHARE * budget * rows / update))


def paper_eec(epochs: int, rank: int, update_every: int) -> float:
    """The paper's closed form, in which the first epoch has both kinds of Hessian update."""
    hessian = GRADIENTS_PER_PRODUCT * rank
    return epochs + hessian * epochs / update_every + hessian


def planned_eec(
    sampling: Sampling, hessian: HessianCost, rows: int, epochs: int, parameters: int
) -> float:
    """What a run will count, apart from the effects of a norm test or a line search."""
    products = hessian.products_for(parameters)
    warmup, total, step = hessian.warmup_steps, 0, 0
    for epoch in range(epochs):
        size = min(sampling.size_at(epoch, epochs, sampling.batch_size), sampling.limit(rows))
        end = step + -(-rows // size)
        warmup = end if warmup is None else warmup
        warm = min(max(warmup, step), end)
        updates = warm - step + len(range(warm + -warm % hessian.every, end, hessian.every))
        total += work(
            rows, products * updates, hessian.hessian_rows(sampling, size, rows, parameters)
        )
        step = end
    return total / rows
