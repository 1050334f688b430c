"""Any pytree of parameters as real coordinates, which is all that the methods work on."""

from typing import Any

import jax
import jax.numpy as jnp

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
