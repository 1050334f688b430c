"""What `minimize` and `least_squares` share: the limits, the descents in turn, and the result."""

import numbers
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from hessavg.optim import checks
from hessavg.solve.descent import Descent
from hessavg.solve.parameters import Parameters
from hessavg.solve.progress import Ending, Progress, StopError, showing
from hessavg.solve.result import Result, history_of, verdict

Callback = Callable[[Result], Any]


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
        is_number = isinstance(budget, numbers.Real)
        if not (budget is None or (is_number and float(budget) >= 1)):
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
        self.progress = Progress(budget, seconds)
        self._name, self._tolerance = name, tolerance
        self._callback, self._shows_progress = callback, shows_progress
        self._descents: list[Descent] = []

    def begin(self, parameters: Parameters, remarks: Callable[[], list[str]]) -> float:
        """Returns the tolerance. `remarks` gives further sentences for the message."""
        self._parameters, self._remarks = parameters, remarks
        self._usual = max(1e-12, 8 * float(parameters.precision.eps))
        for sentence in self._fixed_integers():
            warnings.warn(sentence, stacklevel=3)
        return self._usual if self._tolerance is None else self._tolerance

    def run(self, value: float, is_finite: bool, descents: Iterable[Descent]) -> Result:
        """From a start with this `value`, until a descent leaves no doubt or there is no other."""
        progress = self.progress
        progress.eec = 1.0
        progress.note(value)
        with showing(self._name, progress, self._shows_progress) as show:
            progress.on_report = lambda: self._report(show)
            try:
                with np.errstate(all="ignore"):
                    ending = self._descend(descents, is_finite)
            except StopError as stop:
                ending = stop.ending
            except KeyboardInterrupt:
                if not self._descents:
                    raise
                ending = Ending.INTERRUPT
        return self._result(ending)

    @property
    def best(self) -> Descent:
        """A later descent has to be lower by more than rounding, or as low and converged."""
        first, last = self._descents[0], self._descents[-1]
        rounding = self._usual * abs(first.value)
        margin = rounding if last.ending.is_converged else -rounding
        return last if last.value < first.value + margin else first

    def _descend(self, descents: Iterable[Descent], is_finite: bool) -> Ending:
        for descent in descents:
            self._descents.append(descent)
            if not is_finite:
                return Ending.NOT_FINITE
            descent.run()
            if descent.ending.is_converged and descent.model and descent.model.is_unique:
                break
        return self.best.ending

    def _report(self, show: Callable[[], None]) -> None:
        show()
        if self._callback is not None:
            answer = self._callback(self._result(Ending.RUNNING))
            # Only True: a callback that ends in file.write(...) returns a number.
            if answer is True or (getattr(answer, "dtype", None) == np.bool_ and answer):
                raise StopError(Ending.CALLBACK)

    def _result(self, ending: Ending) -> Result:
        best, parameters, progress = self.best, self._parameters, self.progress
        if ending in (Ending.BUDGET, Ending.SECONDS) and best.ending is not Ending.RUNNING:
            ending = best.ending  # a second descent was cut short, and had found nothing better
        w, value = best.best()
        converged, sentences = verdict(ending, best.model, parameters, progress, self._tolerance)
        return Result(
            params=parameters.at(w),
            value=value,
            converged=converged,
            message=" ".join([*sentences, *self._fixed_integers(), *self._remarks()]),
            eec=progress.eec,
            steps=len(progress.history) - 1,
            method=best.name,
            history=history_of(progress),
        )

    def _fixed_integers(self) -> list[str]:
        if not (names := self._parameters.fixed_integers):
            return []
        return [
            f"Integers stay fixed: {', '.join(names)}. To fit one, start it as a real number, with "
            "float(...) or .astype(float)."
        ]
