"""The gradient of a batch of any size, and the batch size that a rule's test asks for."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from hessavg.errors import InputError
from hessavg.optim.products import default_chunk
from hessavg.problems.base import Batch, NoisyProblem, Problem, PyTree
from hessavg.sampling.rows import window
from hessavg.sampling.rules import SamplingRule
from hessavg.sampling.variance import (
    LARGEST_SIZE,
    Metric,
    Moments,
    size_for,
    squared_norm,
    whole_rows,
)
from hessavg.training.devices import Layout

# Rows whose gradient stands in for one sample, where BatchNorm rules out single rows.
GROUP_ROWS = 8


class Gradient(NamedTuple):
    value: jax.Array
    grads: PyTree
    model_state: PyTree
    work: jax.Array  # rows differentiated
    required: Any = 0  # by the rule's test


class BatchTest(NamedTuple):
    """A rule's test. One that looks at gradients is `shown` the first rows of a batch."""

    rule: SamplingRule
    shown: int = 0
    has_more: bool = False  # whether the batch has further rows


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

    def mean_loss(self, params: PyTree, state: PyTree, test: BatchTest | None) -> jax.Array:
        """The loss behind `gradient`, or with a `test` behind `tested_gradient`, for a line search.

        Over several micro-batches, or row by row, it has one derivative.
        """
        # Row by row, each row has a key of its own, and so another dropout mask than in a batch.
        by_row = (
            test is not None and self._tests_by_row(state) and not self.problem.is_deterministic
        )
        if not (by_row or self.accumulate):
            return self.loss(params, state)[0]

        def gradient(params: PyTree) -> Gradient:
            if not (by_row and test):
                return self.gradient(params, state)
            if test.shown:
                return self._with_rows_shown(params, state, test)[0]
            return self._by_row(params, state, None)[0]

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
        self, params: PyTree, state: PyTree, test: BatchTest, step: jax.Array, metric: Metric
    ) -> Gradient:
        """The gradient, with the size that the rule requires of the next batch."""
        if test.shown:
            result, gradients = self._with_rows_shown(params, state, test)
            if gradients is None:
                return result
            return result._replace(required=_asked(test.rule, gradients, result.grads, step))

        def allowed_error(gradient: PyTree) -> jax.Array:
            return test.rule.allowed_error(squared_norm(gradient, metric), step.astype(float))

        if isinstance(self.problem, NoisyProblem):
            result = self.gradient(params, state)
            exact = jax.grad(self.problem.noise_free_loss)(params, self.data)
            passed = squared_norm(optax.tree.sub(result.grads, exact), metric) <= allowed_error(
                exact
            )
            doubled = 2 * jnp.minimum(self.size, LARGEST_SIZE // 2)
            return result._replace(work=2 * result.work, required=jnp.where(passed, 0, doubled))
        if self._tests_by_row(state):
            result, variance = self._by_row(params, state, metric)
        else:
            result = self.gradient(params, state)
            _, moments = self._moments(params, state, GROUP_ROWS, metric)
            result = result._replace(work=result.work + GROUP_ROWS * moments.samples)
            variance = GROUP_ROWS * moments.variance()
        return result._replace(required=size_for(variance, allowed_error(result.grads)))

    def _with_rows_shown(
        self, params: PyTree, state: PyTree, test: BatchTest
    ) -> tuple[Gradient, PyTree | None]:
        """The batch's gradient, and those of its first rows, unless there are too few to test."""
        group = 1 if self._tests_by_row(state) else GROUP_ROWS
        samples = test.shown // group
        if samples < 2:
            return self.gradient(params, state), None
        indices = jnp.arange(samples + -samples % self.layout.mesh.size)
        stacked = self._of_groups(params, state, indices, group)
        values, gradients = jax.tree.map(lambda x: x[:samples], stacked)
        value, mean = jax.tree.map(lambda x: x.mean(0), (values, gradients))
        if group > 1:  # each group's deviation, scaled up to the variance of a single row
            result = self.gradient(params, state)
            rows = jax.tree.map(
                lambda g, own, whole: whole + group**0.5 * (g - own), gradients, mean, result.grads
            )
            return result._replace(work=result.work + group * samples), rows
        if test.has_more:
            rest = dataclasses.replace(
                self,
                start=self.start + samples,
                count=self.count - samples,
                key=jax.random.fold_in(self.key, len(indices)),
            ).gradient(params, state)
            share = samples / self.count
            value, mean = jax.tree.map(
                lambda a, b: (share * a + (1 - share) * b).astype(a.dtype), (value, mean), rest[:2]
            )
        return Gradient(value, mean, state, self.count), gradients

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

        def of_chunk(number: Any) -> tuple[jax.Array, Moments]:
            indices = number * chunk + jnp.arange(chunk)
            values, grads = self._of_groups(params, state, indices, group)
            mask = indices < groups
            return jnp.sum(values, where=mask), Moments.of(grads, mask, metric)

        def add(number: Any, sums: tuple[jax.Array, Moments]) -> tuple[jax.Array, Moments]:
            value, moments = of_chunk(number)
            return sums[0] + value, sums[1].merge(moments, metric)

        zero = optax.tree.zeros_like(jax.eval_shape(of_chunk, 0))
        return lax.fori_loop(0, -(-groups // chunk), add, zero)

    def _of_groups(
        self, params: PyTree, state: PyTree, indices: jax.Array, group: int
    ) -> tuple[jax.Array, PyTree]:
        """The loss and the gradient of each of these groups of rows, stacked."""

        def of_group(index: jax.Array, *shared: PyTree) -> tuple[jax.Array, PyTree]:
            params, state, data, order, start, key, size = shared
            rows = self.problem.take_rows(data, window(order, start + index * group, group))
            batch = Batch(rows, jax.random.fold_in(key, index), size)
            return jax.value_and_grad(lambda p: self.problem.loss(p, state, batch)[0].mean())(
                params
            )

        shared = params, state, self.data, self.order, self.start, self.key, self.size
        return self.layout.map(of_group, indices, *shared)


def _asked(rule: SamplingRule, gradients: PyTree, mean: PyTree, step: jax.Array) -> jax.Array:
    required = rule.required_size(gradients, mean, step)
    if required is None or jnp.shape(required) != ():
        raise InputError(f"{type(rule).__name__}.required_size must return one number of rows.")
    return whole_rows(required)
