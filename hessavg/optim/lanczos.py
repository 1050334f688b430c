"""Lanczos's method on the host, for a Hessian that is known only by its products."""

from collections.abc import Callable, Iterator

import numpy as np

Product = Callable[[np.ndarray], np.ndarray]

_RANDOM_STEPS = range(3, 31)


def most_negative(
    product: Product, units: np.ndarray, eps: float
) -> tuple[float, np.ndarray] | None:
    """Any negative curvature that Lanczos's method finds from a random start, and its direction.

    From the gradient it would never leave a subspace that a symmetry of the start has singled out.
    """
    first = np.random.default_rng(1).standard_normal(len(units))
    steps = min(_RANDOM_STEPS[-1], len(units))
    least, largest, way, previous = 0.0, 0.0, first, np.inf
    for basis, projected in lanczos(lambda v: units * product(units * v), first, steps):
        if not np.isfinite(projected).all():
            break
        values, vectors = np.linalg.eigh((projected + projected.T) / 2)
        least, largest, way = float(values[0]), float(values[-1]), vectors[:, 0] @ basis
        # Falling at its latest pace for all steps that are left, it would still be positive.
        stays_positive = least > (previous - least) * (steps - len(basis))
        if len(basis) in _RANDOM_STEPS and (stays_positive or least < -1e-3 * largest):
            break
        previous = least
    return (least, units * way) if least < -(eps**0.5) * abs(largest) else None


def lanczos(
    product: Product, first: np.ndarray, steps: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """After each step, an orthonormal basis from `first` on, and the matrix projected on it."""
    random, vector = np.random.default_rng(0), first
    basis, images = np.zeros((2, steps, len(first)))
    for step in range(steps):
        known, size = basis[:step], np.abs(vector).max()
        if not np.abs(vector - (known @ vector) @ known).max() > 1e-8 * size:  # nothing new
            vector, size = random.standard_normal(len(first)), 1.0
        vector = vector / size
        for _ in range(2):  # once leaves rounding errors along the basis
            vector = vector - (known @ vector) @ known
        basis[step] = vector / np.linalg.norm(vector)
        images[step] = vector = product(basis[step])
        yield basis[: step + 1], basis[: step + 1] @ images[: step + 1].T
