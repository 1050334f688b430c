"""The methods of `minimize`, and the compiled loop that takes their steps."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from hessavg.optim import alias
from hessavg.optim.convolutions import needs_fast_convolutions, with_fast_convolutions
from hessavg.optim.curvature import PyTree
from hessavg.optim.linesearch import LineSearchState, with_line_search
from hessavg.optim.rivals import ssbroyden
from hessavg.optim.searches import strong_wolfe
from hessavg.optim.secants import Secants
from hessavg.sampling.cost import HessianCost, work
from hessavg.sampling.rows import random_rows
from hessavg.solve.objective import Compiled

MOST_STEPS = 256  # in one call

_BUILDERS = {
    "lan": lambda every, key: alias.lan(update_every=every or 16, key=key),
    "fan": lambda every, _: alias.fan(None, b2=0.5, damping=1e-8, update_every=every or 8),
    "ssbroyden": lambda *_: ssbroyden(),
    "lbfgs": lambda *_: with_line_search(None, functools.partial(Secants.empty, 20), strong_wolfe),
}
METHODS = tuple(_BUILDERS)


class Frame(NamedTuple):
    """A method moves `z`, and the parameters are `origin + units · z`."""

    origin: jax.Array
    units: jax.Array


class Limits(NamedTuple):
    """The loop ends after `steps`, before passing `eec`, or at two idle steps in a row.

    A step is idle if it gains less than `tolerance` of the loss and of the gain since
    `first_value`, or moves no parameter by that share of its size.
    """

    steps: Any
    eec: Any
    tolerance: Any
    first_value: Any


class Carry(NamedTuple):
    z: jax.Array
    state: LineSearchState
    steps: jax.Array
    idle: jax.Array


class Log(NamedTuple):
    """Of one call: the loss after each of its `steps`, and the E.E.C. so far."""

    steps: jax.Array
    values: jax.Array
    eec: jax.Array
    is_over_budget: jax.Array


@dataclasses.dataclass(frozen=True)
class Method:
    """Gradients take all rows. An update, at `every`-th step, takes `hessian_rows` for `price`."""

    name: str
    every: int
    hessian_rows: int
    price: float

    @classmethod
    def of(cls, name: str, parameters: int, rows: int) -> Self:
        declared, rows = _BUILDERS[name](None, 0).declaration, max(rows, 1)
        cost = HessianCost(declared.products, declared.every, 0, declared.is_capped)
        hessian_rows = min(rows, cost.balanced_rows(rows, parameters))
        price = work(0, cost.products_for(parameters), hessian_rows) / rows
        # With few rows or none, a Hessian batch cannot be small, so updates are made rare.
        return cls(name, max(cost.every, math.ceil(price)), hessian_rows, price)

    def compile(self, compiled: Compiled) -> tuple[Any, Any]:
        """`start` and `advance`, which compile once for each shape of their arguments."""
        if self not in compiled.methods:
            advance = functools.partial(self._advance, compiled)
            compiled.methods[self] = jax.jit(self._start), jax.jit(advance, donate_argnums=0)
        return compiled.methods[self]

    def _start(self, value: jax.Array, gradient: jax.Array, seed: jax.Array) -> Carry:
        z = jnp.zeros_like(gradient)
        state = _BUILDERS[self.name](self.every, seed).init(z)
        return Carry(z, state._replace(value=value, grad=gradient), jnp.int32(0), jnp.int32(0))

    def _advance(
        self, compiled: Compiled, carry: Carry, frame: Frame, limits: Limits, seed: Any, inputs: Any
    ) -> tuple[Carry, jax.Array, Log]:
        tx, (like, data) = _BUILDERS[self.name](self.every, 0), inputs

        def point(z: jax.Array) -> jax.Array:
            return frame.origin + frame.units * z

        def loss(z: jax.Array, rows: PyTree = data) -> jax.Array:
            return compiled.value(point(z), (like, rows))

        def sample(step: jax.Array) -> PyTree:
            if data is None or self.hessian_rows == (count := len(jax.tree.leaves(data)[0])):
                return data
            key = jax.random.fold_in(jax.random.key(seed), step)
            return jax.tree.map(lambda x: x[random_rows(key, self.hessian_rows, count)], data)

        def step(both: tuple[Carry, Log]) -> tuple[Carry, Log]:
            (z, old, steps, idle), log = both
            losses = {"value_fn": loss, "hessian_fn": lambda z: loss(z, sample(steps))}
            move, new = tx.update(old.grad, old, z, value=old.value, grad=old.grad, **losses)
            updated = self.price and new.direction.counters.products > 0
            eec = log.eec[log.steps] + new.num_linesearch_steps + self.price * updated
            scale = jnp.minimum(jnp.abs(new.value), limits.first_value - new.value)
            is_idle = old.value - new.value <= limits.tolerance * scale
            size = jnp.abs(point(z)) + jnp.abs(frame.units * z)
            is_idle |= (jnp.abs(frame.units * move) <= limits.tolerance * size).all()
            fits, count = eec <= limits.eec, log.steps + 1
            values, spent = log.values.at[count].set(new.value), log.eec.at[count].set(eec)
            after = Carry(jnp.where(fits, z + move, z), new, steps + 1, (idle + 1) * is_idle)
            return after, Log(log.steps + fits, values, spent, ~fits)

        def is_affordable(now: Carry, log: Log) -> jax.Array:
            least = 1 + self.price * (now.steps % self.every == 0)
            return (log.eec[log.steps] + least <= limits.eec) & ~log.is_over_budget

        def proceed(both: tuple[Carry, Log]) -> jax.Array:
            now, log = both
            is_moving = ~now.state.failed & (now.idle < 2)
            return (log.steps < limits.steps) & is_moving & is_affordable(now, log)

        def loop(carry: Carry) -> tuple[Carry, Log]:
            zeros = jnp.zeros(MOST_STEPS + 1, carry.z.dtype)
            return lax.while_loop(
                proceed, step, (carry, Log(jnp.int32(0), zeros, zeros, jnp.zeros([], bool)))
            )

        convolves = needs_fast_convolutions(loss, carry.z)
        carry, log = (with_fast_convolutions(loop) if convolves else loop)(carry)
        return carry, point(carry.z), log._replace(is_over_budget=~is_affordable(carry, log))
