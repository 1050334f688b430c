"""Random flips and resized crops of a batch of images, on the device."""

import jax
import jax.numpy as jnp

_AREA = (0.8, 1.0)
_ASPECT = (0.9, 1.1)


def augment(key: jax.Array, images: jax.Array) -> jax.Array:
    """Crops each square image at random, resizes it back bilinearly, and flips half of them."""
    rows, side = images.shape[:2]
    area, aspect, top, left, flip = jax.random.uniform(key, (5, rows), images.dtype)
    area = _AREA[0] + area * (_AREA[1] - _AREA[0])
    # Log-uniform among the aspects at which a crop of this area fits.
    low, high = jnp.maximum(_ASPECT[0], area), jnp.minimum(_ASPECT[1], 1 / area)
    aspect = low * (high / low) ** aspect
    down = _resampling(jnp.sqrt(area / aspect), top, side)
    across = _resampling(jnp.sqrt(area * aspect), left, side)
    across = jnp.where(flip[:, None, None] < 0.5, across[:, ::-1], across)
    return jnp.einsum("nyi,nijc,nxj->nyxc", down, images, across)


def _resampling(length: jax.Array, position: jax.Array, side: int) -> jax.Array:
    """For each image, the matrix that stretches the fraction `length` of an axis over all of it."""
    pixels = jnp.arange(side, dtype=length.dtype)
    start = position * (1 - length) * side
    centres = jnp.clip(start[:, None] + (pixels + 0.5) * length[:, None] - 0.5, 0, side - 1)
    return jnp.maximum(0, 1 - jnp.abs(centres[:, :, None] - pixels))
