"""Fits a model in one call."""

import contextlib
import dataclasses
import math
import numbers
import time
from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np

from hessavg import console
from hessavg.optim import checks
from hessavg.optim.curvature import PyTree
from hessavg.solve.descent import Account, Descent, Ending
from hessavg.solve.objective import Objective, compiled_for
from hessavg.solve.steps import METHODS
from hessavg.solve.survey import MOST_DENSE

_MOST_FOR_SSBROYDEN = 2000  # parameters
_QUIET_SECONDS, _LINE_SECONDS = 3.0, 10.0


@dataclasses.dataclass(frozen=True)
class Result:
    """What `minimize` found.

    Attributes:
        params: The best point, in the form of the start.
        value: The loss there, on all rows.
        converged: Whether the point was checked, and found to be a local minimum.
        message: Why it stopped.
        eec: The work, in gradients on all rows. A Hessian product counts as two.
        steps: The steps taken.
        method: The method that found the point.
        history: `step`, `eec` and `value` at the start and after each step, as a structured array.
    """

    params: PyTree
    value: float
    converged: bool
    message: str
    eec: float
    steps: int
    method: str
    history: np.ndarray = dataclasses.field(repr=False)


def minimize(
    loss: Callable[..., Any],
    params: PyTree,
    data: PyTree = None,
    *,
    method: Literal["auto", "lan", "fan", "ssbroyden", "lbfgs"] = "auto",
    budget: float | None = 10_000,
    tolerance: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Finds a local minimum of a smooth loss. Ctrl-C returns the best point so far.

    Args:
        loss: `loss(params, rows)` is the mean loss on some rows of `data`. Without data it is
            `loss(params)`. JAX must be able to compile and differentiate it.
        params: The start, any pytree of arrays.
        data: A pytree of arrays with a row on each first axis. Gradients take all rows, and
            Hessians a random batch.
        method: "auto" is Lan up to 32 parameters, and starts again with SSBroyden if that end is
            in doubt. Up to 2,000 it is SSBroyden, and beyond that Lan, or without data L-BFGS.
        budget: The most work, in gradients on all rows (E.E.C.), or None for no limit.
        tolerance: It stops when the decrease that is left is this share of the loss: by default
            1e-12, or 1e-6 in float32. With 0 it goes on while there is progress.
        seed: For the Hessian batches and Lan's test matrix.
        progress: Whether to show progress once a few seconds have passed.

    Example:
        >>> import hessavg, jax.numpy as jnp
        >>> t = jnp.linspace(0, 2, 50)
        >>> def loss(w, rows):
        ...     return jnp.mean((w[0] * jnp.exp(-w[1] * rows["t"]) - rows["y"]) ** 2)
        >>> result = hessavg.minimize(loss, jnp.ones(2), {"t": t, "y": 3 * jnp.exp(-2 * t)})
        >>> result.converged, [round(float(w), 3) for w in result.params]
        (True, [3.0, 2.0])
    """
    _check_arguments(loss, method, budget, tolerance, seed)
    budget = budget or math.inf
    with compiled_for(loss) as compiled, _showing(progress, budget) as show:
        objective = Objective(compiled, params, data)
        value, gradient = objective.value_and_gradient(objective.start)
        account, descents = Account(budget, 1.0, [(1.0, value)], show), list[Descent]()
        is_finite = math.isfinite(value) and np.isfinite(gradient).all()
        usual = max(1e-12, 8 * float(objective.precision.eps))
        with contextlib.suppress(KeyboardInterrupt), np.errstate(all="ignore"):
            for name in _automatic(objective) if method == "auto" else [method]:
                own = usual if tolerance is None else tolerance
                descents.append(descent := Descent(objective, name, own, seed, account))
                if not is_finite:
                    break
                descent.run(gradient)
                is_settled = descent.ending in (Ending.TOLERANCE, Ending.ROUNDING)
                if (is_settled and descent.is_unique) or descent.ending is Ending.BUDGET:
                    break
    if not descents:
        raise KeyboardInterrupt
    best = _best(descents, usual)
    ending = Ending.INTERRUPT if descents[-1].ending is Ending.INTERRUPT else best.ending
    converged, message = _verdict(ending, best, objective, account, tolerance)
    if not is_finite:
        message = (
            f"The {'gradient' if math.isfinite(value) else 'loss'} is not finite at the start. "
            "Look for NaN in the data, or start elsewhere."
        )
    rows = [(step, *row) for step, row in enumerate(account.history)]
    history = np.array(rows, [("step", int), ("eec", float), ("value", float)])
    found = objective.params(best.point), best.value, converged, message
    return Result(*found, account.eec, len(rows) - 1, best.method.name, history)


def _check_arguments(loss: Any, method: str, budget: Any, tolerance: Any, seed: Any) -> None:
    if not callable(loss):
        raise ValueError("loss must be a function: call minimize(loss, params, data).")
    checks.check_choice("method", method, "auto", *METHODS)
    if not (budget is None or (isinstance(budget, numbers.Real) and float(budget) >= 1)):
        raise ValueError(f"budget must be at least 1, the cost of one gradient; got {budget!r}.")
    if tolerance is not None:
        checks.check_decay("tolerance", tolerance)
    checks.check_count("seed", seed, least=0)


def _automatic(objective: Objective) -> list[str]:
    size = len(objective.start)
    if size <= _MOST_FOR_SSBROYDEN:
        return ["lan", "ssbroyden"] if size <= MOST_DENSE else ["ssbroyden"]
    return ["lan" if objective.rows else "lbfgs"]


def _best(descents: list[Descent], margin: float) -> Descent:
    """A later descent has to be lower by more than rounding, or as low and converged."""
    first, last = descents[0], descents[-1]
    is_settled = last.ending in (Ending.TOLERANCE, Ending.ROUNDING)
    allowance = margin * abs(first.value) * (1 if is_settled else -1)
    return last if last.value < first.value + allowance else first


def _verdict(
    ending: Ending, descent: Descent, objective: Objective, account: Account, tolerance: Any
) -> tuple[bool, str]:
    dtype = objective.precision.dtype.name
    left = f"{descent.last.remaining:.1g}" if descent.last else "an unknown amount"
    message = {
        Ending.TOLERANCE: f"Converged: the loss could fall by about {left}, within the tolerance.",
        Ending.ROUNDING: f"Converged as far as rounding allows: it could fall by about {left}.",
        Ending.PLATEAU: "Stalled on a plateau, where the loss hardly depends on a parameter. "
        "It may have no minimum there. Start elsewhere, or add a penalty.",
        Ending.STALL: f"Stalled: no step lowers the loss, though it should fall by {left}. It may "
        "not be smooth or finite nearby, or have no minimum, or its gradient may be wrong.",
        Ending.BUDGET: f"The budget of {account.budget:g} E.E.C. is spent. Raise it to go on.",
        Ending.INTERRUPT: "Interrupted. This is the best point so far.",
    }[ending]
    converged = ending in (Ending.TOLERANCE, Ending.ROUNDING)
    if ending is Ending.ROUNDING and tolerance and dtype != "float64":
        converged, message = False, f"Stopped short of the tolerance, by about {left} in the loss."
    if converged and not descent.is_unique:
        message += " The loss is flat in some direction, so other parameters fit as well."
    if dtype != "float64" and ending not in (Ending.BUDGET, Ending.INTERRUPT):
        message += (
            f" The rounding of {dtype} limits the accuracy. For more digits, call "
            "jax.config.update('jax_enable_x64', True) first, and pass float64 arrays."
        )
    return converged, message


@contextlib.contextmanager
def _showing(wanted: bool, budget: float) -> Iterator[Callable[[float, float], None]]:
    """A bar in a terminal or a notebook, and a line now and then in a log."""
    due, bar = time.monotonic() + _QUIET_SECONDS, console.progress_bar()
    task = bar.add_task("", total=budget if budget < math.inf else None)

    def show(eec: float, value: float) -> None:
        nonlocal due
        if not wanted or time.monotonic() < due:
            return
        text = f"minimize: loss {value:.6g} after {eec:,.0f} E.E.C."
        if bar.disable:
            console.say(text)
            due = time.monotonic() + _LINE_SECONDS
        else:
            bar.start()
            bar.update(task, description=text, completed=eec)

    try:
        yield show
    finally:
        bar.stop()
