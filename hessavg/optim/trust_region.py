"""The step that minimizes a quadratic model within a radius, in NumPy's float64."""

import math
from typing import Any

import numpy as np

_MOST_ROUNDS = 20


class Subproblem:
    """The model has these `slopes` and positive `curvatures` along conjugate `ways`, its rows.

    A step's length is measured in the parameters' `scales`. One singular value decomposition makes
    both the model and that length diagonal, so each radius then costs a few scalar rounds.
    """

    def __init__(
        self, ways: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray, scales: np.ndarray
    ) -> None:
        roots = np.sqrt(curvatures)
        self._ways, self._slopes, self._scales = ways / roots[:, None], slopes / roots, scales
        self._diagonal: Any = None

    def step(self, radius: float) -> tuple[np.ndarray, float, float]:
        """The step, its length, and the decrease that the model promises for it."""
        step = -self._slopes @ self._ways
        if (length := _norm(step / self._scales)) > radius:
            return self._damped(radius)
        return step, length, float(self._slopes @ self._slopes) / 2

    def _damped(self, radius: float) -> tuple[np.ndarray, float, float]:
        """By Newton's method on `1 / length`, which is nearly linear in the damping."""
        if self._diagonal is None:
            self._diagonal = np.linalg.svd(self._ways / self._scales, full_matrices=False)
        rotation, stretches, axes = self._diagonal
        slopes, damping = self._slopes @ rotation, 0.0
        for _ in range(_MOST_ROUNDS):
            shrink = 1 / (1 + damping * stretches**2)
            lengths = stretches * shrink * slopes
            if (length := _norm(lengths)) <= 1.1 * radius:
                break
            rate = (lengths / length) ** 2 @ (stretches**2 * shrink)
            damping += (length / radius - 1) / rate
        # From the `axes`, since a sum of the ways would cancel where one of them is nearly flat.
        return -self._scales * (lengths @ axes), length, float(slopes**2 @ (shrink - shrink**2 / 2))


def next_radius(radius: float, length: float, agreement: float, room: float) -> float:
    """After a step of this `length`, which gained the share `agreement` of what was promised.

    Unless the loss is quadratic, the radius grows to at most `room` times that length.
    """
    if not agreement > 0.25:  # NaN too
        return min(radius, length) / (2 if agreement > -1 else 4)
    if abs(agreement - 1) < 1e-3:  # the loss is all but quadratic
        return max(radius, 10 * length)
    return max(radius, min(2, room) * length) if agreement > 0.75 else radius


def _norm(vector: np.ndarray) -> float:
    return math.sqrt(vector @ vector)
