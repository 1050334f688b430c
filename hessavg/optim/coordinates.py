"""Any pytree of parameters as real coordinates, which is all that the methods work on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

PyTree = Any


def to_real(tree: PyTree, params: PyTree) -> PyTree:
    """Where `params` is complex, stacks real and imaginary part; where it is integer, has None."""

    def real(param: Any, leaf: Any) -> Any:
        if jnp.iscomplexobj(param):
            return jnp.stack([jnp.real(leaf), jnp.imag(leaf)])
        return leaf if is_trained(param) else None

    return jax.tree.map(real, params, tree)


def from_real(tree: PyTree, params: PyTree, *, integers: Any = jnp.zeros_like) -> PyTree:
    """Undoes `to_real`. An integer leaf of `params` comes back as `integers(leaf)`."""

    def original(param: Any, leaf: Any) -> Any:
        if jnp.iscomplexobj(param):
            return jax.lax.complex(leaf[0], leaf[1])
        return leaf if is_trained(param) else integers(param)

    return jax.tree.map(original, params, tree)


def is_trained(param: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(param), jnp.inexact)


def size_of(tree: PyTree) -> int:
    """The number of its entries. Unlike Optax's count, it takes leaves that are only shapes."""
    return sum(np.size(leaf) for leaf in jax.tree.leaves(tree))


def as_vector(tree: PyTree) -> np.ndarray:
    """All leaves as one vector on the host, in the order of `ravel_pytree`."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(jax.device_get(tree))])


def from_vector(vector: Any, like: PyTree) -> PyTree:
    """Undoes `as_vector`, on the host or in compiled code.

    It cuts by `split`, whose derivative joins the pieces. That of slices adds padded copies.
    """
    leaves, structure = jax.tree.flatten(like)
    split: Any = np.split if isinstance(vector, np.ndarray) else jnp.split
    ends = np.cumsum([leaf.size for leaf in leaves])
    pieces = split(vector, ends[:-1]) if len(ends) > 1 else [vector]
    pairs = zip(pieces, leaves, strict=True)
    return jax.tree.unflatten(structure, [p.reshape(x.shape).astype(x.dtype) for p, x in pairs])
