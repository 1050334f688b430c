"""The paper's networks, and their use as pure functions of dictionaries."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx


class Functional:
    """An NNX model as the `(params, state)` pair of nested dictionaries that a problem holds."""

    def __init__(self, build: Callable[[nnx.Rngs], nnx.Module]) -> None:
        self._build = build
        self._graph = nnx.graphdef(nnx.eval_shape(lambda: build(nnx.Rngs(0))))

    def init(self, key: jax.Array) -> tuple[Any, Any]:
        return self.split(self._build(nnx.Rngs(key)))

    def merge(self, params: Any, state: Any) -> Any:
        # Flax would update NumPy statistics in place.
        return nnx.merge(self._graph, params, jax.tree.map(jnp.asarray, state))

    @staticmethod
    def split(model: nnx.Module) -> tuple[Any, Any]:
        params, state = nnx.state(model, nnx.Param, ...)
        return nnx.to_pure_dict(params), nnx.to_pure_dict(state)


class Unit(nnx.Module):
    """A convolution without bias, then BatchNorm."""

    def __init__(self, inputs: int, outputs: int, size: int, rngs: nnx.Rngs, dtype: Any) -> None:
        self.conv = nnx.Conv(
            inputs,
            outputs,
            (size, size),
            use_bias=False,
            kernel_init=nnx.initializers.he_normal(),
            param_dtype=dtype,
            rngs=rngs,
        )
        self.norm = nnx.BatchNorm(outputs, param_dtype=dtype, rngs=rngs)
        # Flax keeps the running statistics in float32 whatever the parameters are.
        self.norm.mean = nnx.BatchStat(jnp.zeros(outputs, dtype))
        self.norm.var = nnx.BatchStat(jnp.ones(outputs, dtype))

    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        return self.norm(self.conv(x), use_running_average=not train)


class Block(nnx.Module):
    """`swish(shortcut + γ · branch)`, with a learned `γ` that starts at zero."""

    def __init__(self, inputs: int, outputs: int, rngs: nnx.Rngs, dtype: Any) -> None:
        self.first = Unit(inputs, outputs, 3, rngs, dtype)
        self.second = Unit(outputs, outputs, 3, rngs, dtype)
        self.shortcut = Unit(inputs, outputs, 1, rngs, dtype) if inputs != outputs else None
        self.gamma = nnx.Param(jnp.zeros((), dtype))

    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        branch = self.second(nnx.swish(self.first(x, train)), train)
        shortcut = x if self.shortcut is None else self.shortcut(x, train)
        return nnx.swish(shortcut + self.gamma[...] * branch)


class ResNet(nnx.Module):
    """A stem of three units, then four stages that double the channels and halve the image."""

    def __init__(self, width: int, depth: int, classes: int, rngs: nnx.Rngs, dtype: Any) -> None:
        stem = itertools.pairwise((3, width // 2, width // 2, width))
        channels = [width] + [width * 2**stage for stage in range(4) for _ in range(depth)]
        self.depth = depth
        self.stem = nnx.List([Unit(a, b, 3, rngs, dtype) for a, b in stem])
        self.blocks = nnx.List([Block(a, b, rngs, dtype) for a, b in itertools.pairwise(channels)])
        self.dropout = nnx.Dropout(0.3)
        self.head = nnx.Linear(channels[-1], classes, param_dtype=dtype, rngs=rngs)

    def __call__(self, x: jax.Array, dropout_key: jax.Array | None = None) -> jax.Array:
        """The logits: in training mode if given a key, else in evaluation mode."""
        train = dropout_key is not None
        for unit in self.stem:
            x = nnx.swish(unit(x, train))
        for i, block in enumerate(self.blocks):
            x = block(_max_pool(x) if i and i % self.depth == 0 else x, train)
        return self.head(self.dropout(x.mean((1, 2)), deterministic=not train, rngs=dropout_key))


def _max_pool(x: jax.Array) -> jax.Array:
    # The derivatives of a reshape and a maximum are far cheaper than those of a window.
    rows, height, width, channels = x.shape
    return x.reshape(rows, height // 2, 2, width // 2, 2, channels).max((2, 4))


class MLP(nnx.Module):
    """Dense layers with gelu between them."""

    def __init__(self, sizes: Sequence[int], rngs: nnx.Rngs, dtype: Any) -> None:
        layer = functools.partial(nnx.Linear, param_dtype=dtype, rngs=rngs)
        self.layers = nnx.List([layer(a, b) for a, b in itertools.pairwise(sizes)])

    def __call__(self, x: jax.Array) -> jax.Array:
        *hidden, last = self.layers
        for layer in hidden:
            x = nnx.gelu(layer(x))
        return last(x)

    def with_jacobian(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The outputs for rows of inputs, and their Jacobians, of (rows, outputs, inputs).

        The chain rule runs from the outputs back, as they are fewer than the inputs.
        """
        *hidden, last = self.layers
        slopes = []
        for layer in hidden:
            z = layer(x)
            x, slope = jax.jvp(nnx.gelu, (z,), (jnp.ones_like(z),))
            slopes.append(slope)
        jacobian = last.kernel[...].T
        for layer, slope in zip(reversed(hidden), reversed(slopes), strict=True):
            scaled = jacobian * slope[:, None]
            # As one matrix, the product's derivatives need no transposed copies.
            flat = scaled.reshape(-1, scaled.shape[-1]) @ layer.kernel[...].T
            jacobian = flat.reshape(*scaled.shape[:-1], -1)
        return last(x), jacobian
