"""One method from the start to its end: it takes steps until they stop gaining, and is checked."""

import abc
import functools
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from hessavg.solve import quadratic, stopping
from hessavg.solve.parameters import Parameters
from hessavg.solve.progress import Ending, Progress
from hessavg.solve.quadratic import Quadratic
from hessavg.solve.sizes import difference_length

_LENGTHS = 4.0 ** -np.arange(12)


class Loss(Protocol):
    """The loss on all rows, in NumPy's float64. It is infinite where it cannot be had."""

    parameters: Parameters
    price: float  # of one call, in E.E.C.

    def value_and_gradient(self, w: np.ndarray) -> tuple[float, np.ndarray]: ...


class Descent(abc.ABC):
    """`w` and `value` are the best so far, and `model` is that of the latest check."""

    name: str

    def __init__(self, loss: Loss, tolerance: float, progress: Progress) -> None:
        self.w, self.value = loss.parameters.start, progress.history[0][1]
        self.model: Quadratic | None = None
        self.ending = Ending.RUNNING
        self._loss, self._tolerance, self._progress = loss, tolerance, progress
        self._eps = float(loss.parameters.precision.eps)
        self._value_at_check = self._value_at_restart = self.value

    def run(self) -> None:
        while self.ending is Ending.RUNNING:
            is_stuck = self._take_steps()
            if self.ending is Ending.RUNNING:
                self.ending = self._check(is_stuck)
            self._value_at_check = self.value

    def best(self) -> tuple[np.ndarray, float]:
        return self.w, self.value

    @abc.abstractmethod
    def _take_steps(self) -> bool:
        """While they gain. Returns whether the method can go no further by itself."""

    @abc.abstractmethod
    def _measure(self) -> Quadratic | None:
        """The model at `w`, if it is finite."""

    @abc.abstractmethod
    def _restart(self, units: np.ndarray, gradient: np.ndarray) -> None:
        """From `w`, without what the method has learned."""

    @abc.abstractmethod
    def _saddle_ways(self, model: Quadratic) -> list[np.ndarray]:
        """Steps along a negative curvature, if there is any."""

    def _check(self, is_stuck: bool) -> Ending:
        self.model = model = self._measure()
        if model is None:
            has_gained = self.value < self._value_at_check
            return Ending.RUNNING if has_gained and not is_stuck else Ending.STALL
        point, tolerance = self._point, self._tolerance
        noise = functools.cache(lambda: stopping.noise_of(point, model, self._evaluate, self._eps))

        tests = stopping.has_little_left, stopping.has_settled
        if any(test(point, model, tolerance) for test in tests):
            ending = Ending.TOLERANCE
        elif self._finds_more(model, noise(), is_stuck):
            return Ending.RUNNING
        elif model.remaining <= noise():
            ending = Ending.ROUNDING
        elif stopping.has_wrong_gradient(point, model, self._evaluate, self._eps):
            return Ending.STALL
        else:
            ending = Ending.STALL

        def gains_along(ways: list[np.ndarray], lengths: Iterable[float]) -> bool:
            if not ways:
                return False
            least_gain = max(stopping.allowance(point, tolerance), noise())
            return self._moves_along(ways, lengths, least_gain, model)

        if gains_along([*self._saddle_ways(model), *stopping.flat_ways(point, model)], _LENGTHS):
            return Ending.RUNNING
        if not stopping.is_on_plateau(point, model, self._evaluate, self._eps):
            return ending
        is_off = gains_along(stopping.ways_off_plateau(point, model, self._eps), [1.0])
        return Ending.RUNNING if is_off else Ending.PLATEAU

    def _finds_more(self, model: Quadratic, noise: float, is_stuck: bool) -> bool:
        """Whether there is a way on: by Newton's step, as before, or in the model's units."""
        if model.remaining <= noise:  # a gain of the promised size would still be no accident
            least_gain = max(model.remaining / 2, 4 * self._eps * abs(self.value))
            return self._moves_along([model.newton_step], [1.0], least_gain, model)
        goes_on = not is_stuck and self._value_at_check - self.value > noise
        least_gain = max(noise, self._recent_gain()) if goes_on else noise
        is_worth_trying = model.remaining > least_gain
        if is_worth_trying and self._moves_along([model.newton_step], _LENGTHS, least_gain, model):
            return True
        if not goes_on and self._value_at_restart - self.value > noise:
            self._value_at_restart = self.value
            self._restart(model.units, model.gradient)
            return True
        return goes_on

    def _moves_along(
        self, ways: list[np.ndarray], lengths: Iterable[float], least_gain: float, model: Quadratic
    ) -> bool:
        """Goes to the first of these steps that gains enough, and restarts there."""
        for step in (length * way for way in ways for length in lengths):
            w = (self.w + step).astype(self._loss.parameters.dtype).astype(float)
            value, gradient = self._evaluate(w)
            if -np.inf < value < self.value - least_gain and np.isfinite(gradient).all():
                self.w, self.value, self._value_at_restart = w, value, value
                self._note(value)
                self._restart(model.units, gradient)
                return True
        return False

    @property
    def _point(self) -> stopping.Point:
        start, first_value = self._loss.parameters.start, self._progress.history[0][1]
        return stopping.Point(self.w, self.value, start, first_value)

    def _recent_gain(self, steps: int = 20) -> float:
        return self._progress.history[-steps:][0][1] - self._progress.history[-1][1]

    def _note(self, value: float) -> None:
        """The history has the least value of all descents of the call."""
        self._progress.note(min(value, self._progress.history[-1][1]))

    def _evaluate(self, w: np.ndarray) -> tuple[float, np.ndarray]:
        self._progress.pay(self._loss.price)
        return self._loss.value_and_gradient(w)

    def _difference(self, v: np.ndarray) -> np.ndarray:
        """The Hessian's product with `v`, by central differences of gradients."""
        length = difference_length(self.w, v, self._loss.parameters.start, self._eps)
        ahead, behind = (self._evaluate(self.w + sign * length * v)[1] for sign in (1, -1))
        return (ahead - behind) / (2 * length)

    def _ways_from_saddle(
        self, product: quadratic.Product, model: Quadratic, is_complete: bool
    ) -> list[np.ndarray]:
        """`is_complete` says that the model has the whole Hessian.

        Balanced units show a negative curvature best. But they magnify a parameter that has almost
        none, until a step leaves the model's range. So the parameters' sizes are tried as well.
        """
        if is_complete:
            found = (model.values[0], model.ways[0]) if model.is_saddle else None
        else:
            found = quadratic.most_negative(product, model.units, self._eps)
        if found is None:
            return []
        point = self._point
        plain = quadratic.most_negative(product, np.where(point.sizes, point.sizes, 1), self._eps)
        return [way for own in (plain, found) if own for way in stopping.both_ways(point, *own)]
