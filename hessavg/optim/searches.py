"""Rules for the length of a step. Each tries the unit step first."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hessavg.optim.products import ValueFn

_MOST_TRIALS = 30
_PATIENT_TRIALS = 10
_BACKTRACKING_DECREASE = 0.1  # Armijo's constant
_WOLFE_DECREASE, _WOLFE_FLATTENING = 1e-4, 0.9
_EXPANSION = 4.0


class Found(NamedTuple):
    """Where a search ended, after `number` evaluations of the loss and its gradient."""

    number: jax.Array
    step_size: jax.Array
    value: jax.Array
    gradient: jax.Array
    accepted: jax.Array


# From the loss as a function of the step, the way, and the value and gradient at its start.
Search = Callable[[ValueFn, jax.Array, jax.Array, jax.Array], Found]


def backtrack(loss: ValueFn, way: jax.Array, value: jax.Array, gradient: jax.Array) -> Found:
    """The first step size `t`, from 1 down, with `loss(t · way) ≤ value + c · t · slope`."""
    slope = jnp.sum(gradient * way)

    def next_step_size(last: Found) -> jax.Array:
        """The minimum of the parabola through what is known, within a tenth and a half.

        Far out on a loss that rises like a line, that gains only a factor of four at a time. So a
        long search goes to where the tangents at both ends meet.
        """
        promised = -slope * last.step_size
        factor = promised / (2 * (last.value - value + promised))
        factor = jnp.clip(jnp.nan_to_num(factor), 0.1, 0.5)
        far = jnp.sum(last.gradient * way) * last.step_size
        meeting = jnp.maximum((value - last.value + far) / (far + promised), 1e-6)
        is_long = (last.number >= _PATIENT_TRIALS) & (far > 0) & (meeting < factor)
        factor = jnp.where(is_long & (meeting * promised > _rounding(value)), meeting, factor)
        return jnp.where(last.number == 0, 1, factor * last.step_size)

    def attempt(last: Found) -> Found:
        step_size = next_step_size(last)
        reached, there = jax.value_and_grad(loss)(step_size * way)
        enough = reached <= value + _BACKTRACKING_DECREASE * step_size * slope
        accepted = enough & (slope < 0) & jnp.isfinite(reached) & jnp.isfinite(there).all()
        return Found(last.number + 1, step_size, reached.astype(value.dtype), there, accepted)

    def proceed(last: Found) -> jax.Array:
        visible = -slope * last.step_size > _rounding(value)
        return (last.number == 0) | (~last.accepted & visible & (last.number < _MOST_TRIALS))

    untried = Found(jnp.int32(0), jnp.ones_like(value), value, gradient, jnp.zeros([], bool))
    return lax.while_loop(proceed, attempt, untried)


class _End(NamedTuple):
    step_size: jax.Array
    value: jax.Array
    slope: jax.Array


class _Bracket(NamedTuple):
    """A minimum lies between the `best` step so far, which has `gradient`, and the `other`."""

    best: _End
    other: _End
    gradient: jax.Array
    number: jax.Array
    is_flat: jax.Array


def strong_wolfe(loss: ValueFn, way: jax.Array, value: jax.Array, gradient: jax.Array) -> Found:
    """A step that lowers the loss and flattens its slope, so that its secant pair is curved.

    It goes beyond the unit step where that is too short (Nocedal and Wright, section 3.5). If no
    step is flat enough, it takes the lowest.
    """
    start = _End(jnp.zeros_like(value), value, jnp.sum(gradient * way))

    def attempt(old: _Bracket) -> _Bracket:
        step_size = jnp.where(old.number == 0, 1, _between(old.best, old.other))
        reached, there = jax.value_and_grad(loss)(step_size * way)
        new = _End(step_size, reached.astype(value.dtype), jnp.sum(there * way))
        ceiling = jnp.minimum(value + _WOLFE_DECREASE * step_size * start.slope, old.best.value)
        is_finite = jnp.isfinite(new.value) & jnp.isfinite(new.slope)
        is_lower = (new.value <= ceiling) & is_finite & (start.slope < 0)
        has_passed = new.slope * jnp.sign(old.other.step_size - old.best.step_size) >= 0
        return _Bracket(
            best=_either(is_lower, new, old.best),
            other=_either(is_lower, _either(has_passed, old.best, old.other), new),
            gradient=jnp.where(is_lower, there, old.gradient),
            number=old.number + 1,
            is_flat=is_lower & (jnp.abs(new.slope) <= -_WOLFE_FLATTENING * start.slope),
        )

    def proceed(now: _Bracket) -> jax.Array:
        width = jnp.abs(now.other.step_size - now.best.step_size)
        visible = -start.slope * width > _rounding(value)
        return (now.number == 0) | (~now.is_flat & visible & (now.number < _MOST_TRIALS))

    beyond = _End(*(jnp.full_like(value, jnp.inf) for _ in _End._fields))
    untried = _Bracket(start, beyond, gradient, jnp.int32(0), jnp.zeros([], bool))
    end = lax.while_loop(proceed, attempt, untried)
    return Found(end.number, *end.best[:2], end.gradient, end.best.step_size > 0)


def _between(best: _End, other: _End) -> jax.Array:
    """The minimum of the cubic through both ends, kept a tenth of the way from each."""
    width = other.step_size - best.step_size
    promised = -best.slope * width
    rise, far_slope = (other.value - best.value) / promised, other.slope * width / promised
    bend = far_slope - 1 - 3 * rise
    root = jnp.sqrt(bend**2 + far_slope)
    cubic = 1 - (far_slope + root - bend) / (far_slope + 1 + 2 * root)
    # Far up an exponential, a cubic would shorten the step by only a third at a time.
    is_steep = ~(rise < 4)
    fraction = jnp.where(is_steep, 0.1, jnp.clip(jnp.nan_to_num(cubic, nan=0.5), 0.1, 0.9))
    inside = best.step_size + fraction * width
    return jnp.where(jnp.isinf(width), _EXPANSION * best.step_size, inside)


def _either(condition: jax.Array, first: _End, second: _End) -> _End:
    return _End(*(jnp.where(condition, a, b) for a, b in zip(first, second, strict=True)))


def _rounding(value: jax.Array) -> jax.Array:
    """A smaller decrease of the loss cannot be seen."""
    return 10 * jnp.finfo(value.dtype).eps * jnp.abs(value)
