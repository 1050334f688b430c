"""What all methods of this package have in common, so that their users need know none by name.

A method is made of up to three parts. A *curvature* (diagonal, dense or low rank) averages Hessian
samples, and solves with that average. *Secants* correct it with the latest steps. A *search* picks
the length of the step. The first is described here, and the others in `quasi_newton`.
"""

from typing import Protocol, runtime_checkable

import jax
import optax

from hessavg.optim.averaging import Counters
from hessavg.optim.cost import HessianCost
from hessavg.optim.products import PyTree


@runtime_checkable
class Curvature(Protocol):
    """The state of a `scale_by_*` transformation."""

    @property
    def counters(self) -> Counters: ...

    def solve(self, vector: PyTree) -> PyTree:
        """`H̃⁻¹ vector`, for a positive definite `H̃`."""

    def eigenvalues(self) -> jax.Array:
        """Of the average, without any damping."""

    def beside(self, hessian: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The average, and the same quantity of this dense Hessian."""


class Declared(optax.GradientTransformationExtraArgs):
    """An Optax transformation that says what it will cost, and how it is called.

    If it `searches_line`, its `update` takes `value`, `grad`, `value_fn` and `hessian_fn`.
    """

    cost: HessianCost
    searches_line: bool


def declare(
    tx: optax.GradientTransformationExtraArgs, cost: HessianCost, searches_line: bool = False
) -> Declared:
    declared = Declared(tx.init, tx.update)
    declared.cost, declared.searches_line = cost, searches_line
    return declared
