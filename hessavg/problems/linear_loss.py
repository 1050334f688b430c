"""A linear model's objective on all rows, in float64 on the host: the yardstick for the runs."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.sparse import linalg

from hessavg.problems.logistic_loss import solve_definite

_DENSE_SOLVE_ENTRIES = 2**21  # of the blocks that precondition Newton's equation
_ROWS_AT_ONCE = 2**15


def losses(outputs: Any, targets: Any, numpy: Any = np, special: Any = special) -> Any:
    """Of each row: half the squared error, or for whole `targets` the cross-entropy.

    Two classes have one output, the log-odds of the second. JAX's modules may stand in.
    """
    if targets.dtype.kind == "f":
        return (outputs[:, 0] - targets) ** 2 / 2
    if outputs.shape[1] == 1:
        return numpy.logaddexp(0, (1 - 2 * targets) * outputs[:, 0])
    is_true = targets[:, None] == numpy.arange(outputs.shape[1])
    return special.logsumexp(outputs - (outputs * is_true).sum(axis=1, keepdims=True), axis=1)


class LinearLoss:
    """The mean loss plus `‖W‖²/(2n)`, of a matrix with the biases as a row below `W`."""

    def __init__(self, features: Any, targets: np.ndarray, outputs: int) -> None:
        self._x, self._y = features, targets
        self._shape = features.shape[1] + 1, outputs
        self._penalty = np.append(np.ones(features.shape[1]), 0)[:, None] / len(targets)

    def __call__(self, w: np.ndarray) -> float:
        return float(losses(self._outputs(w), self._y).mean() + np.sum(self._penalty * w**2) / 2)

    @functools.cached_property
    def minimum(self) -> float:
        """By Newton's method with backtracking, to the precision of float64."""
        w = np.zeros(self._shape)
        value = self(w)
        for _ in range(200):
            step, decrease = self._newton_step(w)
            length = 1.0
            while (lower := self(w - length * step)) > value - 1e-4 * length * decrease:
                if (length := length / 2) * decrease <= 1e-16 * value:
                    return min(value, lower)
            w, value = w - length * step, lower
            if decrease <= 1e-14 * value:
                break
        return value

    def _outputs(self, w: np.ndarray) -> np.ndarray:
        return self._x @ w[:-1] + w[-1]

    def _pulled_back(self, slopes: np.ndarray) -> np.ndarray:
        return np.vstack([self._x.T @ slopes, slopes.sum(axis=0)]) / len(slopes)

    def _newton_step(self, w: np.ndarray) -> tuple[np.ndarray, float]:
        """And the decrease that it promises, twice over."""
        p, has_many = self._outputs(w), w.shape[1] > 1
        if self._y.dtype.kind == "f":
            slopes, bends = p - self._y[:, None], np.ones_like(p)
        else:
            p = special.softmax(p, axis=1) if has_many else special.expit(p)
            slopes = p - (self._y[:, None] == (np.arange(w.shape[1]) if has_many else 1))
            bends = p * (1 - p)
        gradient, solve = self._pulled_back(slopes) + self._penalty * w, self._block_solver(bends)

        def product(v: np.ndarray) -> np.ndarray:
            z = self._outputs(v)
            bent = p * (z - np.sum(p * z, axis=1, keepdims=True)) if has_many else bends * z
            return self._pulled_back(bent) + self._penalty * v

        def centred(v: np.ndarray) -> np.ndarray:
            """The softmax ignores what all classes share, and the minimum has none of it."""
            return v - has_many * v.mean(axis=1, keepdims=True)

        def operator(function: Callable[[np.ndarray], np.ndarray]) -> linalg.LinearOperator:
            return linalg.LinearOperator(
                (w.size, w.size), lambda v: function(v.reshape(w.shape)).ravel(), dtype=float
            )

        near = operator(lambda v: centred(solve(centred(v))))
        right = centred(gradient).ravel()
        step = linalg.cg(operator(product), right, rtol=1e-4, maxiter=500, M=near)[0]
        return step.reshape(w.shape), float(step @ right)

    def _block_solver(self, bends: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """With each output's own block of the Hessian or, if those are large, with the diagonal."""
        (size, outputs), x = self._shape, self._x
        floor = np.maximum(self._penalty, 1e-12 / len(bends))
        if size**2 * outputs > _DENSE_SOLVE_ENTRIES:
            diagonal = np.vstack([(x**2).T @ bends, bends.sum(axis=0)]) / len(bends) + floor
            return lambda v: v / diagonal
        blocks = np.tile(np.diag(floor[:, 0]), (outputs, 1, 1))
        for start in range(0, len(bends), _ROWS_AT_ONCE):
            rows = x[start : start + _ROWS_AT_ONCE]
            rows = rows.toarray() if sparse.issparse(rows) else rows
            rows = np.column_stack([rows, np.ones(len(rows))])
            for block, weights in zip(blocks, bends[start : start + _ROWS_AT_ONCE].T, strict=True):
                block += (rows.T * weights) @ rows / len(bends)
        inverses = np.array([solve_definite(block, np.eye(size)) for block in blocks])
        return lambda v: np.einsum("kij,jk->ik", inverses, v)
