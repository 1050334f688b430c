"""Matrix-free curvature: Hessian products, and the diagonals and matrices made from them."""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree

from hessavg.optim import platform

PyTree = Any
ValueFn = Callable[[PyTree], jax.Array]

_WORD = 32  # random bits in a uint32

_may_stack = contextvars.ContextVar("may_stack", default=True)


def wide_dtype(x: Any) -> jnp.dtype:
    """The dtype in which curvature is summed: that of `x`, and at least float32."""
    return jnp.promote_types(jnp.result_type(x), jnp.float32)


def wide_zeros(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros_like(x, dtype=wide_dtype(x)), tree)


def hessian_operator(value_fn: ValueFn, params: PyTree) -> Callable[[PyTree], PyTree]:
    """Returns `v ↦ Hv`. All products share one forward and one backward pass at `params`."""
    try:
        return jax.linearize(jax.grad(value_fn), params)[1]
    except (TypeError, ValueError, NotImplementedError) as error:
        failure = error
    jax.eval_shape(value_fn, params)  # a fault of the loss itself is raised as it is
    raise ValueError(
        "This optimizer differentiates value_fn twice, and JAX could not: "
        f"{str(failure).partition(chr(10))[0]} Callbacks and lax.while_loop are the usual causes. "
        "Write that part in JAX with lax.scan, give it a jax.custom_jvp rule that is itself "
        "differentiable, pass a smooth stand-in as value_fn, or use a first-order optimizer."
    ) from failure


def threefry_words(key: jax.Array | int | None) -> jax.Array:
    """The two words of a Threefry key, from a key of any kind or from a seed."""
    key = jnp.asarray(0 if key is None else key)
    is_seed = key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer)
    return jax.random.bits(jax.random.key(key) if is_seed else key, (2,), jnp.uint32)


def rademacher_like(key: jax.Array, tree: PyTree) -> PyTree:
    """Independent signs in the shape of `tree`, at the price of one random bit each."""
    leaves, structure = jax.tree.flatten(tree)
    ends = list(itertools.accumulate(-(-jnp.size(leaf) // _WORD) for leaf in leaves))
    words = jax.random.bits(key, (ends[-1],), jnp.uint32)

    def signs(leaf: jax.Array, start: int, end: int) -> jax.Array:
        bits = (words[start:end, None] >> jnp.arange(_WORD, dtype=jnp.uint32)) & 1
        flat = jnp.where(bits, -1, 1).astype(jnp.result_type(leaf)).ravel()
        return flat[: jnp.size(leaf)].reshape(jnp.shape(leaf))

    return jax.tree.unflatten(structure, map(signs, leaves, [0, *ends], ends))


def hutchinson_diagonal(
    value_fn: ValueFn,
    params: PyTree,
    key: jax.Array,
    rank: int | jax.Array,
    *,
    first: int | jax.Array = 0,
    chunk: int | None = None,
) -> PyTree:
    """The mean of `z ⊙ Hz` over `rank` Rademacher probes, an unbiased estimate of `diag(H)`.

    Probe `i` depends on `key` and `first + i` alone, so `chunk` does not change the result.
    """
    total = _sum_over_probes(
        value_fn, params, lambda i: rademacher_like(jax.random.fold_in(key, first + i), params),
        rank, chunk,
    )  # fmt: skip
    return jax.tree.map(lambda t: t / rank, total)


def exact_diagonal(value_fn: ValueFn, params: PyTree, *, chunk: int | None = None) -> PyTree:
    """`diag(H)`, from one product for each parameter."""
    flat, unravel = ravel_pytree(params)

    def unit(i: jax.Array) -> PyTree:
        return unravel(jax.nn.one_hot(i, flat.size, dtype=flat.dtype))

    return _sum_over_probes(value_fn, params, unit, flat.size, chunk)


def dense_hessian(value_fn: ValueFn, params: PyTree, *, chunk: int | None = None) -> jax.Array:
    """The `(d, d)` Hessian, in the order of `ravel_pytree(params)`."""
    flat, _ = ravel_pytree(params)
    return hessian_products(value_fn, params, jnp.eye(flat.size, dtype=flat.dtype), chunk=chunk)


def hessian_products(
    value_fn: ValueFn, params: PyTree, vectors: jax.Array, *, chunk: int | None = None
) -> jax.Array:
    """`Hv` for each row `v` of `vectors`, in the order of `ravel_pytree(params)`."""
    flat, unravel = ravel_pytree(params)
    product = hessian_operator(lambda w: value_fn(unravel(w)), flat)
    vectors, chunk = vectors.astype(flat.dtype), _chunk(chunk, flat.size)
    if chunk >= max(len(vectors), 2):
        rows = jax.vmap(product)(vectors)
    else:
        rows = lax.map(product, vectors, batch_size=chunk if chunk > 1 else None)
    return rows.astype(wide_dtype(flat))


def _sum_over_probes(
    value_fn: ValueFn,
    params: PyTree,
    probe: Callable[[jax.Array], PyTree],
    count: int | jax.Array,
    chunk: int | None,
) -> PyTree:
    """`Σᵢ zᵢ ⊙ Hzᵢ` with `zᵢ = probe(i)`, holding at most `chunk` probes at a time."""
    product = hessian_operator(value_fn, params)

    def term(i: jax.Array) -> PyTree:
        z = probe(i)
        return jax.tree.map(lambda a, b: (a * b).astype(wide_dtype(a)), z, product(z))

    def terms(start: Any, width: int) -> PyTree:
        if width == 1:
            return term(start)
        return jax.tree.map(lambda t: t.sum(0), jax.vmap(term)(start + jnp.arange(width)))

    def loop(chunks: Any, width: int) -> PyTree:
        return lax.fori_loop(
            0, chunks, lambda j, s: optax.tree.add(s, terms(j * width, width)), wide_zeros(params)
        )

    if not isinstance(count, int):  # traced, under `optax.inject_hyperparams`
        return loop(count, 1)
    width = min(count, _chunk(chunk, optax.tree.size(params)))
    chunks, rest = divmod(count, width)
    total = terms(0, width) if chunks == 1 else loop(chunks, width)
    return optax.tree.add(total, terms(count - rest, rest)) if rest else total


@contextlib.contextmanager
def probes_in_turn() -> Iterator[None]:
    """For tracing a loss that convolves a batch which is split over devices.

    `vmap` would fold the probes into the batch's axis, and every device would gather all rows.
    """
    token = _may_stack.set(False)
    try:
        yield
    finally:
        _may_stack.reset(token)


def _chunk(wanted: int | None, parameters: int) -> int:
    return wanted or default_chunk(parameters) if _may_stack.get() else 1


def default_chunk(parameters: int) -> int:
    """A CPU gains from stacking probes only while they fit its cache; a GPU until it is full."""
    entries = 2**16 if platform.is_cpu() else 2**26
    return max(1, min(entries // parameters, 256))
