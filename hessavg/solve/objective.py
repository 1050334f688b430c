"""The loss of `minimize` as a function of one vector, with the code that is compiled for it."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hessavg.optim.curvature import PyTree
from hessavg.solve.failures import Failures
from hessavg.solve.inputs import Term, kept_for, trace_terms
from hessavg.solve.kernels import Kernels
from hessavg.solve.parameters import Parameters
from hessavg.solve.sizes import beside

_SMALL = 2**17  # parameters × rows, for which waking a thread takes longer than the work


class Compiled(Kernels):
    """What is kept for all losses with one trace. `functions` are those of the latest call."""

    functions: Sequence[Callable[[jax.Array, PyTree], jax.Array]]

    def __init__(self) -> None:
        super().__init__(quick=True)

    def value(self, w: jax.Array, data: Sequence[PyTree]) -> jax.Array:
        first, *others = (f(w, rows) for f, rows in zip(self.functions, data, strict=True))
        return sum(others, first)

    def derivatives(self, w: jax.Array, v: jax.Array, data: Sequence[PyTree]) -> Any:
        """The value, the gradient and the product with `v`, in one program to compile."""
        (value, gradient), (_, product) = jax.jvp(
            lambda w: jax.value_and_grad(self.value)(w, data), (w,), (v,)
        )
        return value, gradient, product


class Objective:
    """The sum of the terms' losses. Its methods take and give NumPy's float64."""

    price = 1.0

    def __init__(self, parameters: Parameters, terms: list[Term]) -> None:
        self.parameters, self.data = parameters, [term.data for term in terms]
        self.rows = [term.rows for term in terms]
        self.is_small = len(parameters.start) * max(sum(self.rows), 1) <= _SMALL
        self._further_scalars = 0
        functions = [functools.partial(self._scalar, term.function) for term in terms]
        trace = trace_terms(functions, parameters, terms)  # type: ignore[arg-type]
        self.failures = Failures(bool(trace.callbacks))
        self.compiled = compiled = kept_for(trace, Compiled)
        compiled.functions = [functools.partial(_scalar, term.function) for term in terms]
        self._derivatives = compiled.jitted("second", compiled.derivatives, small=self.is_small)
        start = parameters.start.astype(parameters.dtype)
        self.has_second_derivative = compiled.allows("second", start, start, self.data)

    def value_and_gradient(self, w: np.ndarray) -> tuple[float, np.ndarray]:
        w = w.astype(self.parameters.dtype)
        with self.failures.tolerated():
            if self.has_second_derivative:
                value, gradient, _ = self._derivatives(w, np.zeros_like(w), self.data)
            else:
                both = jax.value_and_grad(self.compiled.value)
                value, gradient = self.compiled.jitted("first", both)(w, self.data)
            return float(value), np.asarray(gradient, float)
        return np.inf, np.full(len(w), np.nan)

    def product(self, w: np.ndarray, v: np.ndarray) -> np.ndarray:
        size = np.abs(v).max()  # which may be beyond float32
        arrays = (x.astype(self.parameters.dtype) for x in (w, v / size))
        with self.failures.tolerated():
            return size * np.asarray(self._derivatives(*arrays, self.data)[2], float)
        return np.full(len(w), np.nan)

    def batch_weight(self, term: int, count: int) -> float | None:
        """The factor that makes a term's loss on `count` random rows an estimate of it on all.

        That is 1 for a mean over the rows. It is None unless two checks hold: exchanging rows
        between two batches keeps their total, and one row repeated gives a mean or a sum.
        """
        if self.failures.has_callbacks:
            return None
        start = self.parameters.start
        with contextlib.suppress(Exception):  # as when the loss closes over an array of all rows
            for w in (beside(start), start):
                if (values := self._on_batches(term, w, count)) is not None:
                    return _weight(*values, self.rows[term] / count, self.parameters.precision.eps)
        return None

    def remarks(self) -> list[str]:
        if not self._further_scalars:
            return self.failures.remarks()
        further = (
            "The loss returned several numbers. The first was minimized, and the rest taken for "
            "auxiliary values; to minimize their sum, return that."
        )
        return [further, *self.failures.remarks()]

    def _on_batches(self, term: int, w: np.ndarray, count: int) -> tuple[np.ndarray, float] | None:
        """The loss on five batches, and on the last one's row repeated for all rows."""
        compiled, rows, random = self.compiled, self.rows[term], np.random.default_rng(0)
        drawn = random.integers(rows, size=2 * count)
        batches = np.concatenate([drawn, random.permutation(drawn), np.full(count, drawn[0])])

        def values(w: jax.Array, data: PyTree, batches: jax.Array) -> tuple[jax.Array, jax.Array]:
            def on(rows: jax.Array) -> jax.Array:
                return compiled.functions[term](w, jax.tree.map(lambda x: x[rows], data))

            return jax.lax.map(on, batches), on(jnp.full(rows, batches[-1, 0]))

        jitted = compiled.jitted(("batches", term), values, small=True, once=True)
        some, repeated = jitted(
            w.astype(self.parameters.dtype), self.data[term], batches.reshape(5, -1)
        )
        some = np.asarray(some, float)
        return (some, float(repeated)) if np.isfinite([*some, repeated]).all() else None

    def _scalar(self, function: Callable[..., Any], w: jax.Array, rows: PyTree) -> jax.Array:
        def noting(w: jax.Array, rows: PyTree) -> Any:
            output = function(w, rows)
            if isinstance(output, tuple | list):
                self._further_scalars += sum(getattr(x, "shape", None) == () for x in output[1:])
            return output

        return _scalar(noting, w, rows)


def _scalar(function: Callable[..., Any], w: jax.Array, rows: PyTree) -> jax.Array:
    output = function(w, rows)
    value = output[0] if isinstance(output, tuple | list) else output
    if jnp.shape(value) != () or jnp.iscomplexobj(value):
        raise ValueError(
            f"loss must return a real scalar, but gave {jax.typeof(value)}. Take the mean over "
            "the rows, or pass residuals to hessavg.least_squares."
        )
    return jnp.asarray(value, w.dtype)


def _weight(some: np.ndarray, repeated: float, times: float, eps: Any) -> float | None:
    rounding = 100 * float(eps)
    if abs(some[:2].sum() - some[2:4].sum()) > rounding * np.abs(some[:4]).sum():
        return None
    fitting = (w for w in (1.0, times) if np.isclose(w * some[4], repeated, rounding**0.5, 0))
    return next(fitting, None)
