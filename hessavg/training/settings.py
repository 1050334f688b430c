"""The settings of a run that concern the loop: its length, its marks and its schedule."""

import dataclasses
from typing import Literal

MARKS = 20  # evaluations under a budget


@dataclasses.dataclass(frozen=True)
class Ramp:
    """A factor on the step that rises from zero during `warmup`, then falls to zero by `shape`."""

    shape: Literal["linear", "cosine"] | None = None
    warmup: float | None = None

    def __bool__(self) -> bool:
        return bool(self.shape or self.warmup)


@dataclasses.dataclass(frozen=True)
class LoopSettings:
    """A `budget`, in E.E.C., and its `marks` take the place of `epochs` and `eval_every`.

    The step is multiplied by `ramp`, and by `decay_factor` at each of the `decay_milestones`.
    """

    seed: int
    epochs: int
    eval_every: int
    budget: float | None
    marks: int
    ramp: Ramp
    decay_milestones: tuple[float, ...]
    decay_factor: float
    micro_batch_size: int
    divergence_factor: float
    matmul_precision: str | None = None
    diagnostics: bool = False

    def mark_fractions(self) -> list[float]:
        """The fractions of a budget at which a run is evaluated."""
        return [number / self.marks for number in range(1, self.marks + 1)]
