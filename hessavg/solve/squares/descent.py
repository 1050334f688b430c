"""A descent by sampled Gauss–Newton steps, for many parameters."""

import time

import numpy as np

from hessavg.optim import gauss_newton
from hessavg.optim.gauss_newton import Damping, GaussNewton
from hessavg.sampling import residuals as sampling
from hessavg.solve import stopping
from hessavg.solve.descent import Descent
from hessavg.solve.local_model import LocalModel
from hessavg.solve.progress import Ending, Progress
from hessavg.solve.squares.loss import Squares
from hessavg.solve.squares.residuals import chunk_for
from hessavg.solve.squares.sampled import AFTER_FAILURE, Sampler, with_damping

_REPORT_SECONDS = 1.0
_LAST_EVALUATIONS = 2  # on all rows, to tell which point of a sampled descent is the best
# The loss over a window of steps as a share of that before, at which they no longer gain.
_NO_GAIN_SAMPLED, _NO_GAIN_ON_ALL = 0.95, 0.999


class SquaresDescent(Descent):
    """While rows are sampled, `value` is an estimate."""

    name = "gauss_newton"
    _loss: Squares

    def __init__(
        self,
        squares: Squares,
        tolerance: float,
        progress: Progress,
        seed: int,
        settings: GaussNewton,
        first_size: int | None,
    ) -> None:
        super().__init__(squares, tolerance, progress)
        start = self.w.astype(squares.parameters.dtype)
        self._sampler = Sampler(settings, squares.sets, start, seed, squares.pay, squares.mend)
        self._steps, self._advance = 0, self._sampler.advance
        self._state = self._sampler.first_state(first_size or chunk_for(len(start)))
        self._was_sampled = not self._sampler.takes_all_rows(self._state)
        self._lowest = self.value, self.w  # by the estimates
        self._is_estimate, self._report_due = False, 0.0

    def best(self) -> tuple[np.ndarray, float]:
        if not self._is_estimate:
            return self.w, self.value
        known = [(self._progress.history[0][1], self._loss.parameters.start)]
        known += [(self._loss.value(w), w) for w in (self.w, self._lowest[1])]
        value, w = min(known, key=lambda pair: np.nan_to_num(pair[0], nan=np.inf))
        return w, value

    def _take_steps(self) -> bool:
        while not self._sampler.takes_all_rows(self._state):
            self._take_sampled_step()
            is_largest = self._state.size == self._sampler.largest
            has_no_gain = sampling.recent_fall(self._state.losses) > _NO_GAIN_SAMPLED
            if (is_largest and has_no_gain) or self._lowest[0] == 0:
                self.ending = Ending.NO_GAIN
                return True
        while True:
            step = self._step_on_all_rows()
            if step is None or not step.after < step.before:
                return True
            self._note(self.value)
            self._progress.on_report()
            if sampling.recent_fall(self._state.losses) > _NO_GAIN_ON_ALL:
                self._state = self._state._replace(losses=sampling.no_losses())
                return False

    def _take_sampled_step(self) -> None:
        progress = self._progress
        progress.reserve = _LAST_EVALUATIONS
        self._state, step = self._advance(self._state, self._steps, 4 * self._eps)
        if step.before < self._lowest[0]:
            self._lowest = step.before, self._state.previous
        self.w, self.value, self._is_estimate = step.w, step.before, True
        self._steps += 1
        progress.note(step.before)
        if time.monotonic() >= self._report_due:
            progress.on_report()
            self._report_due = time.monotonic() + _REPORT_SECONDS

    def _step_on_all_rows(self) -> gauss_newton.Step | None:
        """None if the function has refused a point."""
        point = self._point
        gained = stopping.allowance(point, self._tolerance) / (point.value or 1)
        least_gain = max(gained, 4 * self._eps)
        with self._loss.failures.tolerated():
            self._state, step = self._advance(self._state, self._steps, least_gain)
            if self._is_estimate:
                self._progress.history[-1] = self._progress.history[-1][0], step.before
            self.w, self.value, self._is_estimate = step.w, step.after, False
            self._steps, self._progress.reserve = self._steps + 1, 0
            return step
        self._state = with_damping(self._state, AFTER_FAILURE)
        return None

    def _check(self, is_stuck: bool) -> Ending:
        """A network that only crawls is not worth the steps to its exact minimum."""
        if self._steps == 1 and not np.isfinite(self._evaluate(self.w)[1]).all():
            return Ending.NOT_FINITE
        ending = super()._check(is_stuck)
        return Ending.NO_GAIN if not is_stuck and ending is Ending.RUNNING else ending

    def _measure(self) -> LocalModel | None:
        self._sampler.all_rows.forget()  # frees its memory
        return self._loss.model(self.w)

    def _restart(self, units: np.ndarray, gradient: np.ndarray) -> None:
        damping = Damping.first(len(self.w))._replace(strength=self._state.damping.strength)
        self._state = self._state._replace(w=self.w, damping=damping)

    def _saddle_ways(self, model: LocalModel) -> list[np.ndarray]:
        """The Gauss–Newton matrix shows none. Sampled steps would have left a saddle."""
        is_exact = self.value <= self._eps * self._progress.history[0][1]
        if is_exact or (self._was_sampled and model.is_unique):
            return []
        return super()._saddle_ways(model)

    def _shows_saddles(self, model: LocalModel) -> bool:
        return False
