"""Which rows form a batch."""

import jax
import jax.numpy as jnp
import numpy as np

_GRADIENT_STREAM, _CYCLE_STREAM = 0, 1
_MOST_KEPT_ROWS = 2**24
_kept: dict[tuple[int, int, int], np.ndarray] = {}


def epoch_order(seed: int, epoch: int, rows: int) -> np.ndarray:
    """The order in which an epoch visits the rows.

    Orders are kept, because the runs of a sweep ask for the same ones, and a small epoch takes
    little longer than its shuffle.
    """
    if (seed, epoch, rows) not in _kept:
        same_rows = _kept and next(iter(_kept))[2] == rows
        if not same_rows or len(_kept) * max(rows, 1024) > _MOST_KEPT_ROWS:
            _kept.clear()
        _kept[seed, epoch, rows] = _permutation(rows, seed, _GRADIENT_STREAM, epoch)
    return _kept[seed, epoch, rows]


def hessian_cycle(seed: int, rows: int) -> np.ndarray:
    """The one order through which cyclic Hessian batches go, again and again."""
    return _permutation(rows, seed, _CYCLE_STREAM)


def _permutation(rows: int, *seed: int) -> np.ndarray:
    # RandomState, because NumPy promises that its streams never change.
    return np.random.RandomState(seed).permutation(rows).astype(np.int32)


def window(order: jax.Array, start: jax.Array, width: int) -> jax.Array:
    """`width` rows of `order` from `start` on, wrapping around at its end."""
    return order[(start + jnp.arange(width)) % len(order)]


def random_rows(key: jax.Array, count: int, rows: int) -> jax.Array:
    """`count` independent rows; or each row once, if that is no more work."""
    if count >= rows:
        return jnp.arange(rows)
    # A third of the price of `randint`, at a relative bias of rows / 2³².
    return (jax.random.bits(key, (count,), jnp.uint32) % rows).astype(jnp.int32)
