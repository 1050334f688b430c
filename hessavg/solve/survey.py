"""Checks a point with the true Hessian, since a method's own estimate may be what stopped it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hessavg.sampling.cost import GRADIENTS_PER_PRODUCT

Product = Callable[[np.ndarray], np.ndarray]

MOST_DENSE = 32  # parameters, whose whole Hessian is formed

_LANCZOS_STEPS = 10
_SIZING_ROUNDS, _SIZING_PROBES = 2, 2
_OUTLYING = 1e4  # times the curvature of the median parameter, either way
_BALANCING_ROUNDS = 12


class Survey(NamedTuple):
    """A quadratic model of the loss: in all directions, or for many parameters in the likeliest.

    Attributes:
        units: Of each parameter, in which the Hessian is balanced.
        curvatures: How much the loss curves along each parameter.
        newton_step: To the model's minimum, with negative curvature taken for positive.
        remaining: The decrease that this step promises.
        lowest: The least eigenvalue in those units, as a share of the largest.
        lowest_way: Its eigenvector.
    """

    units: np.ndarray
    curvatures: np.ndarray
    newton_step: np.ndarray
    remaining: float
    lowest: float
    lowest_way: np.ndarray


def price(parameters: int) -> int:
    """In E.E.C."""
    sparse = _LANCZOS_STEPS + _SIZING_ROUNDS * _SIZING_PROBES
    return GRADIENTS_PER_PRODUCT * (parameters if parameters <= MOST_DENSE else sparse)


def survey(product: Product, gradient: np.ndarray, eps: float) -> Survey | None:
    """None if the Hessian is not finite."""
    if len(gradient) <= MOST_DENSE:
        basis = np.eye(len(gradient))
        hessian = np.array(list(map(product, basis)))
        units, curvatures = _balancing_units(hessian), np.abs(np.diag(hessian))
        model = units[:, None] * hessian * units
    else:
        units, curvatures = _outlying_units(product, len(gradient))
        pairs = _lanczos(lambda v: units * product(units * v), units * gradient)
        basis, images = map(np.array, zip(*pairs, strict=True))
        model = basis @ images.T
    if not np.isfinite(model).all():
        return None
    values, vectors = np.linalg.eigh((model + model.T) / 2)
    ways, largest = units * (vectors.T @ basis), np.abs(values).max() or 1.0
    slopes = ways @ gradient
    lengths = slopes / np.maximum(np.abs(values), eps * largest)
    remaining = float(slopes @ lengths / 2)
    return Survey(
        units, curvatures, -lengths @ ways, remaining, float(values[0] / largest), ways[0]
    )


def _balancing_units(hessian: np.ndarray) -> np.ndarray:
    units = np.full(len(hessian), (np.abs(hessian).max() or 1.0) ** -0.5)
    for _ in range(_BALANCING_ROUNDS):
        largest = np.abs(units[:, None] * hessian * units).max(axis=1)
        units /= np.sqrt(np.where(largest > 0, largest, 1))
    return units


def _outlying_units(product: Product, size: int) -> tuple[np.ndarray, np.ndarray]:
    """One unit for all but the outliers, as a few probes tell only the size of a Hessian's row."""
    random, units = np.random.RandomState(0), np.ones(size)
    for _ in range(_SIZING_ROUNDS):
        probes = random.standard_normal((_SIZING_PROBES, size))
        sizes = np.abs([units * product(units * probe) for probe in probes]).max(axis=0)
        curvatures, typical = sizes / units**2, np.median(sizes[sizes > 0]) if sizes.any() else 1
        ratios = np.where(sizes > 0, sizes / typical, 1)
        is_outlying = (ratios > _OUTLYING) | (ratios < 1 / _OUTLYING)
        units /= np.sqrt(typical * np.where(is_outlying, ratios, 1))
    return units, curvatures


def _lanczos(product: Product, first: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Orthonormal vectors from `first` on, with their products. Random ones fill in for none."""
    random, basis, vector = np.random.RandomState(0), np.zeros((0, len(first))), first
    for _ in range(_LANCZOS_STEPS):
        size = np.abs(vector).max()
        if not np.abs(vector - (basis @ vector) @ basis).max() > 1e-8 * size:
            vector, size = random.standard_normal(len(first)), 1.0
        vector = vector / size
        for _ in range(2):  # once leaves rounding errors along the basis
            vector = vector - (basis @ vector) @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        vector = product(basis[-1])
        yield basis[-1], vector
