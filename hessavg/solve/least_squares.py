"""Fits a model in one call, from its residuals."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from hessavg.optim.curvature import PyTree
from hessavg.optim.gauss_newton import GaussNewton
from hessavg.solve.driver import Callback, Driver
from hessavg.solve.inputs import read_inputs
from hessavg.solve.quadratic import MOST_DENSE
from hessavg.solve.result import Result
from hessavg.solve.squares import Squares, SquaresDescent


def least_squares(
    residuals: Callable[..., Any] | Mapping[Any, Callable[..., Any]],
    params: PyTree,
    data: PyTree = None,
    *,
    budget: float | None = 10_000,
    seconds: float | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    callback: Callback | None = None,
    progress: bool = True,
) -> Result:
    """Finds a local minimum of the mean over the rows of their squared residuals.

    It takes Gauss–Newton steps on a growing batch, which is drawn by the size of the residuals. On
    all rows, where a small fit starts, that is Levenberg and Marquardt's method. Ctrl-C returns the
    best point so far.

    Args:
        residuals: `residuals(params, rows)` is an array with one or more residuals for each of
            some rows of `data`. Without data it is `residuals(params)`, and the loss is the sum of
            the squares. For several sets of rows, `residuals` and `data` are dictionaries with the
            same keys, and the sets' losses are added.
        params: The start, as for `minimize`.
        data: A pytree of arrays with a row on each first axis, or a pandas frame. Rows are sampled
            only if a check shows that each one's residuals depend on that row alone.
        budget: The most work, in evaluations of all rows (E.E.C.), or None for no limit.
        seconds: The most time, compilation included. A compilation or a step is not cut short.
        tolerance: It stops when the decrease that is left is this share of the loss: by default
            1e-12, or 1e-6 in float32.
        seed: For the choice of rows.
        callback: Is called with the result so far: after each step on all rows, and about once a
            second while rows are sampled. If it returns True, the call stops.
        progress: Whether to show progress once a few seconds have passed.

    Returns:
        A `Result`, as `minimize` does, with `standard_errors`.

    Examples:
        >>> import hessavg, jax.numpy as jnp
        >>> t = jnp.linspace(0, 2, 50)
        >>> def residuals(w, rows):
        ...     return w[0] * jnp.exp(-w[1] * rows["t"]) - rows["y"]
        >>> data = {"t": t, "y": 3 * jnp.exp(-2 * t) + 0.01 * jnp.sin(80 * t)}
        >>> result = hessavg.least_squares(residuals, jnp.ones(2), data)
        >>> [f"{w:.2f} ± {e:.3f}" for w, e in zip(result.params, result.standard_errors)]
        ['3.00 ± 0.004', '2.00 ± 0.004']
    """
    driver = Driver("least_squares", budget, seconds, tolerance, seed, callback, progress)
    return fit(GaussNewton(), driver, residuals, params, data, seed)


def fit(
    settings: GaussNewton,
    driver: Driver,
    residuals: Any,
    params: PyTree,
    data: PyTree,
    seed: int,
    first_size: int | None = None,
) -> Result:
    """`least_squares` with any settings."""
    parameters, terms = read_inputs("residuals", residuals, params, data)
    with jax.default_matmul_precision("highest"):  # a GPU would round the matrices to 10 bits
        squares = Squares(settings, parameters, terms, seed, driver.progress, first_size)
        tolerance = driver.begin(parameters, squares.remarks)
        value = squares.value(parameters.start)
        squares.failures.is_tolerant = True

        def descents() -> Iterator[SquaresDescent]:
            yield SquaresDescent(squares, tolerance, driver.progress)
            if len(parameters.start) <= MOST_DENSE and squares.sampler.largest == 1:
                yield SquaresDescent(squares, tolerance, driver.progress, trusts_sizes=False)

        result = driver.run(value, math.isfinite(value), descents())
    best = driver.best
    assert isinstance(best, SquaresDescent)
    errors = best.standard_errors() if result.converged else None
    if errors is None or not np.isfinite(errors).all():
        return result
    return dataclasses.replace(result, standard_errors=parameters.errors(errors))
