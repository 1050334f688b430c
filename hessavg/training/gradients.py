"""The gradient of a batch of any size, and the batch size that the norm test asks for."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from hessavg.optim.curvature import default_chunk
from hessavg.problems.base import Batch, NoisyProblem, Problem, PyTree
from hessavg.sampling.rows import window
from hessavg.sampling.variance import LARGEST_SIZE, Metric, Moments, required_size, squared_norm
from hessavg.training.devices import Layout

# Rows whose gradient stands in for one sample, where BatchNorm rules out single rows.
GROUP_ROWS = 8


class Gradient(NamedTuple):
    value: jax.Array
    grads: PyTree
    model_state: PyTree
    work: jax.Array  # rows differentiated
    required: Any = 0  # by the norm test


@dataclasses.dataclass(frozen=True)
class GradientBatch:
    """The `count` rows of `order` from `start` on, computed `width` rows at a time.

    Shapes are static, so a short last batch is filled with further rows of weight zero.
    Without an `order`, the batch is all the data as it lies.
    """

    problem: Problem
    layout: Layout
    data: PyTree
    order: Any
    start: jax.Array
    count: jax.Array
    size: jax.Array
    key: jax.Array
    width: int
    accumulate: bool

    def take(self, rows: jax.Array | slice) -> PyTree:
        rows = rows if isinstance(rows, slice) else self.layout.split(rows)
        return self.layout.split(self.problem.take_rows(self.data, rows))

    def loss(self, params: PyTree, state: PyTree, part: Any = 0) -> tuple[jax.Array, PyTree]:
        """The share of micro-batch `part` in the batch's mean loss, and the new state."""
        if self.order is None:
            losses, state = self.problem.loss(
                params, state, Batch(self.take(slice(None)), self.key, self.size)
            )
            return losses.mean(), state
        first = part * self.width
        key = jax.random.fold_in(self.key, part) if self.accumulate else self.key
        data = self.take(window(self.order, self.start + first, self.width))
        losses, state = self.problem.loss(params, state, Batch(data, key, self.size))
        inside = first + jnp.arange(self.width) < self.count
        return jnp.sum(losses, where=inside) / self.count, state

    def mean_loss(self, params: PyTree, state: PyTree, tested: bool) -> jax.Array:
        """The loss behind `gradient`, or if `tested` behind `tested_gradient`, for a line search.

        Over several micro-batches, or row by row, it has one derivative.
        """
        # Row by row, each row has a key of its own, and so another dropout mask than in a batch.
        by_row = tested and self._tests_by_row(state) and not self.problem.is_deterministic
        if not (by_row or self.accumulate):
            return self.loss(params, state)[0]

        def gradient(params: PyTree) -> Gradient:
            return self._by_row(params, state, None)[0] if by_row else self.gradient(params, state)

        @jax.custom_jvp
        def accumulated(params: PyTree) -> jax.Array:
            return gradient(params).value

        @accumulated.defjvp
        def slope(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
            result = gradient(primals[0])
            return result.value, optax.tree.vdot(result.grads, tangents[0])

        return accumulated(params)

    def gradient(self, params: PyTree, state: PyTree) -> Gradient:
        def add(part: Any, sums: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            (value, new), grads = jax.value_and_grad(self.loss, has_aux=True)(params, sums[1], part)
            return optax.tree.add(sums[0], (value, grads)), new

        sums = (jnp.zeros([]), optax.tree.zeros_like(params)), state
        if self.accumulate:
            sums = lax.fori_loop(0, -(-self.count // self.width), add, sums)
        else:
            sums = add(0, sums)
        (value, grads), state = sums
        return Gradient(value, grads, state, self.count)

    def tested_gradient(
        self, params: PyTree, state: PyTree, theta: Any, iota: Any, metric: Metric
    ) -> Gradient:
        """The gradient, with the size that the norm test requires of the next batch."""
        if isinstance(self.problem, NoisyProblem):
            result = self.gradient(params, state)
            exact = jax.grad(self.problem.noise_free_loss)(params, self.data)
            error = squared_norm(optax.tree.sub(result.grads, exact), metric)
            passed = error <= theta**2 * squared_norm(exact, metric) + iota
            doubled = 2 * jnp.minimum(self.size, LARGEST_SIZE // 2)
            return result._replace(work=2 * result.work, required=jnp.where(passed, 0, doubled))
        if self._tests_by_row(state):
            result, variance = self._by_row(params, state, metric)
        else:
            result = self.gradient(params, state)
            _, moments = self._moments(params, state, GROUP_ROWS, metric)
            result = result._replace(work=result.work + GROUP_ROWS * moments.samples)
            variance = GROUP_ROWS * moments.variance()
        norm_squared = squared_norm(result.grads, metric)
        return result._replace(required=required_size(variance, norm_squared, theta, iota))

    def _tests_by_row(self, state: PyTree) -> bool:
        return not (isinstance(self.problem, NoisyProblem) or jax.tree.leaves(state))

    def _by_row(self, params: PyTree, state: PyTree, metric: Metric) -> tuple[Gradient, jax.Array]:
        """The batch's gradient from those of its rows, and at no extra work their variance."""
        total, moments = self._moments(params, state, 1, metric)
        return Gradient(total / self.count, moments.mean(), state, self.count), moments.variance()

    def _moments(
        self, params: PyTree, state: PyTree, group: int, metric: Metric
    ) -> tuple[jax.Array, Moments]:
        """The summed loss, and the moments of the gradients, of all whole groups of rows."""
        groups = self.count // group
        chunk = max(1, min(default_chunk(optax.tree.size(params)), self.width // group))
        chunk += -chunk % self.layout.mesh.size
        shared = params, state, self.data, self.order, self.start, self.key, self.size

        def of_group(index: jax.Array, *shared: PyTree) -> tuple[jax.Array, PyTree]:
            params, state, data, order, start, key, size = shared
            rows = self.problem.take_rows(data, window(order, start + index * group, group))
            batch = Batch(rows, jax.random.fold_in(key, index), size)
            return jax.value_and_grad(lambda p: self.problem.loss(p, state, batch)[0].mean())(
                params
            )

        def of_chunk(number: Any) -> tuple[jax.Array, Moments]:
            indices = number * chunk + jnp.arange(chunk)
            values, grads = self.layout.map(of_group, indices, *shared)
            mask = indices < groups
            return jnp.sum(values, where=mask), Moments.of(grads, mask, metric)

        def add(number: Any, sums: tuple[jax.Array, Moments]) -> tuple[jax.Array, Moments]:
            value, moments = of_chunk(number)
            return sums[0] + value, sums[1].merge(moments, metric)

        zero = optax.tree.zeros_like(jax.eval_shape(of_chunk, 0))
        return lax.fori_loop(0, -(-groups // chunk), add, zero)
