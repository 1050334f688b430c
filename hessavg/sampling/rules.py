"""The rules for the size of the gradient batch."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveInt

Fraction = Annotated[float, Field(gt=0, le=1)]


def milestones_passed(milestones: Sequence[float], done: float, length: float) -> int:
    """How many of the `milestones`, fractions of a run of `length`, lie behind at `done`."""
    return sum(round(done, 9) >= round(milestone * length, 9) for milestone in milestones)


@dataclasses.dataclass(frozen=True)
class Sampling:
    """A fixed gradient batch, and the Hessian batch that every rule has.

    A `hessian_batch_size` of None means the size of the gradient batch. With "auto", the
    optimizer's `HessianCost` sets it.
    """

    batch_size: PositiveInt = 32
    hessian_batch: Literal["random", "cyclic", "shared"] = "random"
    hessian_batch_size: PositiveInt | Literal["auto"] | None = 32

    def limit(self, largest: int) -> int:
        """The size beyond which the batch does not grow, where the problem allows `largest`."""
        return min(self.batch_size, largest)

    def size_at(self, done: float, length: float, current: int) -> int:
        """The size when `done` of a run's `length` lies behind, before the limit is applied."""
        return current

    def turns(self) -> tuple[float, ...]:
        """The fractions of the run at which `size_at` changes."""
        return ()

    def hessian_rows(self, size: int, rows: int) -> int:
        """The rows of a Hessian batch beside a gradient batch of `size`, out of `rows`."""
        assert self.hessian_batch_size != "auto"
        wanted = min(self.hessian_batch_size or size, rows)
        return min(wanted, size) if self.hessian_batch == "shared" else wanted


@dataclasses.dataclass(frozen=True)
class _Growing(Sampling):
    max_batch_size: PositiveInt | None = None

    def limit(self, largest: int) -> int:
        return min(self.max_batch_size or largest, largest)


@dataclasses.dataclass(frozen=True)
class Geometric(_Growing):
    """Multiplies the size by `factor` at each of the `milestones`, fractions of the run."""

    factor: Annotated[float, Field(ge=1)] = 4.0
    milestones: tuple[Fraction, ...] = (0.2, 0.4, 0.6, 0.8)

    def size_at(self, done: float, length: float, current: int) -> int:
        passed = milestones_passed(self.milestones, done, length)
        return round(self.batch_size * self.factor**passed)

    def turns(self) -> tuple[float, ...]:
        return self.milestones


@dataclasses.dataclass(frozen=True)
class NormTest(_Growing):
    """Grows the batch when the gradient's error exceeds `θₖ² ‖g‖² + ιₖ`.

    At step `k`, `θₖ = theta / (k+1)^theta_power` and `ιₖ = iota · iota_decay^k / (k+1)^iota_power`.
    The norm is Euclidean, or that of the optimizer's `H̃⁻¹`.
    """

    theta: NonNegativeFloat = 0.5
    theta_power: NonNegativeFloat = 0.0
    iota: NonNegativeFloat = 0.0
    iota_decay: Fraction = 1.0
    iota_power: NonNegativeFloat = 0.0
    norm: Literal["euclidean", "inverse_hessian"] = "euclidean"

    def tolerances(self, step: Any) -> tuple[Any, Any]:
        """`(θₖ, ιₖ)` for `k = step`, a float or an array."""
        return (
            self.theta / (step + 1) ** self.theta_power,
            self.iota * self.iota_decay**step / (step + 1) ** self.iota_power,
        )

    def round_up(self, required: int) -> int:
        """The first size in `batch_size · 2ⁿ` that suffices, which keeps compilations few."""
        return self.batch_size * 2 ** max(0, math.ceil(math.log2(required / self.batch_size)))
