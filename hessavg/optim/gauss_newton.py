"""One damped Gauss–Newton step on a batch of residuals: linearize, scale, solve, bend and search.

The solve among the residuals with a bend is D-NGD (arXiv:2505.21404), and the bend is Transtrum and
Sethna's geodesic acceleration (arXiv:1201.5885).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from hessavg.optim import checks
from hessavg.optim.averaging import exponential_weight

# NumPy's on a CPU, whose BLAS forms a symmetric product in half the operations; else JAX's.
Matrix = Any
Solver = Callable[[np.ndarray], np.ndarray]

_FIRST_DAMPING = 0.1  # of the mean of the scaled diagonal
_DAMPING_AFTER = {1.0: 1 / 3, 0.5: 1.2, 0.25: 2.0}  # a step of each length
_DAMPING_AFTER_NONE, _DAMPING_AFTER_LINEAR = 4.0, 1 / 30
_NEARLY_LINEAR = 0.1  # the second derivative along a step, as a share of the first
_MOST_SOLVES = 40
_MOST_FOR_SVD, _MOST_SVD_WORK = 100, 2**24  # parameters, and residuals × parameters²
_UNDAMPED = 1e-8  # of the damping


@dataclasses.dataclass(frozen=True)
class GaussNewton:
    """The settings of sampled Gauss–Newton steps.

    Attributes:
        candidates: The rows that are evaluated for each row of a batch.
        by_residuals: Whether rows with large residuals are drawn more often.
        bends: Whether a step follows the residuals' second derivative.
        b2: The decay of the averaged diagonal, by which a network's weights are scaled.
        max_batch_size: The rows beyond which the batch does not grow. Memory bounds it too.
    """

    candidates: int = 4
    by_residuals: bool = True
    bends: bool = True
    b2: float = 0.8
    max_batch_size: int | None = None

    def __post_init__(self) -> None:
        checks.check_count("candidates", self.candidates)
        checks.check_decay("b2", self.b2)
        checks.check_shape("max_batch_size", self.max_batch_size)


class Residuals(Protocol):
    """Weighted residuals, whose squares sum to the batch's loss."""

    def residuals(self, w: np.ndarray) -> np.ndarray: ...

    def linearize(self, w: np.ndarray) -> tuple[np.ndarray, Matrix]: ...

    def second_derivative(self, w: np.ndarray, v: np.ndarray) -> np.ndarray: ...


class Damping(NamedTuple):
    """What steps pass on: `λ`, which is 0 before the first, and the diagonal of `JᵀJ`."""

    strength: float
    diagonal: np.ndarray
    samples: int

    @classmethod
    def first(cls, parameters: int) -> "Damping":
        return cls(0.0, np.zeros(parameters), 0)


class Step(NamedTuple):
    """From the batch's loss `before` to `after`, which is no lower if no step was found.

    `attainable` computes the decrease that a step without damping promises.
    """

    w: np.ndarray
    damping: Damping
    before: float
    after: float
    attainable: Callable[[], float] | None = None


def step(
    settings: GaussNewton,
    batch: Residuals,
    w: np.ndarray,
    damping: Damping,
    least_gain: float,
    sizes: np.ndarray | None = None,
) -> Step:
    """It gives up where a step promises no more than the share `least_gain` of the loss.

    A few parameters may have units of their own. They are scaled by their `sizes`, where those are
    not zero. A network's weights are scaled by the
    averaged diagonal.
    """
    r, jacobian = batch.linearize(w)
    value, diagonal = float(r @ r), np.asarray(_xp(jacobian).einsum("ij,ij->j", jacobian, jacobian))
    if not (np.isfinite(value + diagonal.sum()) and value > 0 and diagonal.any()):
        return Step(w, damping, value, value)
    if sizes is None:
        kept, scales = _by_diagonal(damping, diagonal, settings.b2)
    else:
        kept, scales = _by_sizes(damping, diagonal, sizes, value)
    strength = damping.strength or _FIRST_DAMPING * float(np.mean(diagonal * scales**2))
    damping, solver_for = (
        Damping(strength, kept, damping.samples + 1),
        damped_solvers(jacobian, scales),
    )

    def attainable() -> float:
        return -float(r @ np.asarray(jacobian @ solver_for(_UNDAMPED * damping.strength)(r)))

    for _ in range(_MOST_SOLVES):
        solve = solver_for(strength)
        v = solve(r)
        change = np.asarray(jacobian @ v)
        promised = -2 * float(r @ change)  # by the slope; NaN after a factorization that failed
        if 0 <= promised <= least_gain * value:
            break
        if promised > 0 and (bent := _bend(settings, batch, w, v, change, solve, sizes)):
            bend, is_linear = bent
            length, reached = _search(batch, w, v, bend, value, promised)
            if reached < value:
                factor = (
                    _DAMPING_AFTER_LINEAR if is_linear and length == 1 else _DAMPING_AFTER[length]
                )
                after = damping._replace(strength=factor * strength)
                return Step(_path(w, v, bend, length), after, value, reached, attainable)
        strength *= _DAMPING_AFTER_NONE
    return Step(w, damping, value, value, attainable)


def _bend(
    settings: GaussNewton,
    batch: Residuals,
    w: np.ndarray,
    v: np.ndarray,
    change: np.ndarray,
    solve: Solver,
    sizes: np.ndarray | None,
) -> tuple[np.ndarray, bool] | None:
    """The bend of the step `v`, and whether a model with `sizes` is nearly linear along it.

    None refuses a step that moves a parameter by more than its size, where the model is not.
    """
    second = batch.second_derivative(w, v) if settings.bends else np.full(len(change), np.nan)
    bend = solve(second) if np.isfinite(second).all() else 0 * v
    if sizes is None:
        return bend, False
    if np.linalg.norm(second) <= _NEARLY_LINEAR * np.linalg.norm(change):
        return bend, True
    reach = np.where(sizes > 0, sizes, np.inf)
    if (np.abs(v) > reach).any():
        return None
    return (bend if (np.abs(v + bend / 2) <= reach).all() else 0 * v), False


def _by_diagonal(
    damping: Damping, diagonal: np.ndarray, b2: float
) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal, averaged as Dan's is, and each parameter's scale."""
    weight = exponential_weight(b2, damping.samples + 1)
    mean = (1 - weight) * damping.diagonal + weight * diagonal
    return mean, (mean / mean.mean() + 1e-8) ** -0.25


def _by_sizes(
    damping: Damping, diagonal: np.ndarray, sizes: np.ndarray, value: float
) -> tuple[np.ndarray, np.ndarray]:
    """The largest diagonal so far, and each parameter's scale.

    Damping then limits relative changes, so no parameter runs off because the model hardly depends
    on it. For an unknown size stands the change that would double the loss, as in Moré's rule.
    """
    largest = np.maximum(damping.diagonal, diagonal)
    doubling = np.sqrt(value / np.where(largest > 0, largest, np.inf))
    return largest, np.where(sizes > 0, sizes, doubling)


def damped_solvers(jacobian: Matrix, scales: np.ndarray) -> Callable[[float], Solver]:
    """For any `λ`, the function `r ↦ −S (AᵀA + λI)⁻¹ Aᵀ r`, with `A = J S`."""
    residuals, parameters = jacobian.shape
    if is_small(residuals, parameters):  # singular values keep the digits that a square loses
        left, singular, right = np.linalg.svd(np.asarray(jacobian) * scales, full_matrices=False)
        return lambda damping: (
            lambda r: -scales * ((singular / (singular**2 + damping) * (r @ left)) @ right)
        )
    scaled = jacobian * scales if residuals < parameters else None
    square = _square(jacobian, scales, scaled)

    def solver(damping: float) -> Solver:
        divide = _cholesky_solver(square, damping)
        if scaled is not None:
            return lambda r: -scales * np.asarray(divide(r) @ scaled)
        return lambda r: -scales * np.asarray(divide(scales * (r @ jacobian)))

    return solver


def _square(jacobian: Matrix, scales: Any, scaled: Matrix | None) -> Matrix:
    """`AᵀA`; or from `A` itself the smaller `AAᵀ`, which gives the same step."""
    if scaled is None:
        return (jacobian.T @ jacobian) * (scales[:, None] * scales)
    return scaled @ scaled.T


def is_small(residuals: int, parameters: int) -> bool:
    return parameters <= _MOST_FOR_SVD and residuals * parameters**2 <= _MOST_SVD_WORK


def _cholesky_solver(square: Matrix, shift: Any) -> Callable[[Matrix], Matrix]:
    """Its answers are NaN if rounding has left the shifted matrix indefinite."""
    if isinstance(square, jax.Array):
        factor = jax.scipy.linalg.cho_factor(square + shift * jnp.eye(len(square)))
        return lambda vector: jax.scipy.linalg.cho_solve(factor, vector)
    shifted = square.copy().T  # in LAPACK's order
    shifted[np.diag_indices(len(square))] += shift
    try:
        factor = scipy.linalg.cho_factor(shifted, lower=True, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return lambda vector: np.full(len(vector), np.nan)
    return lambda vector: scipy.linalg.cho_solve(factor, vector, check_finite=False)


def _search(
    batch: Residuals, w: np.ndarray, v: np.ndarray, bend: np.ndarray, value: float, promised: float
) -> tuple[float, float]:
    """The best length that was tried, and the loss there."""
    tried = {}
    for length in _DAMPING_AFTER:
        r = batch.residuals(_path(w, v, bend, length))
        tried[length] = float(np.nan_to_num(r @ r, nan=np.inf))
        enough = promised / 4 if length == 1 else 0
        if value - tried[length] > enough:
            break
    return min(tried.items(), key=lambda trial: trial[1])


def _path(w: np.ndarray, v: np.ndarray, bend: np.ndarray, length: float) -> np.ndarray:
    return w + length * v + length**2 / 2 * bend


def _xp(matrix: Matrix) -> Any:
    return jnp if isinstance(matrix, jax.Array) else np


def on_device(
    jacobian: jax.Array, scales: jax.Array, r: jax.Array, damping: jax.Array
) -> jax.Array:
    """All that a step computes on a GPU from its Jacobian, as one function to be inspected."""
    scaled = jacobian * scales if len(r) < len(scales) else None
    divide = _cholesky_solver(_square(jacobian, scales, scaled), damping)
    return divide(scales * (r @ jacobian)) if scaled is None else divide(r) @ scaled
