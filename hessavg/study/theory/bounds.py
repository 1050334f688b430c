"""The global bounds, and the corollaries on the numbers of steps and gradients."""

import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hessavg.study.theory.steps import Columns, Logistic, fan, hessian_batch, random_error

_POINTS = 80
_FALL = 1e-4  # of the gap, at which the steps of a run and of its bound are compared
_ACCURACIES = 10.0 ** -np.arange(4, 21)


class Settings(NamedTuple):
    """The bounds are those for `theta`.

    Attributes:
        error: Of the gradient. "random" and "opposed" have the relative size `theta`. "cancelling"
            has the size 1, and "constant" the squared size `iota`, which no theorem allows.
            "halving" is the mean of `2ᵏ` samples of variance `iota`, as in the corollaries.
        learning_rate: None takes the theorems' largest, `floor / L`.
    """

    steps: int
    hessian_rows: int
    floor: float
    error: Literal["random", "opposed", "cancelling", "constant", "halving"]
    theta: float = 0.0
    iota: float = 0.0
    learning_rate: float | None = None


class _Path(NamedTuple):
    """At the start of each step."""

    values: np.ndarray
    squared_gradients: np.ndarray
    points: np.ndarray


def linear(problem: Logistic, minimizer: np.ndarray, settings: Settings, seed: int) -> Columns:
    """`f(w_k) − f* ≤ (f(w_0) − f*) ρᵏ`, with `ρ = 1 − α μ (1 − θ²) / (2 L̃)`."""
    gaps = _path(problem, settings, seed).values - float(problem.loss(jnp.asarray(minimizer)))
    rate = 1 - _step_size(problem, settings) * problem.l2 * _share(problem, settings) / 2
    taken = np.argmax(gaps <= _FALL * gaps[0]) or np.nan
    slack = np.log(_FALL) / np.log(rate) / taken
    return _against(gaps, gaps[0] * rate ** np.arange(len(gaps)), slack)


def sublinear(problem: Logistic, minimizer: None, settings: Settings, seed: int) -> Columns:
    """The least `‖∇f‖²` of `T` steps is at most `2 L̃ (f(w_0) − f_min) / ((1 − θ²) T α)`."""
    path = _path(problem, settings, seed)
    least, steps = np.minimum.accumulate(path.squared_gradients), np.arange(1, settings.steps + 1)
    # The loss is positive, so 0 serves as f_min.
    bound = 2 * path.values[0] / (_share(problem, settings) * _step_size(problem, settings) * steps)
    return _against(least, bound, (bound / least).min())


def complexity(problem: Logistic, minimizer: np.ndarray, settings: Settings, seed: int) -> Columns:
    """The slopes of the steps `K`, and of `log₂` of the gradients, against `log₂(1 / ε)`."""
    squared = ((_path(problem, settings, seed).points - minimizer) ** 2).sum(axis=1)
    from_then_on = np.maximum.accumulate(squared[::-1])[::-1]
    steps = np.array([np.count_nonzero(from_then_on > accuracy) for accuracy in _ACCURACIES])
    gradients = np.cumsum(2.0 ** np.arange(settings.steps + 1))[steps - 1]
    slopes = [np.polyfit(-np.log2(_ACCURACIES), y, 1)[0] for y in (steps, np.log2(gradients))]
    ones = np.ones(len(steps))
    return {"step": steps, "steps_slope": slopes[0] * ones, "gradients_slope": slopes[1] * ones}


def _against(values: np.ndarray, bound: np.ndarray, slack: float) -> Columns:
    """`share_of_bound` is the largest so far, after the start."""
    shares = values / bound
    shown = np.unique(np.geomspace(1, len(values) - 1, _POINTS).astype(int))
    return {
        "step": shown,
        "ratio_to_bound": np.maximum(shares[shown], 1e-12),  # below which the gap is rounding
        "share_of_bound": np.maximum.accumulate(shares[1:])[shown - 1],
        "slack": np.full(len(shown), slack),
    }


def _step_size(problem: Logistic, settings: Settings) -> float:
    return settings.learning_rate or settings.floor / problem.largest_curvature


def _share(problem: Logistic, settings: Settings) -> float:
    """`(1 − θ²) / L̃`."""
    return (1 - settings.theta**2) / (problem.largest_curvature + settings.floor)


def _path(problem: Logistic, settings: Settings, seed: int) -> _Path:
    found = _steps(problem, settings, _step_size(problem, settings), jax.random.key(seed))
    return _Path(*map(np.asarray, found))


@functools.partial(jax.jit, static_argnums=1)
def _steps(problem: Logistic, settings: Settings, step_size: float, key: jax.Array) -> Any:
    start_key, rows_key, error_key = jax.random.split(key, 3)
    tx, (rows, size) = fan(settings.floor), problem.rows.shape

    def step(carry: Any, k: jax.Array) -> tuple[Any, Any]:
        w, state = carry
        value, gradient = jax.value_and_grad(problem.loss)(w)
        chosen = hessian_batch(rows_key, k, rows, settings.hessian_rows)
        exact, state = tx.update(gradient, state, w, value_fn=problem.batch_loss(chosen))
        own_key = jax.random.fold_in(error_key, k)
        error = {
            "random": random_error(own_key, state, settings.theta * jnp.sqrt(gradient @ exact)),
            "opposed": -settings.theta * gradient,
            "cancelling": -gradient,
            "constant": random_error(own_key, state, settings.iota**0.5),
            "halving": jax.random.normal(own_key, (size,))
            * jnp.sqrt(settings.iota / size / 2.0**k),
        }[settings.error]
        after = w - step_size * (exact + state.solve(error))
        return (after, state), (value, gradient @ gradient, w)

    start = jax.random.normal(start_key, (size,))
    return lax.scan(step, (start, tx.init(start)), jnp.arange(settings.steps))[1]
