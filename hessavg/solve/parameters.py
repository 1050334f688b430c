"""A user's model as one real vector of what is trained, and the rest, which stays as it is."""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hessavg.optim.curvature import PyTree


class _Part(NamedTuple):
    """A model of Flax or Equinox, or one plain leaf."""

    leaves: list[Any]
    is_trained: list[bool]
    build: Callable[[list[Any]], Any]


class Parameters:
    """In a model, what `nnx.grad` or `eqx.filter_grad` differentiates is trained.

    Elsewhere that is each Python number and each array of real or complex numbers. A start that
    has only integers, such as `np.array([1, 0])`, means real numbers.

    Attributes:
        start: The trained numbers in float64; of a complex array the real parts come first.
        dtype: In which the vector is computed with.
        precision: That of the coarsest trained array.
        fixed_integers: The names of the integer arrays that the user may have meant to train.
    """

    def __init__(self, params: PyTree) -> None:
        named, self._structure = jax.tree.flatten_with_path(params, is_leaf=_is_model)
        nodes = [node for _, node in named]
        only_integers = not any(_is_inexact(x) or _is_model(x) for x in nodes)
        self._parts = [_part(node, only_integers) for node in nodes]
        self.fixed_integers = [
            f"params{jax.tree_util.keystr(path)}"
            for (path, node), part in zip(named, self._parts, strict=True)
            if _is_integer_array(node) and not part.is_trained[0]
        ]
        self._arrays = [
            _as_inexact(leaf)
            for part in self._parts
            for leaf, is_trained in zip(part.leaves, part.is_trained, strict=True)
            if is_trained
        ]
        if not sum(array.size for array in self._arrays):
            raise ValueError(
                "params holds no numbers to train. Give the point to start from; in a model of "
                "Equinox as arrays, and in one of NNX as nnx.Param."
            )
        self.start = np.concatenate([_as_real(array) for array in self._arrays], dtype=float)
        kinds = [jnp.finfo(array.dtype) for array in self._arrays]
        self.precision = max(kinds, key=lambda kind: float(kind.eps))
        self.dtype = np.dtype(np.float64 if any(kind.bits == 64 for kind in kinds) else np.float32)

    def traced(self, w: jax.Array) -> PyTree:
        """The model at `w`, within compiled code."""
        return self._built(w, lambda leaf: jnp.asarray(leaf) if _is_numeric_array(leaf) else leaf)

    def at(self, w: np.ndarray) -> PyTree:
        return self._built(w, lambda leaf: leaf)

    def errors(self, w: np.ndarray) -> PyTree:
        """As `at`, with zero for each number that is not trained."""

        def zeroed(leaf: Any) -> Any:
            return np.zeros_like(leaf) if _is_numeric_array(leaf) else leaf

        return self._built(w, zeroed)

    def _built(self, w: Any, fixed: Callable[[Any], Any]) -> PyTree:
        pieces = self._pieces(w)

        def rebuilt(part: _Part) -> Any:
            pairs = zip(part.leaves, part.is_trained, strict=True)
            return part.build([next(pieces) if is_trained else fixed(x) for x, is_trained in pairs])

        return jax.tree.unflatten(self._structure, list(map(rebuilt, self._parts)))

    def _pieces(self, w: Any) -> Iterator[jax.Array]:
        """By `split`, whose derivative joins the pieces. That of slices adds padded copies."""
        sizes = [array.size * (2 if np.iscomplexobj(array) else 1) for array in self._arrays]
        split = np.split if isinstance(w, np.ndarray) else jnp.split
        pieces = split(w, np.cumsum(sizes[:-1])) if len(sizes) > 1 else [w]
        piece: Any
        for array, piece in zip(self._arrays, pieces, strict=True):
            if np.iscomplexobj(array):
                piece = piece[: array.size] + 1j * piece[array.size :]
            piece = piece.reshape(array.shape).astype(array.dtype)
            yield jax.device_put(piece) if isinstance(piece, np.ndarray) else piece


def _part(node: Any, only_integers: bool) -> _Part:
    if not _is_model(node):
        is_number = isinstance(node, int) and not isinstance(node, bool)
        is_trained = _is_inexact(node) or is_number or (only_integers and _is_integer_array(node))
        return _Part([node], [is_trained], lambda leaves: leaves[0])
    if _is_instance(node, "equinox", "Module"):
        leaves, structure = jax.tree.flatten(node)
        is_array = [_is_inexact(x) and hasattr(x, "dtype") for x in leaves]
        return _Part(leaves, is_array, functools.partial(jax.tree.unflatten, structure))
    nnx = sys.modules["flax.nnx"]
    graph, state = nnx.split(node) if isinstance(node, nnx.Module) else (None, node)
    leaves, structure = jax.tree.flatten(state)
    variables = jax.tree.leaves(state, is_leaf=lambda x: isinstance(x, nnx.Variable))
    is_param = [
        isinstance(variable, nnx.Param) and _is_inexact(x)
        for variable in variables
        for x in jax.tree.leaves(variable)
    ]

    def build(leaves: list[Any]) -> Any:
        state = jax.tree.unflatten(structure, leaves)
        return state if graph is None else nnx.merge(graph, state)

    return _Part(leaves, is_param, build)


def _is_model(node: Any) -> bool:
    kinds = ("equinox", "Module"), ("flax.nnx", "Module"), ("flax.nnx", "Variable")
    return any(_is_instance(node, *kind) for kind in kinds)


def _is_instance(node: Any, module: str, name: str) -> bool:
    """A library that has not been imported cannot have made `node`."""
    return module in sys.modules and isinstance(node, getattr(sys.modules[module], name))


def _has_type(x: Any, kind: Any) -> bool:
    return hasattr(x, "dtype") and hasattr(x, "shape") and jax.dtypes.issubdtype(_type(x), kind)


def _type(x: Any) -> Any:
    return (
        x.dtype if isinstance(x, jax.Array) else np.asarray(x).dtype
    )  # pandas has types of its own


def _is_inexact(x: Any) -> bool:
    return isinstance(x, float | complex) or _has_type(x, jnp.inexact)


def _is_integer_array(x: Any) -> bool:
    return _has_type(x, jnp.integer)


def _is_numeric_array(x: Any) -> bool:
    return _has_type(x, jnp.number) or _has_type(x, jnp.bool_)


def _as_inexact(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype if _is_inexact(array) else float))


def _as_real(array: np.ndarray) -> np.ndarray:
    parts = [array.real, array.imag] if np.iscomplexobj(array) else [array]
    return np.ravel(parts).astype(float)
