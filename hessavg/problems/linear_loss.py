"""A linear model's objective on all rows, in float64 on the host: the yardstick for the runs."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse, special

_DENSE_SOLVE_ENTRIES = 2**21  # of the Hessian's blocks
_CELLS_AT_ONCE = 2**21
_DENSE_PRODUCT_FACTOR = 8  # entries for each nonzero, up to which a dense product is the faster
_MOST_STEPS = 200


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
    """The mean loss plus `l2 · ‖W‖² / 2`, of a matrix with any biases as a row below `W`.

    `l2` is by default one over the number of rows.
    """

    def __init__(
        self,
        features: Any,
        targets: np.ndarray,
        outputs: int = 1,
        has_bias: bool = True,
        l2: float | None = None,
    ) -> None:
        self._x, self._y, self._has_bias = features, targets, has_bias
        self._width = features.shape[1]
        self._shape = self._width + has_bias, outputs
        self._penalty = np.zeros((self._shape[0], 1))
        self._penalty[: self._width] = l2 or 1 / len(targets)
        is_binary = outputs == 1 and targets.dtype.kind != "f"
        self._signs = 1.0 - 2 * targets if is_binary else None

    def __call__(self, w: np.ndarray) -> float:
        w = w.reshape(self._shape)
        if self._signs is None:
            each = losses(self._outputs(w), self._y)
        else:  # several times as fast as NumPy's logaddexp
            z = self._signs * self._outputs(w)[:, 0]
            each = np.log1p(np.exp(-np.abs(z))) + np.maximum(z, 0)
        return float(each.mean() + np.sum(self._penalty * w**2) / 2)

    @functools.cached_property
    def minimum(self) -> float:
        return self(self.minimizer)

    @functools.cached_property
    def minimizer(self) -> np.ndarray:
        """By Newton's method with backtracking, to the precision of float64."""
        w = np.zeros(self._shape)
        for _ in range(_MOST_STEPS):
            value, (step, decrease) = self(w), self._newton_step(w)
            if decrease <= 1e-14 * value:  # rounding hides it, and the full step is safe
                w = w - step
                return w - self._newton_step(w)[0]
            length = 1.0
            while self(w - length * step) > value - 1e-4 * length * decrease:
                length /= 2
                if length * decrease <= 1e-16 * value:
                    return w
            w = w - length * step
        return w

    def hessian(self, w: np.ndarray) -> np.ndarray:
        """Of a model with one output."""
        _, _, bends = self._derivatives(w.reshape(self._shape))
        return self._blocks(bends)[0]

    def _outputs(self, w: np.ndarray) -> np.ndarray:
        outputs = self._x @ w[: self._width]
        return outputs + w[-1] if self._has_bias else outputs

    def _pulled_back(self, slopes: np.ndarray, x: Any = None) -> np.ndarray:
        """The mean over the rows, from derivatives by the outputs to those by the weights."""
        rows = [(self._x if x is None else x).T @ slopes]
        if self._has_bias:
            rows.append(slopes.sum(axis=0))
        return np.vstack(rows) / len(slopes)

    def _derivatives(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The predictions, and the first and second derivative of each loss by each output."""
        outputs = self._outputs(w)
        if self._y.dtype.kind == "f":
            return outputs, outputs - self._y[:, None], np.ones_like(outputs)
        if w.shape[1] == 1:
            p, is_true = special.expit(outputs), self._y[:, None] == 1
        else:
            p, is_true = special.softmax(outputs, axis=1), self._y[:, None] == np.arange(w.shape[1])
        return p, p - is_true, p * (1 - p)

    def _newton_step(self, w: np.ndarray) -> tuple[np.ndarray, float]:
        """And the decrease that it promises, twice over."""
        p, slopes, bends = self._derivatives(w)
        has_many = w.shape[1] > 1

        def product(v: np.ndarray) -> np.ndarray:
            z = self._outputs(v)
            bent = p * (z - np.sum(p * z, axis=1, keepdims=True)) if has_many else bends * z
            return self._pulled_back(bent) + self._penalty * v

        def centred(v: np.ndarray) -> np.ndarray:
            """The softmax ignores what all classes share, and the minimum has none of it."""
            return v - v.mean(axis=1, keepdims=True) if has_many else v

        gradient = centred(self._pulled_back(slopes) + self._penalty * w)
        has_blocks = w.shape[0] * w.size <= _DENSE_SOLVE_ENTRIES
        solve = self._block_solver(bends) if has_blocks else self._diagonal_solver(bends)
        if has_blocks and not has_many:  # the one block is the Hessian
            step = solve(gradient)
        else:
            step = _conjugate_gradients(product, gradient, lambda v: centred(solve(centred(v))))
        return step, float(np.vdot(step, gradient))

    def _diagonal_solver(self, bends: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        diagonal = self._pulled_back(bends, self._x**2) + self._floor
        return lambda v: v / diagonal

    def _block_solver(self, bends: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        inverses = np.array(list(map(_inverse, self._blocks(bends))))
        return lambda v: np.einsum("kij,jk->ik", inverses, v)

    @property
    def _floor(self) -> np.ndarray:
        """The penalty's curvature, and a trace of it for the biases, which have none."""
        return np.maximum(self._penalty, 1e-12 / len(self._y))

    def _blocks(self, bends: np.ndarray) -> np.ndarray:
        """Each output's own block of the Hessian."""
        blocks = np.tile(np.diag(self._floor[:, 0]), (bends.shape[1], 1, 1))
        height = max(1, _CELLS_AT_ONCE // self._shape[0])
        for start in range(0, len(bends), height):
            rows = self._rows(slice(start, start + height))
            for block, weights in zip(blocks, bends[start : start + height].T, strict=True):
                root = rows * np.sqrt(weights / len(bends))[:, None]
                block += root.T @ root
        return blocks

    def _rows(self, span: slice) -> Any:
        """With a column for the bias, and dense unless they are mostly zeros."""
        rows = self._x[span]
        if sparse.issparse(rows) and rows.nnz * _DENSE_PRODUCT_FACTOR >= math.prod(rows.shape):
            rows = rows.toarray()
        if not self._has_bias:
            return rows
        stack = sparse.hstack if sparse.issparse(rows) else np.hstack
        return stack([rows, np.ones((rows.shape[0], 1))])


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Beside huge columns that are nearly equal, rounding loses the penalty that parts them."""
    scale = 1 / np.sqrt(np.diag(matrix))
    lift = len(matrix) * np.finfo(float).eps * np.eye(len(matrix))
    return scale[:, None] * np.linalg.inv(scale[:, None] * matrix * scale + lift) * scale


def _conjugate_gradients(
    product: Callable[[np.ndarray], np.ndarray],
    right: np.ndarray,
    near: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Solves `product(v) = right`, where `near` solves it roughly."""
    from scipy.sparse import linalg  # slow to import, and few problems need it

    def operator(function: Callable[[np.ndarray], np.ndarray]) -> linalg.LinearOperator:
        shape = right.size, right.size
        return linalg.LinearOperator(
            shape, lambda v: function(v.reshape(right.shape)).ravel(), dtype=float
        )

    flat, _ = linalg.cg(operator(product), right.ravel(), rtol=1e-5, maxiter=1000, M=operator(near))
    return flat.reshape(right.shape)
