"""The loss of `least_squares`, and a descent on it."""

import functools
import math
import time
from typing import Any

import jax
import numpy as np

from hessavg.optim import gauss_newton
from hessavg.optim.curvature import PyTree
from hessavg.optim.gauss_newton import Damping, GaussNewton
from hessavg.sampling import residuals as sampling
from hessavg.solve import quadratic, stopping
from hessavg.solve.descent import Descent
from hessavg.solve.failures import Failures
from hessavg.solve.inputs import Term, kept_for, trace_terms
from hessavg.solve.kernels import Kernels
from hessavg.solve.parameters import Parameters
from hessavg.solve.progress import Ending, Progress
from hessavg.solve.quadratic import Quadratic
from hessavg.solve.residuals import ResidualSet, by_row, chunk_for
from hessavg.solve.sampled import AFTER_FAILURE, Batch, Sampler, with_damping

_REPORT_SECONDS = 1.0
_LAST_EVALUATIONS = 2  # on all rows, to tell which point of a sampled descent is the best
# The loss over a window of steps as a share of that before, at which they no longer gain.
_NO_GAIN_SAMPLED, _NO_GAIN_ON_ALL = 0.95, 0.999


class Squares:
    """The sum of the terms' mean squares. Its methods take and give NumPy's float64."""

    price = 0.0  # its batches pay for themselves

    def __init__(
        self,
        settings: GaussNewton,
        parameters: Parameters,
        terms: list[Term],
        seed: int,
        progress: Progress,
        first_size: int | None,
    ) -> None:
        self.parameters, start = parameters, parameters.start.astype(parameters.dtype)
        functions = [functools.partial(_all_residuals, term) for term in terms]
        trace = trace_terms(functions, parameters, terms)  # type: ignore[arg-type]
        self.failures = Failures(bool(trace.callbacks))
        kernels: dict[Any, Any] = kept_for(trace, dict)
        chunk, most = chunk_for(len(start)), max(term.rows for term in terms)
        self._sets = []
        for number, term in enumerate(terms):
            own = kernels.setdefault(number, Kernels(quick=True, small=True))
            function = functools.partial(_on_rows, term.function)
            rows_at_once = chunk if term.rows == most else chunk // 4
            self._sets.append(ResidualSet(function, term.data, term.rows, start, rows_at_once, own))
            if not trace.callbacks:
                self._sets[-1].try_splitting()
        rows = sum(own.rows for own in self._sets)
        self.sampler = Sampler(settings, self._sets, start, seed, lambda n: progress.pay(n / rows))
        self.first_size = first_size or chunk

    def value(self, w: np.ndarray) -> float:
        """Outside the budget."""
        r = Batch(self.sampler.all_rows.parts, lambda _: None).residuals(w)
        return float(r @ r)

    def value_and_gradient(self, w: np.ndarray) -> tuple[float, np.ndarray]:
        with self.failures.tolerated():
            r, jacobian = self.sampler.all_rows.linearize(w)
            return float(r @ r), 2 * np.asarray(r @ jacobian)
        return math.inf, np.full(len(w), np.nan)

    def remarks(self) -> list[str]:
        return self.failures.remarks()


class SquaresDescent(Descent):
    """While rows are sampled, `value` is an estimate."""

    name = "gauss_newton"

    def __init__(
        self, squares: Squares, tolerance: float, progress: Progress, trusts_sizes: bool = True
    ) -> None:
        super().__init__(squares, tolerance, progress)
        self._squares, self._sampler, self._steps = squares, squares.sampler, 0
        self._state = self._sampler.first_state(squares.first_size)
        self._advance = functools.partial(self._sampler.advance, trusts_sizes=trusts_sizes)
        self._lowest = self.value, self.w  # by the estimates
        self._is_estimate, self._report_due = False, 0.0

    def best(self) -> tuple[np.ndarray, float]:
        if not self._is_estimate:
            return self.w, self.value
        self._progress.eec += _LAST_EVALUATIONS
        known = [(self._progress.history[0][1], self._squares.parameters.start)]
        known += [(self._squares.value(w), w) for w in (self.w, self._lowest[1])]
        value, w = min(known, key=lambda pair: np.nan_to_num(pair[0], nan=np.inf))
        return w, value

    def standard_errors(self) -> np.ndarray | None:
        """From the covariance `s² (JᵀJ)⁻¹`, where `s²` is the loss over the degrees of freedom."""
        model, freedom = self.model, self._sampler.all_rows.size - len(self.w)
        if model is None or not model.is_unique or freedom <= 0:
            return None
        return np.sqrt(self.value / freedom * (2 / model.values @ model.ways**2))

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
        with self._squares.failures.tolerated():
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
        crawls = not is_stuck and len(self.w) > quadratic.MOST_DENSE
        return Ending.NO_GAIN if crawls and ending is Ending.RUNNING else ending

    def _measure(self) -> Quadratic | None:
        r, jacobian = self._sampler.all_rows.linearize(self.w)
        jacobian = np.asarray(jacobian, float)
        if not np.isfinite(r @ jacobian).all():
            return None
        is_small = gauss_newton.is_small(*jacobian.shape)
        return quadratic.from_jacobian(jacobian, r, self._eps, is_small)

    def _restart(self, units: np.ndarray, gradient: np.ndarray) -> None:
        damping = Damping.first(len(self.w))._replace(strength=self._state.damping.strength)
        self._state = self._state._replace(w=self.w, damping=damping)

    def _saddle_ways(self, model: Quadratic) -> list[np.ndarray]:
        """The Gauss–Newton matrix shows none. Sampled steps would have left a saddle."""
        is_exact = self.value <= self._eps * self._progress.history[0][1]
        was_sampled = self._squares.first_size < self._sampler.largest
        if is_exact or (was_sampled and model.is_unique):
            return []
        return self._ways_from_saddle(self._difference, model, is_complete=False)


def _all_residuals(term: Term, w: jax.Array, data: PyTree) -> jax.Array:
    return by_row(term.function(w, data), term.rows)


def _on_rows(function: Any, w: jax.Array, data: PyTree, rows: jax.Array | None) -> Any:
    return function(w, data if rows is None else jax.tree.map(lambda x: x[rows], data))
