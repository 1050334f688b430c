"""The loop of small fits: Newton's steps within a trust region, on the host and in float64."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import numpy as np

from hessavg.optim.trust_region import Subproblem, next_radius
from hessavg.solve import stopping
from hessavg.solve.descent import Descent, Loss
from hessavg.solve.local_model import FLAT, LocalModel
from hessavg.solve.progress import Progress
from hessavg.solve.sizes import reach_of, sizes_of

MANY_ROWS = 2**14  # beyond which a sample of a set saves more than it takes to compile
# Of the parameters' sizes. A model that leaves out part of the curvature is trusted less far.
_FIRST_RADIUS = {"newton": 0.5, "gauss_newton": 0.25}
_LONGEST = 0.75  # of a parameter's size, as the step beyond which the radius does not double
_SPAN = 10  # times its scale by curvature, beyond which a parameter's size is no guide
_FIRST_PAUSE = 40  # steps, after which a crawl is checked
_CRAWL = 1e-3  # of the loss, as the gain of one step
_TRUE_STEPS = 8  # that take the true Hessian after a check has sent the loop on
_SAMPLE_STEPS, _SAMPLE_TOLERANCE = 200, 1e-5


class SmallLoss(Loss, Protocol):
    """`sample` is the loss on some of its rows, if it has many and they can be told apart."""

    @property
    def sample(self) -> "SmallLoss | None": ...

    def value(self, w: np.ndarray) -> float: ...

    def model(self, w: np.ndarray, is_true: bool = False) -> LocalModel | None:
        """From `JᵀJ` if there are residuals, unless it is to have the true Hessian."""

    def product(self, w: np.ndarray, v: np.ndarray) -> np.ndarray: ...


class TrustRegion(Descent):
    """With many rows, it first fits a sample of them, whose curvature then guides steps on all.

    If it `trusts_sizes`, a step is measured against each parameter's size, so that none runs off
    because the loss hardly depends on it. Otherwise only the curvature counts, as in Moré's rule.
    """

    _loss: SmallLoss

    def __init__(
        self, name: str, loss: SmallLoss, tolerance: float, progress: Progress, trusts_sizes: bool
    ) -> None:
        super().__init__(loss, tolerance, progress)
        self.name, self._trusts_sizes = name, trusts_sizes
        self._guide = loss.sample if trusts_sizes else None
        self._pause, self._true_steps = _FIRST_PAUSE, 0
        self._radius, self._level, self._steepest = _FIRST_RADIUS[name], 0.0, np.zeros(len(self.w))
        self._largest = np.abs(self.w)

    def _can_start(self) -> bool:
        return super()._can_start() and bool(np.isfinite(self._evaluate(self.w)[1]).all())

    def _take_steps(self) -> bool:
        if self._guide and self._pause == _FIRST_PAUSE:
            self._fit_sample(self._guide)
        steps, self._pause, left = self._pause, 2 * self._pause, np.inf
        while (model := self._model()) and not stopping.has_settled(self._point, model, self._eps):
            least_gain = max(stopping.allowance(self._point, self._tolerance), self._rounding)
            found = self._step(self.w, self.value, model, self._loss.value, least_gain)
            # Only at the very minimum is a valley of minima told from a shallow bowl.
            if not found and model.remaining < left / 4 and _is_nearly_flat(model):
                found = self._polished(model)
            if not found:
                break
            gain, left, steps = self.value - found[1], model.remaining, steps - 1
            self.w, self.value = found
            self._note(self.value)
            self._progress.on_report()
            if steps <= 0 and gain < _CRAWL * abs(self.value):
                return False
        return True

    def _fit_sample(self, sample: SmallLoss) -> None:
        """A sample may lack the rows that matter, so its end counts only if all rows agree."""
        w, value = self.w, sample.value(self.w)
        for _ in range(_SAMPLE_STEPS):
            least_gain = _SAMPLE_TOLERANCE * min(abs(value), self.value - value)
            model = sample.model(w)
            if not (
                found := model and self._step(w, value, model, sample.value, max(least_gain, 0))
            ):
                break
            w, value = found
        if (value := self._loss.value(w)) < self.value:
            self.w, self.value = w, value
            self._note(value)
        self._radius = _FIRST_RADIUS[self.name]

    def _model(self) -> LocalModel | None:
        if self._guide and (model := self._guide.model(self.w)):
            return dataclasses.replace(model, gradient=self._evaluate(self.w)[1])
        self._true_steps -= 1
        return self._loss.model(self.w, is_true=self._true_steps >= 0)

    def _step(
        self,
        w: np.ndarray,
        value: float,
        model: LocalModel,
        value_at: Callable[[np.ndarray], float],
        least_gain: float,
    ) -> tuple[np.ndarray, float] | None:
        """The first trial that gains, with its value; None once none promises `least_gain`."""
        curvatures = np.maximum(np.abs(model.values), FLAT * model.floor)
        slopes = model.ways @ model.gradient
        slopes[model.is_flat & (np.abs(slopes) <= FLAT * self._eps * np.abs(slopes).max())] = 0
        subproblem = Subproblem(model.ways, slopes, curvatures, self._scales(w, model))
        while True:
            step, length, promised = subproblem.step(self._radius)
            trial = self._rounded(w + step)
            if not least_gain < promised < np.inf or (trial == w).all():
                return None
            reached = value_at(trial)
            agreement = (value - reached) / promised if reached > -np.inf else np.nan
            self._radius = next_radius(self._radius, length, agreement, self._room(w, step))
            if agreement > 1e-4:
                return trial, reached

    def _room(self, w: np.ndarray, step: np.ndarray) -> float:
        """How many times as long `step` could be, and stay within each parameter's reach."""
        if not self._trusts_sizes:
            return np.inf
        return float(np.min(reach_of(w, self._parameters.start, _LONGEST) / np.abs(step)))

    def _scales(self, w: np.ndarray, model: LocalModel) -> np.ndarray:
        """A parameter's size; or if less or unknown, the change that would undo the first gain."""
        self._steepest = np.maximum(self._steepest, model.curvatures)
        is_curved = self._steepest > 0
        steepest = np.where(is_curved, self._steepest, np.inf)
        self._level = self._level or float(model.gradient**2 @ (1 / steepest))
        by_curvature = np.where(is_curved, np.sqrt((self._level or 1) / steepest), np.inf)
        sizes = sizes_of(w, self._parameters.start) * self._trusts_sizes
        scales = np.where(sizes > 0, np.minimum(sizes, _SPAN * by_curvature), by_curvature)
        return np.where(scales < np.inf, scales, 1 + np.abs(w))

    def _polished(self, model: LocalModel) -> tuple[np.ndarray, float] | None:
        """Newton's step, where its gain is too small to be seen."""
        w = self._rounded(self.w + model.newton_step)
        value = self._loss.value(w)
        return (
            (w, value)
            if value <= self.value + FLAT * self._rounding and (w != self.w).any()
            else None
        )

    @property
    def _rounding(self) -> float:
        return self._eps * abs(self.value)

    @property
    def _point(self) -> stopping.Point:
        return super()._point._replace(largest=self._largest)

    def _note(self, value: float) -> None:
        self._largest = np.maximum(self._largest, np.abs(self.w))
        super()._note(value)

    def _measure(self) -> LocalModel | None:
        self._guide, self._true_steps = None, _TRUE_STEPS  # for steps after this check, if any
        return self._loss.model(self.w, is_true=True)

    def _restart(self, units: np.ndarray, gradient: np.ndarray) -> None:
        self._radius, self._steepest = _FIRST_RADIUS[self.name], np.zeros(len(self.w))

    def _product(self, v: np.ndarray) -> np.ndarray:
        return self._loss.product(self.w, v)

    def _flat_ways(self, model: LocalModel) -> list[np.ndarray]:
        return [*stopping.flat_newton_step(model, self._product), *super()._flat_ways(model)]


def sample_size(rows: int) -> int:
    return min(rows // 16, 2**13) if rows > MANY_ROWS else rows


def sample_rows(rows: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(rows, sample_size(rows), replace=False))


def _is_nearly_flat(model: LocalModel) -> bool:
    return bool(np.abs(model.values).min() <= FLAT * model.floor / model.resolution**0.5)
