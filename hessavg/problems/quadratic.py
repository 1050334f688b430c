"""The stochastic quadratic, `‖Aw − b‖²` seen through noise."""

import functools
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from pydantic import Field, PositiveInt

from hessavg import limits
from hessavg.problems.base import Average, Batch, NoisyProblem, PyTree


class Quadratic(NoisyProblem):
    """`A` has the eigenvalues `1e-4 + (0.1 i)^1.5`. Doubling the batch size halves the noise.

    "mask" zeroes entries of `A` and `b`, at first with probability 0.5. "wishart" perturbs the
    normal equations: `AᵀA + σ‖AᵀA‖_F (GGᵀ − I/d)` and `Aᵀb + σ‖Aᵀb‖ξ`, at first with `σ = 0.1`.
    `instance` is the seed of `A` and `b`.
    """

    headline = "suboptimality"
    is_convex = True

    def __init__(
        self,
        noise: Literal["mask", "wishart"] = "mask",
        dimension: PositiveInt = 100,
        instance: Annotated[int, Field(ge=0, lt=2**32)] | None = None,
    ) -> None:
        limits.check("problem.dimension", dimension, limits.DIMENSION)
        self._noise = noise
        random = np.random.RandomState(instance or 0)
        with threadpoolctl.threadpool_limits(1):  # the same bits in every process
            q = np.linalg.qr(random.standard_normal((dimension, dimension)))[0]
            self._a = (q * (1e-4 + (0.1 * np.arange(1, dimension + 1)) ** 1.5)) @ q.T
            self._b = random.standard_normal(dimension)
            gram = self._a.T @ self._a
            self._minimum = self._value(np.linalg.solve(self._a, self._b))
        row = {"a": self._a, "b": self._b, "gram": gram, "target": self._a.T @ self._b}
        self.train = {name: x[None] for name, x in row.items()}

    def init(self, key: jax.Array) -> tuple[PyTree, None]:
        return jax.random.normal(key, self._b.shape), None

    def loss(self, params: PyTree, state: None, batch: Batch) -> tuple[jax.Array, None]:
        a, b, gram, target = (batch.data[name][0] for name in ("a", "b", "gram", "target"))
        level = 1.0 if batch.hessian else 1.0 / batch.size
        matrix_key, vector_key = jax.random.split(batch.key)
        # Noise needs no double precision, and drawing it is most of a step.
        with jax.default_matmul_precision("highest"):
            if self._noise == "mask":
                a = a * (jax.random.uniform(matrix_key, a.shape, jnp.float32) >= 0.5 * level)
                b = b * (jax.random.uniform(vector_key, b.shape, jnp.float32) >= 0.5 * level)
                return jnp.sum((a @ params - b) ** 2)[None], state
            g = jax.random.normal(matrix_key, a.shape, jnp.float32).astype(a.dtype)
            xi = jax.random.normal(vector_key, b.shape, jnp.float32).astype(a.dtype)
            bend = jnp.sum((params @ g) ** 2) - params @ params / len(b)
            noise = jnp.linalg.norm(gram) * bend - 2 * jnp.linalg.norm(target) * (xi @ params)
            return (self.noise_free_loss(params, batch.data) + 0.1 * level * noise)[None], state

    def noise_free_loss(self, params: PyTree, data: PyTree) -> jax.Array:
        return jnp.sum((jnp.matmul(data["a"][0], params, precision="highest") - data["b"][0]) ** 2)

    def evaluate(self, params: PyTree, state: None, average: Average) -> dict[str, float]:
        value = self._value(np.asarray(params, np.float64))
        return {"objective": value, "suboptimality": value - self._minimum}

    def stand_in(self) -> NoisyProblem:
        # A subclass may have a loss of its own.
        return _first_instance(self._noise, len(self._b)) if type(self) is Quadratic else self

    @staticmethod
    def is_small(folders: object, arguments: Mapping[str, Any]) -> bool:
        return arguments.get("dimension", 0) <= 500

    def _value(self, w: np.ndarray) -> float:
        return float(np.sum((self._a @ w - self._b) ** 2))


_first_instance = functools.lru_cache(maxsize=4)(Quadratic)
