"""The logistic objective on all rows, in float64 on the host: the yardstick for the runs."""

import math

import numpy as np
from scipy import sparse, special

from hessavg.data.libsvm import Labelled

_DENSE_SOLVE_FEATURES = 500
_DENSE_PRODUCT_FACTOR = 8  # entries for each nonzero, up to which a dense product is the faster


def solve_definite(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Beside huge columns that are nearly equal, rounding loses the penalty that parts them."""
    scale = 1 / np.sqrt(np.diag(matrix))
    lift = len(matrix) * np.finfo(float).eps * np.eye(len(matrix))
    by_row = scale if right.ndim == 1 else scale[:, None]
    return by_row * np.linalg.solve(scale[:, None] * matrix * scale + lift, by_row * right)


class LogisticLoss:
    """`mean(log(1 + exp(−yᵢ xᵢᵀw))) + l2 · ‖w‖² / 2`."""

    def __init__(self, data: Labelled, l2: float) -> None:
        self._signed = sparse.diags_array(data.labels) @ data.features
        self._l2 = l2

    def __call__(self, w: np.ndarray) -> float:
        margins = self._signed @ w
        losses = np.log1p(np.exp(-np.abs(margins))) - np.minimum(margins, 0)
        return float(losses.mean() + self._l2 * np.sum(w * w) / 2)

    def gradient(self, w: np.ndarray) -> np.ndarray:
        slopes = special.expit(-(self._signed @ w))
        return self._l2 * w - slopes @ self._signed / len(slopes)

    def hessian(self, w: np.ndarray) -> np.ndarray:
        root = self._hessian_root(w)
        if root.nnz * _DENSE_PRODUCT_FACTOR >= math.prod(root.shape):
            dense = root.toarray()
            gram = dense.T @ dense
        else:
            gram = (root.T @ root).toarray()
        return gram + self._l2 * np.eye(len(w))

    def minimizer(self) -> np.ndarray:
        """By Newton's method with backtracking, to the precision of float64."""
        w = np.zeros(self._signed.shape[1])
        for _ in range(200):
            gradient, value = self.gradient(w), self(w)
            step = self._solve(w, gradient)
            decrease = gradient @ step
            # Below this, rounding hides the decrease, and the full step is safe.
            if decrease < 1e-14:
                w = w - step
                return w - self._solve(w, self.gradient(w))
            length = 1.0
            while self(w - length * step) > value - 1e-4 * length * decrease:
                length /= 2
            w = w - length * step
        return w

    def _hessian_root(self, w: np.ndarray) -> sparse.csr_array:
        p = special.expit(self._signed @ w)
        return sparse.diags_array(np.sqrt(p * (1 - p) / len(p))) @ self._signed

    def _solve(self, w: np.ndarray, vector: np.ndarray) -> np.ndarray:
        if len(w) <= _DENSE_SOLVE_FEATURES:
            return solve_definite(self.hessian(w), vector)
        from scipy.sparse import linalg  # slow to import, and only wide data needs it

        root = self._hessian_root(w)
        hessian = linalg.LinearOperator(
            (len(w), len(w)), lambda v: (root @ v) @ root + self._l2 * v, dtype=float
        )
        jacobi = sparse.diags_array(1 / (root.power(2).sum(0) + self._l2))
        return linalg.cg(hessian, vector, rtol=1e-6, maxiter=2000, M=jacobi)[0]
