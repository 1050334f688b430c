"""What `minimize` and `least_squares` share: the limits, the precision, and the result."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import jax
import numpy as np

from hessavg.optim import checks
from hessavg.solve.descent import Descent
from hessavg.solve.failures import Failures
from hessavg.solve.inputs import Term, check_inputs, read_inputs
from hessavg.solve.local_model import MOST_DENSE
from hessavg.solve.parameters import Parameters
from hessavg.solve.precision import TooCoarseError, Widening
from hessavg.solve.progress import Ending, Progress, StopError, showing
from hessavg.solve.result import Result, history_of, verdict

Callback = Callable[[Result], Any]


class Fit(Protocol):
    """The part of a call that knows its kind of loss."""

    failures: Failures

    def first_value(self) -> float:
        """At the start."""

    def descents(self, tolerance: float) -> Iterator[Descent]:
        """Each starts anew, and is needed only if those before have left a doubt."""

    def where_not_finite(self, w: np.ndarray) -> str: ...

    def remarks(self) -> list[str]: ...

    def completed(self, result: Result, w: np.ndarray) -> Result: ...


class Driver:
    """One call of the function `name`. Its clock starts here, before anything is compiled."""

    def __init__(
        self,
        name: str,
        budget: Any,
        seconds: Any,
        tolerance: Any,
        seed: Any,
        callback: Callback | None,
        shows_progress: bool,
    ) -> None:
        if not (budget is None or (isinstance(budget, numbers.Real) and float(budget) >= 1)):
            raise ValueError(
                f"budget must be at least 1, the cost of one gradient; got {budget!r}."
            )
        if seconds is not None:
            checks.check_positive("seconds", seconds)
        if tolerance is not None:
            checks.check_decay("tolerance", tolerance)
        checks.check_count("seed", seed, least=0)
        if not (callback is None or callable(callback)):
            raise ValueError(f"callback must be a function of the result; got {callback!r}.")
        self.progress, self.seed = (
            Progress(None if budget is None else float(budget), seconds),
            int(seed) % 2**32,
        )
        self._name, self._tolerance = name, tolerance
        self._callback, self._shows_progress = callback, shows_progress

    def solve(
        self, fit_of: Callable[[Parameters, list[Term]], Fit], *given: Any, may_widen: bool = True
    ) -> Result:
        """In JAX's precision; or in float64 if float32 cannot hold the data, or tell a minimum.

        `given` are the name of the user's function, that function, the start and the data.
        """
        name, function, start, data = given
        check_inputs(start, data)
        wide = Widening(name, function, start, data)
        reason = None if jax.dtypes.canonicalize_dtype(float) == np.float64 else wide.damage
        if reason and wide.fault:
            raise ValueError(f"{reason}, and {name} cannot run in float64: {wide.fault}.")
        if not reason:
            parameters, terms = read_inputs(*given)
            for sentence in _on_integers(parameters):
                checks.warn_caller(sentence)
            is_coarse = (
                parameters.precision.dtype == np.float32 and len(parameters.start) <= MOST_DENSE
            )
            try:
                return self._attempt(
                    fit_of(parameters, terms), parameters, wide if is_coarse and may_widen else None
                )
            except TooCoarseError:
                reason = "float32 could not tell a minimum"
        with wide.float64():
            parameters, terms = read_inputs(name, function, start, data, widens=True)
            remark = f"It was computed in float64, since {reason}."
            return self._attempt(fit_of(parameters, terms), parameters, None, remark)

    def _attempt(
        self, fit: Fit, parameters: Parameters, wide: Widening | None, *remarks: str
    ) -> Result:
        """With `wide`, a doubt that may be one of rounding ends the attempt if float64 works."""
        progress, usual = self.progress, max(1e-12, 8 * float(parameters.precision.eps))
        self._descents: list[Descent] = []
        self._parameters, self._usual = parameters, usual
        self._remarks = lambda: [*_on_integers(parameters), *fit.remarks(), *remarks]
        self._doubt: str | None = None

        def after_check(descent: Descent) -> None:
            if wide and self._is_in_doubt(descent):
                if not wide.fault:
                    raise TooCoarseError
                self._doubt = wide.fault

        with showing(self._name, progress, self._shows_progress) as show, np.errstate(all="ignore"):
            with progress.beyond_limits():
                progress.history = [(progress.eec + 1, fit.first_value())]
            fit.failures.is_tolerant, progress.on_report = True, lambda: self._report(show)
            try:
                ending = self._descend(
                    fit, usual if self._tolerance is None else self._tolerance, after_check
                )
            except StopError as stop:
                ending = stop.ending
            except KeyboardInterrupt:
                if not self._descents:
                    raise
                ending = Ending.INTERRUPT
            finally:
                progress.on_report = lambda: None  # or a cycle would keep the user's data alive
            w, value = self._best.best()
            with progress.beyond_limits():
                where = [fit.where_not_finite(w)] if ending is Ending.NOT_FINITE else []
            advice = [
                f"That is in {own}. Look for NaN in the data, or start elsewhere." for own in where
            ]
            result = self._result(ending, w, value, advice)
            with progress.beyond_limits():
                return fit.completed(result, w) if result.converged else result

    def _descend(
        self, fit: Fit, tolerance: float, after_check: Callable[[Descent], None]
    ) -> Ending:
        for descent in fit.descents(tolerance):
            self._descents.append(descent)
            if not descent.is_finite():
                descent.ending = Ending.NOT_FINITE
                after_check(descent)
                break
            descent.run(after_check)
            if descent.ending.is_converged and descent.model and descent.model.is_unique:
                break
        return self._best.ending

    def _is_in_doubt(self, descent: Descent) -> bool:
        """Whether more digits might change the outcome of this check."""
        ending, model, eps = descent.ending, descent.model, float(self._parameters.precision.eps)
        if model is None or not (ending.is_converged or ending is Ending.RUNNING):
            return True
        if ending is Ending.RUNNING:
            return bool(model.is_flat.any())
        # A fit to the last digits of its data leaves no loss to compare with.
        is_exact = abs(descent.value) <= 1e3 * eps**2 * abs(self.progress.history[0][1])
        last_bits = model.curvatures @ (eps * descent.w) ** 2  # no parameter can be set finer
        is_short = ending is Ending.ROUNDING and bool(self._tolerance)
        return (
            is_short
            or not model.is_unique
            or (last_bits > 1e-4 * abs(descent.value) and not is_exact)
        )

    @property
    def _best(self) -> Descent:
        """A later descent has to be lower by more than rounding, or as low and converged."""
        best, *later = self._descents
        for other in later:
            rounding = self._usual * abs(best.value)
            margin = rounding if other.ending.is_converged else -rounding
            best = other if other.value < best.value + margin else best
        return best

    def _report(self, show: Callable[[], None]) -> None:
        show()
        if self._callback is not None:
            answer = self._callback(
                self._result(Ending.RUNNING, self._best.w, self._best.value, [])
            )
            # Only True: a callback that ends in file.write(...) returns a number.
            if answer is True or (getattr(answer, "dtype", None) == np.bool_ and answer):
                raise StopError(Ending.CALLBACK)

    def _result(self, ending: Ending, w: np.ndarray, value: float, advice: list[str]) -> Result:
        best, parameters, progress = self._best, self._parameters, self.progress
        if ending in (Ending.BUDGET, Ending.SECONDS) and best.ending is not Ending.RUNNING:
            ending = best.ending  # a later descent was cut short, and had found nothing better
        converged, sentences = verdict(ending, best.model, parameters, progress, self._tolerance)
        if converged and self._doubt and self._is_in_doubt(best):
            converged = False
            sentences = [
                f"float32 cannot tell a minimum here, and float64 is no way out: {self._doubt}."
            ]
        return Result(
            params=parameters.at(w),
            value=value,
            converged=converged,
            message=" ".join([*sentences, *advice, *self._remarks()]),
            eec=progress.eec,
            steps=len(progress.history) - 1,
            method=best.name,
            history=history_of(progress),
        )


def _on_integers(parameters: Parameters) -> list[str]:
    names = ", ".join(parameters.fixed_integers)
    advice = "To fit one, start it as a real number, with float(...) or .astype(float)."
    return [f"Integers stay fixed: {names}. {advice}"] if names else []
