"""What all methods of this package have in common, so that their users need know none by name.

A method is made of up to three parts. A *curvature* (diagonal, dense or low rank) averages Hessian
samples, and solves with that average. *Secants* correct it with the latest steps. A *search* picks
the length of the step. The first is described here, and the others in `linesearch`.
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import optax

from hessavg.optim.averaging import Counters
from hessavg.optim.curvature import PyTree


@runtime_checkable
class Curvature(Protocol):
    """The state of a `scale_by_*` transformation."""

    @property
    def counters(self) -> Counters: ...

    def solve(self, vector: PyTree) -> PyTree:
        """`H̃⁻¹ vector`, for a positive definite `H̃`."""


class Declaration(NamedTuple):
    """What a method will cost, and how it is called.

    Attributes:
        products: The Hessian products of an update, or None for one for each parameter.
        every: The steps between updates, after `warmup_steps` that all have one.
        is_capped: Whether an update never takes more products than there are parameters.
        searches_line: Whether `update` takes `value`, `grad`, `value_fn` and `hessian_fn`.
    """

    products: Any = 0
    every: Any = 1
    warmup_steps: Any = 0
    is_capped: bool = False
    searches_line: bool = False


class Declared(optax.GradientTransformationExtraArgs):
    """An Optax transformation that carries its `declaration`."""

    declaration: Declaration


def declare(tx: optax.GradientTransformationExtraArgs, declaration: Declaration) -> Declared:
    declared = Declared(tx.init, tx.update)
    declared.declaration = declaration
    return declared
