"""Finite elements for `−∇·(eˣ∇u) + u³ = f` on the unit square, and the Gaussian prior of `x`."""

import numpy as np
import skfem
from scipy import linalg, sparse
from skfem.models import laplace, mass

OUTPUTS = 50

_CORRELATION_LENGTH = 0.12
_TOLERANCE = 1e-11  # on the largest entry of a Newton step
_MAX_ITERATIONS = 100


class ReactionDiffusion:
    """Quadratic `u` and linear `x` on `cells × cells` squares of two triangles each.

    `u` is 1 on top and 0 at the bottom, with no flux on the sides. Every integral is a sparse
    matrix times values at the quadrature points, so a solve assembles nothing anew. Numbered row
    by row, the unknowns give a narrow band, whose Cholesky factor is cheaper than a sparse LU.
    """

    def __init__(self, cells: int) -> None:
        ticks = np.linspace(0, 1, cells + 1)
        mesh = skfem.MeshTri.init_tensor(ticks, ticks)
        self.state_basis = skfem.Basis(mesh, skfem.ElementTriP2(), intorder=6)
        self.field_basis = self.state_basis.with_element(skfem.ElementTriP1())
        across, self._height = self.state_basis.doflocs.round(12)
        order = np.lexsort((across, self._height))
        self._free = order[(self._height[order] > 0) & (self._height[order] < 1)]
        self._weights = self.state_basis.dx.ravel()
        self._field = _at_quadrature(self.field_basis)[0]
        self._operators = _at_quadrature(self.state_basis)  # u, ∂₁u, ∂₂u
        self._tests = [op[:, self._free].T.tocsr() for op in self._operators]
        self._bandwidth, self._reaction, self._diffusion = self._band_maps()
        points = np.linspace((0.1, 0.1), (0.9, 0.5), OUTPUTS).T
        self._observe = self.state_basis.probes(points).tocsr()

    def solve(self, x: np.ndarray, source: np.ndarray | float = 0.0) -> np.ndarray:
        """The coefficients of `u`. `source` is `f` at the quadrature points."""
        conductance = self._conductance(x)
        u = self._height.copy()
        factor, previous = None, np.inf
        for _ in range(_MAX_ITERATIONS):
            value, *gradient = (op @ u for op in self._operators)
            fluxes = [self._weights * (value**3 - source), *(conductance * g for g in gradient)]
            residual = sum(test @ flux for test, flux in zip(self._tests, fluxes, strict=True))
            if factor is None:
                factor = self._factor(conductance, value)
            step = linalg.cho_solve_banded((factor, True), residual, check_finite=False)
            u[self._free] -= step
            size = np.abs(step).max()
            if size < _TOLERANCE:
                return u
            # Newton's method that keeps its factor while each step gains a digit.
            factor, previous = (factor if size < 0.1 * previous else None), size
        raise ArithmeticError("Newton's method did not converge on the PDE.")

    def observe(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs `y(x)` and, by one adjoint solve for each, their Jacobian."""
        u = self.solve(x)
        conductance = self._conductance(x)
        value, *gradient = (op @ u for op in self._operators)
        adjoints = linalg.cho_solve_banded(
            (self._factor(conductance, value), True),
            self._observe[:, self._free].T.toarray(),
            check_finite=False,
        )
        residual_by_x = sum(
            test @ (sparse.diags_array(conductance * g) @ self._field)
            for test, g in zip(self._tests[1:], gradient, strict=True)
        )
        return self._observe @ u, -(adjoints.T @ residual_by_x)

    def prior_root(self) -> np.ndarray:
        """`S = 𝒜⁻¹ L` with `LLᵀ = M`: for standard normal `ξ`, `Sξ` has covariance `𝒜⁻¹M𝒜⁻¹`."""
        delta = 1 / (3 * _CORRELATION_LENGTH)
        gamma = delta * _CORRELATION_LENGTH**2
        basis = self.field_basis
        interior, robin = mass.assemble(basis), mass.assemble(basis.boundary())
        operator = gamma * laplace.assemble(basis) + delta * interior
        operator += np.sqrt(gamma * delta) / 1.42 * robin
        root = linalg.cholesky(interior.toarray(), lower=True)
        return linalg.solve(operator.toarray(), root, assume_a="pos")

    def _conductance(self, x: np.ndarray) -> np.ndarray:
        return self._weights * np.exp(self._field @ x)

    def _factor(self, conductance: np.ndarray, value: np.ndarray) -> np.ndarray:
        band = self._diffusion @ conductance + self._reaction @ (3 * self._weights * value**2)
        return linalg.cholesky_banded(
            band.reshape(-1, self._bandwidth).T, overwrite_ab=True, lower=True, check_finite=False
        )

    def _band_maps(self) -> tuple[int, sparse.csc_array, sparse.csc_array]:
        """Maps from coefficients at the quadrature points to the mass and stiffness bands."""
        basis = self.state_basis
        position = np.full(basis.N, -1)
        position[self._free] = np.arange(len(self._free))
        dofs, values, gradients = _local(basis)
        row, column = np.broadcast_arrays(position[dofs][:, None], position[dofs][None])
        lower = (column >= 0) & (row >= column)
        width = int((row - column)[lower].max()) + 1
        where = (column * width + row - column)[lower], np.nonzero(lower)[2]
        shape = width * len(self._free), len(self._weights)
        reaction = np.einsum("iq,jq->ijq", values, values)[lower]
        diffusion = np.einsum("idq,jdq->ijq", gradients, gradients)[lower]
        return (
            width,
            sparse.csc_array((reaction, where), shape),
            sparse.csc_array((diffusion, where), shape),
        )


def _local(basis: skfem.Basis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The unknown, value and gradient of each local function at each quadrature point."""
    dofs = np.repeat(basis.element_dofs, basis.dx.shape[1], axis=1)
    values = np.stack([np.asarray(function).ravel() for (function,) in basis.basis])
    gradients = np.stack([function.grad.reshape(2, -1) for (function,) in basis.basis])
    return dofs, values, gradients


def _at_quadrature(basis: skfem.Basis) -> list[sparse.csr_array]:
    """Matrices that take coefficients to the values and the two derivatives at those points."""
    dofs, values, gradients = _local(basis)
    points = np.broadcast_to(np.arange(dofs.shape[1]), dofs.shape)
    return [
        sparse.csr_array((entries.ravel(), (points.ravel(), dofs.ravel())))
        for entries in (values, gradients[:, 0], gradients[:, 1])
    ]
