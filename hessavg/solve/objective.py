"""A user's loss as a function of one vector, with the code that has been compiled for it."""

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from hessavg.optim.coordinates import from_real, is_trained, to_real
from hessavg.optim.curvature import PyTree, wide_dtype

_MOST_KEPT = 16  # losses, with their compiled code

_kept: collections.OrderedDict[Any, tuple[Any, "Compiled"]] = collections.OrderedDict()


class Compiled:
    """The functions of one loss. They take `inputs`, the first parameters and the data."""

    loss: Callable[..., Any]

    def __init__(self) -> None:
        self.value_and_grad = jax.jit(jax.value_and_grad(self.value))
        self.product = jax.jit(self._product)
        self.methods: dict[Any, Any] = {}

    def value(self, w: jax.Array, inputs: tuple[PyTree, PyTree]) -> jax.Array:
        like, data = inputs
        with jax.default_matmul_precision("highest"):
            value = self.loss(shaped(w, like), *([] if data is None else [data]))
        value = value[0] if isinstance(value, tuple | list) else value
        if jnp.shape(value) != () or jnp.iscomplexobj(value):
            raise ValueError(
                f"loss must return a real scalar, but gave {jax.typeof(value)}. Take the mean "
                "over the rows."
            )
        return jnp.asarray(value, w.dtype)

    def _product(self, w: jax.Array, v: jax.Array, inputs: tuple[PyTree, PyTree]) -> jax.Array:
        def gradient(w: jax.Array) -> jax.Array:
            return jax.grad(self.value)(w, inputs)

        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            return jax.jvp(gradient, (w,), (v,))[1]
        # The loss has only one derivative, as one with a callback does.
        length = jnp.cbrt(jnp.finfo(w.dtype).eps) * (1 + jnp.abs(w).max()) / jnp.abs(v).max()
        return (gradient(w + length * v) - gradient(w - length * v)) / (2 * length)


class Objective:
    """The loss on its data. Its methods take and give NumPy's float64."""

    def __init__(self, compiled: Compiled, params: PyTree, data: PyTree) -> None:
        self.compiled, self.inputs = compiled, (_checked_params(params), _checked_data(data))
        flat, _ = ravel_pytree(to_real(self.inputs[0], self.inputs[0]))
        self.start, self.dtype = np.asarray(flat, float), np.dtype(wide_dtype(flat))
        self.rows = 0 if data is None else len(jax.tree.leaves(self.inputs[1])[0])
        arrays = filter(is_trained, jax.tree.leaves(self.inputs[0]))
        self.precision = max((jnp.finfo(x.dtype) for x in arrays), key=lambda kind: float(kind.eps))

    def value_and_gradient(self, w: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.compiled.value_and_grad(w.astype(self.dtype), self.inputs)
        return float(value), np.asarray(gradient, float)

    def product(self, w: np.ndarray, v: np.ndarray) -> np.ndarray:
        size = np.abs(v).max()  # which may be beyond float32
        arrays = (x.astype(self.dtype) for x in (w, v / size))
        return size * np.asarray(self.compiled.product(*arrays, self.inputs), float)

    def params(self, w: np.ndarray) -> PyTree:
        return shaped(jnp.asarray(w.astype(self.dtype)), self.inputs[0])


@contextlib.contextmanager
def compiled_for(loss: Callable[..., Any]) -> Iterator[Compiled]:
    """Code is reused while nothing that the loss refers to has changed.

    `jax.jit` goes by a function's identity, and so would miss a new value in its closure.
    """
    _, compiled = _kept.pop(id(loss), None) or (None, Compiled())
    compiled.loss = loss
    yield compiled
    while len(_kept) > _MOST_KEPT:
        _kept.popitem(last=False)


def shaped(w: jax.Array, like: PyTree) -> PyTree:
    flat, unravel = ravel_pytree(to_real(like, like))
    return from_real(unravel(w.astype(flat.dtype)), like, integers=lambda leaf: leaf)


def _checked_params(params: PyTree) -> PyTree:
    """A start such as `[1, 0]` means real numbers. Beside those, an integer array stays fixed."""
    has_reals = any(isinstance(x, float) or _is_real_array(x) for x in jax.tree.leaves(params))

    def converted(x: Any) -> jax.Array:
        array = _array(x, "params")
        is_number = isinstance(x, int | float) or not (has_reals or is_trained(array))
        return array.astype(float if is_number else array.dtype)

    params = jax.tree.map(converted, params)
    if not sum(x.size for x in jax.tree.leaves(params) if is_trained(x)):
        raise ValueError("params holds no numbers. Give the point to start from.")
    return params


def _checked_data(data: PyTree) -> PyTree:
    if data is None:
        return None
    data = jax.tree.map(lambda x: _array(x, "data"), data)
    lengths = {x.shape[0] if x.ndim else 0 for x in jax.tree.leaves(data)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"The arrays of data have {sorted(lengths)} rows. Each needs the same number on its "
            "first axis, of at least one. Let the loss close over anything that has no rows."
        )
    return data


def _is_real_array(x: Any) -> bool:
    return hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.inexact)


def _array(x: Any, name: str) -> jax.Array:
    try:
        return jnp.asarray(x if isinstance(x, jax.Array) else np.asarray(x))
    except TypeError as error:
        raise ValueError(f"{name} must be a pytree of numeric arrays: {error}") from error
