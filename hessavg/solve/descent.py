"""One method from the start to its end, with the rule by which it stops.

When the steps stop gaining, a survey says how much is left. If that is more than the tolerance,
the descent goes on: as it was, or from a better point and in better units that the survey found.
"""

import dataclasses
import enum
import time
from collections.abc import Callable

import jax
import numpy as np

from hessavg.solve import survey
from hessavg.solve.objective import Objective
from hessavg.solve.steps import MOST_STEPS, Frame, Limits, Method
from hessavg.solve.survey import Survey

_CALL_SECONDS = 0.5  # after which the loop returns, to answer Ctrl-C and to show progress
_RECENT_STEPS = 20
_CRAWL = 1e-3  # of the loss, as the gain of the recent steps
_FIRST_CRAWL_CHECK = 200  # steps
_ROUNDING = 10  # times eps
_FAR = 1e6  # times the start, along a valley that may have no end
_LENGTHS = 4.0 ** -np.arange(12)


class Ending(enum.Enum):
    NOT_YET, TOLERANCE, ROUNDING, PLATEAU, STALL, BUDGET, INTERRUPT = range(7)


@dataclasses.dataclass
class Account:
    """The work of all descents of a call, and `(eec, least value so far)` after each step."""

    budget: float
    eec: float
    history: list[tuple[float, float]]
    on_progress: Callable[[float, float], None]

    def pay(self, eec: float) -> bool:
        """Unless that would pass the budget."""
        fits = self.eec + eec <= self.budget
        self.eec += eec * fits
        return fits

    def note(self, eec: float, value: float) -> None:
        self.history.append((eec, min(value, self.history[-1][1])))


class Descent:
    """`point` and `value` are the best so far, and `last` is the latest survey."""

    def __init__(
        self, objective: Objective, method: str, tolerance: float, seed: int, account: Account
    ) -> None:
        self.method = Method.of(method, len(objective.start), objective.rows)
        self.point, self.value = objective.start, account.history[0][1]
        self.ending = Ending.INTERRUPT
        self.last: Survey | None = None
        self._objective, self._account, self._seed = objective, account, np.uint32(seed)
        self._tolerance = self._idleness = tolerance
        self._eps, self._values = float(objective.precision.eps), [self.value]
        self._start, self._advance = self.method.compile(objective.compiled)
        self._steps_a_call, self._next_crawl_check = 1, _FIRST_CRAWL_CHECK

    def run(self, gradient: np.ndarray) -> None:
        # In these units the first step tried is as long as the start, whatever the loss's scale.
        length = max(float(np.linalg.norm(self.point)), 1) / (np.abs(gradient).max() or 1)
        ending = self._restart(np.full(len(gradient), length**0.5), gradient)
        while ending is Ending.NOT_YET:
            ending = self._judge() if self._descend() else Ending.BUDGET
        self.ending = ending

    @property
    def is_unique(self) -> bool:
        """Whether the loss curves upwards in every direction that was surveyed."""
        return self.last is not None and self.last.lowest > 1000 * self._eps

    def _restart(self, units: np.ndarray, gradient: np.ndarray) -> Ending:
        cast = self._objective.dtype.type
        self._frame = jax.device_put(Frame(cast(self.point), cast(units)))
        self._carry = self._start(cast(self.value), cast(units * gradient), self._seed)
        self._value_at_restart = self.value
        return Ending.NOT_YET

    def _descend(self) -> bool:
        """Takes steps while they gain. Returns whether the budget would pay for more."""
        account, cast = self._account, self._objective.dtype.type
        while True:
            rest = account.budget - account.eec, self._idleness, self._values[0]
            limits, started = Limits(np.int32(self._steps_a_call), *cast(rest)), time.monotonic()
            self._carry, *reached = self._advance(
                self._carry, self._frame, limits, self._seed, self._objective.inputs
            )
            point, log = jax.device_get(reached)
            speed = log.steps / (time.monotonic() - started + 1e-9)
            self._steps_a_call = int(np.clip(speed * _CALL_SECONDS, 1, MOST_STEPS))
            values, spent = (x[1 : log.steps + 1].tolist() for x in (log.values, log.eec))
            self._values += values
            self.point, self.value = point.astype(float), self._values[-1]
            for eec, value in zip(spent, values, strict=True):
                account.note(min(account.eec + eec, account.budget), value)
            account.eec = account.history[-1][0] if spent else account.eec
            account.on_progress(account.eec, self.value)
            if log.is_over_budget:
                return False
            if self._carry.state.failed or self._carry.idle >= 2:
                return True
            # Checks fall on fixed steps, so that the result does not depend on the clock.
            if len(self._values) > self._next_crawl_check:
                self._next_crawl_check *= 2
                if self._recent_gain < _CRAWL * abs(self.value):
                    return True
            until_check = self._next_crawl_check + 1 - len(self._values)
            self._steps_a_call = min(self._steps_a_call, until_check)

    @property
    def _recent_gain(self) -> float:
        return self._values[-_RECENT_STEPS:][0] - self.value

    def _judge(self) -> Ending:
        objective, point = self._objective, self.point
        if not self._account.pay(survey.price(len(point))):
            return Ending.BUDGET if self._carry.state.failed else self._resume(0)
        gradient = np.asarray(self._carry.state.grad, float) / np.asarray(self._frame.units, float)
        self.last = found = survey.survey(
            lambda v: objective.product(point, v), gradient, self._eps
        )
        if found is None:
            return Ending.STALL if self._carry.state.failed else self._resume(self._idleness / 100)

        # `depth` is what the loss would rise by if the parameters were off by their own size.
        moved = point - objective.start
        depths = found.curvatures * (point**2 + moved**2)
        depth, size, tolerance = depths.sum(), abs(self.value), self._tolerance
        goal = max(tolerance * min(size, self._values[0] - self.value), tolerance**2 * depth)
        noise = _ROUNDING * self._eps * (size + _ROUNDING * self._eps * depth)
        is_saddle = found.lowest < -1000 * self._eps
        is_flat = (depths <= self._eps * size) & (np.abs(moved) > np.abs(objective.start) / 10)
        is_plateau = (is_flat.any() and len(point) <= survey.MOST_DENSE) or (
            size > 0 and not found.curvatures.any()
        )
        if found.remaining <= goal and not is_saddle:
            return Ending.PLATEAU if is_plateau else Ending.TOLERANCE

        has_failed = bool(self._carry.state.failed)
        least_gain = noise if has_failed else max(noise, self._recent_gain * (not is_saddle))
        worth_trying = found.remaining > least_gain or is_saddle
        if worth_trying and (there := self._try_model(found, is_saddle, least_gain)) is not None:
            return self._restart(found.units, there)
        if not has_failed:
            return self._resume(self._idleness / 100)
        if found.remaining > noise and self._value_at_restart - self.value > noise:
            return self._restart(found.units, gradient)
        if self._account.eec + 1 > self._account.budget:
            return Ending.BUDGET
        has_run_off = (np.abs(moved) > _FAR * (1 + np.abs(objective.start))).any()
        if is_plateau or (is_saddle and has_run_off):
            return Ending.PLATEAU
        if found.remaining <= goal:
            return Ending.TOLERANCE
        # Terms as large as `depth` may cancel in the loss. Low precision gets no such allowance.
        noise += _ROUNDING * self._eps * (depth if self._eps < 1e-10 else (size * depth) ** 0.5)
        return Ending.ROUNDING if found.remaining <= noise else Ending.STALL

    def _resume(self, idleness: float) -> Ending:
        self._idleness = idleness
        self._carry = self._carry._replace(idle=0 * self._carry.idle)
        return Ending.NOT_YET

    def _try_model(self, found: Survey, is_saddle: bool, least_gain: float) -> np.ndarray | None:
        """Moves along Newton's step, or down from a saddle. Returns the gradient there."""
        reach = (abs(self.value) or 1) ** 0.5 * found.lowest_way
        for way in [reach, -reach] * is_saddle + [found.newton_step]:
            for length in _LENGTHS:
                if not self._account.pay(1):
                    return None
                point = (self.point + length * way).astype(self._objective.dtype).astype(float)
                value, gradient = self._objective.value_and_gradient(point)
                if -np.inf < value < self.value - least_gain and np.isfinite(gradient).all():
                    self.point, self.value = point, value
                    self._values.append(value)
                    self._account.note(self._account.eec, value)
                    return gradient
        return None
