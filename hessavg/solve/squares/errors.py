"""The covariance of a fit's parameters."""

from collections.abc import Sequence

import numpy as np

from hessavg.solve.local_model import from_jacobian

_LEAST_FREEDOM = 0.1  # degrees of it, from which a set's noise is estimated


def covariance_of(
    factors: Sequence[np.ndarray], sizes: Sequence[int], is_noisy: Sequence[bool], eps: float
) -> np.ndarray | None:
    """From each set's factor of `[J r]` and its number of residuals; None if it cannot be told.

    A set's weight in the loss says nothing of its noise. So this is `A⁻¹ (Σ vₛ JₛᵀJₛ) A⁻¹`, with
    `A = JᵀJ` and each set's own variance `vₛ`. For one set that is `v (JᵀJ)⁻¹`, as in `curve_fit`.
    """
    stacked = np.concatenate(factors)
    model = from_jacobian(stacked[:, :-1], stacked[:, -1], eps)
    if model is None or not model.is_unique or sum(sizes) <= len(model.ways):
        return None
    root = model.ways.T * np.sqrt(2 / model.values)  # root rootᵀ = A⁻¹
    noisy = [(f, size) for f, size, counts in zip(factors, sizes, is_noisy, strict=True) if counts]
    shares = [(white := factor[:, :-1] @ root).T @ white for factor, _ in noisy]  # of the identity
    # Each set's noise reaches the residuals of all, so their expected squares are a linear system.
    freedom = np.array([[np.vdot(a, b) for a in shares] for b in shares])
    freedom += np.diag(
        [size - 2 * share.trace() for (_, size), share in zip(noisy, shares, strict=True)]
    )
    if freedom.diagonal().min() < _LEAST_FREEDOM:
        return None
    squares = np.array([factor[:, -1] @ factor[:, -1] for factor, _ in noisy])
    variances = np.linalg.solve(freedom, squares)
    return root @ np.tensordot(np.maximum(variances, 0), shares, 1) @ root.T
