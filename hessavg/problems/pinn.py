"""A physics-informed network: it solves an equation by making its residual small."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal

import jax
import numpy as np
from pydantic import Field, PositiveInt

from hessavg import limits
from hessavg.errors import InputError
from hessavg.problems import perceptron
from hessavg.problems.base import Average, Batch, Problem, PyTree
from hessavg.problems.equations import Burgers, Equation, Poisson
from hessavg.problems.jets import Jet

_TEST_POINTS = 2000
_HIDDEN = {"poisson": [16, 16], "burgers": [20, 20, 20]}


class PhysicsInformed(Problem):
    """A row is a random point, and its loss the squared residual there.

    `rel_error` is the relative L² error against the exact solution, on 2,000 other points.
    `viscosity` is Burgers' `ν`, by default 0.1/π, within the range where that solution is accurate.
    """

    headline = "rel_error"
    is_deterministic = True

    def __init__(
        self,
        equation: Literal["poisson", "burgers"] = "poisson",
        hidden: list[PositiveInt] | None = None,
        points: PositiveInt = 2048,
        viscosity: Annotated[float, Field(ge=1e-3, le=1)] | None = None,
    ) -> None:
        if viscosity is not None and equation != "burgers":
            raise InputError("problem.viscosity belongs to problem.equation=burgers. Leave it out.")
        limits.check("problem.points", points, limits.POINTS)
        self.equation: Equation = (
            Poisson() if equation == "poisson" else Burgers(viscosity or 0.1 / math.pi)
        )
        self._sizes = [2, *(_HIDDEN[equation] if hidden is None else hidden), 1]
        random = np.random.RandomState(0)
        self.test, self.train = (self._draw(random, count) for count in (_TEST_POINTS, points))

    def _draw(self, random: np.random.RandomState, count: int) -> dict[str, np.ndarray]:
        low, high = self.equation.corners
        points = random.uniform(low, high, (count, 2))
        return {"points": points, "solution": self.equation.solution(points)}

    def init(self, key: jax.Array) -> tuple[PyTree, None]:
        return perceptron.init(key, self._sizes), None

    def predict(self, params: PyTree, points: jax.Array) -> Jet:
        """The solution that the network stands for, with its derivatives."""
        equation, (low, high) = self.equation, self.equation.corners

        def jet(function: Callable[[jax.Array], jax.Array]) -> Jet:
            return Jet.of(function, points, equation.space_axes)

        x = jet(lambda points: 2 * (points - low) / (high - low) - 1)
        with jax.default_matmul_precision("highest"):
            for layer in params[:-1]:
                x = x.affine(layer["kernel"], layer["bias"]).tanh()
            free = x.affine(params[-1]["kernel"][:, 0], params[-1]["bias"][0])
        return jet(equation.lift).plus(jet(equation.mask).times(free))

    def loss(self, params: PyTree, state: None, batch: Batch) -> tuple[jax.Array, None]:
        return self.residuals(params, state, batch) ** 2, state

    def residuals(self, params: PyTree, state: None, batch: Batch) -> jax.Array:
        points = batch.data["points"]
        return self.equation.residual(self.predict(params, points), points)

    def test_metrics(self, params: PyTree, state: None, data: PyTree) -> dict[str, jax.Array]:
        error = self.predict(params, data["points"]).value - data["solution"]
        return {"rel_error": error**2, "squared_solution": data["solution"] ** 2}

    def evaluate(self, params: PyTree, state: None, average: Average) -> dict[str, float]:
        means = super().evaluate(params, state, average)
        error = math.sqrt(means["rel_error"] / means["squared_solution"])
        return {"objective": means["objective"], "rel_error": error}

    def identifying_data(self) -> list[Any]:
        """Without the solution, whose last bits differ between processors."""
        return [data["points"] for data in (self.train, self.test) if data]
