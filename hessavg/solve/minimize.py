"""Fits a model in one call, from its loss."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np

from hessavg.optim import checks
from hessavg.optim.curvature import PyTree
from hessavg.solve.driver import Callback, Driver
from hessavg.solve.inputs import read_inputs
from hessavg.solve.line_search import LineSearchDescent
from hessavg.solve.objective import Objective
from hessavg.solve.quadratic import MOST_DENSE
from hessavg.solve.result import Result
from hessavg.solve.steps import METHODS

_MOST_FOR_SSBROYDEN = 2000  # parameters


def minimize(
    loss: Callable[..., Any] | Mapping[Any, Callable[..., Any]],
    params: PyTree,
    data: PyTree = None,
    *,
    method: Literal["auto", "lan", "fan", "ssbroyden", "lbfgs"] = "auto",
    budget: float | None = 10_000,
    seconds: float | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    callback: Callback | None = None,
    progress: bool = True,
) -> Result:
    """Finds a local minimum of a smooth loss. Ctrl-C returns the best point so far.

    Args:
        loss: `loss(params, rows)` is the mean loss on some rows of `data`. Without data it is
            `loss(params)`. JAX must be able to compile it and take its gradient. Of a tuple or a
            list that it returns, the first item is the loss and the rest is ignored. For several
            sets of rows, `loss` and `data` are dictionaries with the same keys, and the sets'
            losses are added.
        params: The start: any pytree, or a model of NNX or Equinox. Integer arrays, and leaves
            that are no numbers, stay as they are.
        data: A pytree of arrays with a row on each first axis, or a pandas frame. Gradients take
            all rows. Hessians take a random batch, if a check shows that the loss allows it.
        method: "auto" is Lan up to 32 parameters, and starts again with SSBroyden if that end is
            in doubt. Up to 2,000 it is SSBroyden, and beyond that Lan, or without data L-BFGS.
        budget: The most work, in gradients on all rows (E.E.C.), or None for no limit.
        seconds: The most time, compilation included. A compilation or a step is not cut short.
        tolerance: It stops when the decrease that is left is this share of the loss: by default
            1e-12, or 1e-6 in float32. With 0 it goes on while there is progress.
        seed: For the Hessian batches and Lan's test matrix.
        callback: Is called with the result so far, about twice a second or more often. If it
            returns True, the call stops.
        progress: Whether to show progress once a few seconds have passed.

    Returns:
        A `Result`, with `params`, `value`, `converged` and `message`.

    Examples:
        >>> import hessavg, jax.numpy as jnp
        >>> t = jnp.linspace(0, 2, 50)
        >>> def loss(w, rows):
        ...     return jnp.mean((w[0] * jnp.exp(-w[1] * rows["t"]) - rows["y"]) ** 2)
        >>> result = hessavg.minimize(loss, jnp.ones(2), {"t": t, "y": 3 * jnp.exp(-2 * t)})
        >>> result.converged, [round(float(w), 3) for w in result.params]
        (True, [3.0, 2.0])
    """
    checks.check_choice("method", method, "auto", *METHODS)
    driver = Driver("minimize", budget, seconds, tolerance, seed, callback, progress)
    parameters, terms = read_inputs("loss", loss, params, data)
    objective = Objective(parameters, terms)
    tolerance = driver.begin(parameters, objective.remarks)
    value, gradient = objective.value_and_gradient(parameters.start)
    objective.failures.is_tolerant = True
    descents = (
        LineSearchDescent(objective, name, gradient, tolerance, seed, driver.progress)
        for name in (_automatic(objective) if method == "auto" else [method])
    )
    return driver.run(value, math.isfinite(value) and bool(np.isfinite(gradient).all()), descents)


def _automatic(objective: Objective) -> list[str]:
    size = len(objective.parameters.start)
    if size <= MOST_DENSE:
        return ["lan", "ssbroyden"]
    if size <= _MOST_FOR_SSBROYDEN:
        return ["ssbroyden"]
    return ["lan" if any(objective.rows) else "lbfgs"]
