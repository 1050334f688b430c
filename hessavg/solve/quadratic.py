"""A quadratic model of the loss from its true curvature.

A method's own estimate may be what stopped it, so that cannot judge where it stands.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg

Product = Callable[[np.ndarray], np.ndarray]

MOST_DENSE = 32  # parameters, whose whole Hessian is formed

_FLAT = 1000  # times the resolution
_GRADIENT_STEPS = 10  # of Lanczos's method
_RANDOM_STEPS = range(3, 31)
_SIZING_ROUNDS, _SIZING_PROBES = 2, 2
_OUTLYING = 1e4  # times the curvature of the median parameter, either way
_BALANCING_ROUNDS = 12


@dataclasses.dataclass(frozen=True)
class Quadratic:
    """In all directions or, for many parameters, in the likeliest ones.

    Attributes:
        gradient: Of the loss.
        units: Of each parameter, in which the Hessian is balanced.
        curvatures: How much the loss curves along each parameter.
        values: The Hessian's eigenvalues in those units, ascending.
        ways: Its eigenvectors as rows, in the parameters' own units.
        resolution: The share of the largest eigenvalue below which one is lost in rounding.
    """

    gradient: np.ndarray
    units: np.ndarray
    curvatures: np.ndarray
    values: np.ndarray
    ways: np.ndarray
    resolution: float

    @functools.cached_property
    def newton_step(self) -> np.ndarray:
        """To the model's minimum, with negative curvature taken for positive."""
        lengths = self.ways @ self.gradient / np.maximum(np.abs(self.values), self._floor)
        return -lengths @ self.ways

    @property
    def remaining(self) -> float:
        """The decrease that this step promises."""
        return max(float(-self.gradient @ self.newton_step / 2), 0.0)

    @property
    def is_saddle(self) -> bool:
        return bool(self.values[0] < -_FLAT * self._floor)

    @property
    def flat_ways(self) -> np.ndarray:
        return self.ways[np.abs(self.values) <= _FLAT * self._floor]

    @property
    def is_unique(self) -> bool:
        """Whether the loss curves upwards in every direction of the model."""
        return bool(self.values[0] > _FLAT * self._floor and self.curvatures.all())

    @property
    def _floor(self) -> float:
        return self.resolution * (float(np.abs(self.values).max()) or 1.0)


def products_for(parameters: int) -> int:
    """Those that `from_products` takes."""
    return (
        parameters
        if parameters <= MOST_DENSE
        else _GRADIENT_STEPS + _SIZING_ROUNDS * _SIZING_PROBES
    )


def from_products(product: Product, gradient: np.ndarray, eps: float) -> Quadratic | None:
    """None if the Hessian is not finite."""
    if len(gradient) <= MOST_DENSE:
        basis = np.eye(len(gradient))
        hessian = np.array(list(map(product, basis)))
        units, curvatures = _balancing_units(hessian), np.abs(np.diag(hessian))
        projected = units[:, None] * hessian * units
    else:
        units, curvatures = _outlying_units(product, len(gradient))
        pairs = _lanczos(lambda v: units * product(units * v), units * gradient, _GRADIENT_STEPS)
        *_, (basis, projected) = pairs
    if not np.isfinite(projected).all():
        return None
    values, vectors = np.linalg.eigh((projected + projected.T) / 2)
    return Quadratic(gradient, units, curvatures, values, units * (vectors.T @ basis), eps)


def from_jacobian(
    jacobian: np.ndarray, residuals: np.ndarray, eps: float, is_small: bool
) -> Quadratic:
    """With the Gauss–Newton matrix `2 JᵀJ`. Singular values keep digits that this matrix loses."""
    curvatures = 2 * np.einsum("ij,ij->j", jacobian, jacobian)
    units = 1 / np.sqrt(np.where(curvatures > 0, curvatures, 1))
    if is_small or len(jacobian) < len(units):
        _, singular, vectors = np.linalg.svd(jacobian * units, full_matrices=False)
        values, vectors, resolution = 2 * singular[::-1] ** 2, vectors[::-1], 10 * eps**2
    else:
        values, columns = linalg.eigh(2 * units[:, None] * (jacobian.T @ jacobian) * units)
        values, vectors, resolution = np.abs(values), columns.T, eps
    gradient = 2 * residuals @ jacobian
    return Quadratic(gradient, units, curvatures, values, units * vectors, resolution)


def most_negative(
    product: Product, units: np.ndarray, eps: float
) -> tuple[float, np.ndarray] | None:
    """Any negative curvature that Lanczos's method finds from a random start, and its direction.

    From the gradient it would never leave a subspace that a symmetry of the start has singled out.
    """
    first = np.random.default_rng(1).standard_normal(len(units))
    steps = min(_RANDOM_STEPS[-1], len(units))
    least, largest, way, previous = 0.0, 0.0, first, np.inf
    for basis, projected in _lanczos(lambda v: units * product(units * v), first, steps):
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


def _balancing_units(hessian: np.ndarray) -> np.ndarray:
    units = np.full(len(hessian), (np.abs(hessian).max() or 1.0) ** -0.5)
    for _ in range(_BALANCING_ROUNDS):
        largest = np.abs(units[:, None] * hessian * units).max(axis=1)
        units /= np.sqrt(np.where(largest > 0, largest, 1))
    return units


def _outlying_units(product: Product, size: int) -> tuple[np.ndarray, np.ndarray]:
    """One unit for all but the outliers, as a few probes tell only the size of a Hessian's row."""
    random, units = np.random.default_rng(0), np.ones(size)
    for _ in range(_SIZING_ROUNDS):
        probes = random.standard_normal((_SIZING_PROBES, size))
        sizes = np.abs([units * product(units * probe) for probe in probes]).max(axis=0)
        curvatures, typical = sizes / units**2, np.median(sizes[sizes > 0]) if sizes.any() else 1
        ratios = np.where(sizes > 0, sizes / typical, 1)
        is_outlying = (ratios > _OUTLYING) | (ratios < 1 / _OUTLYING)
        units /= np.sqrt(typical * np.where(is_outlying, ratios, 1))
    return units, curvatures


def _lanczos(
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
