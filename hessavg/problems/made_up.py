"""The layers of the CIFAR problems on random images, for checks that need no data."""

import jax
import numpy as np
import optax
from flax import nnx

from hessavg.problems.base import Batch, Problem, PyTree
from hessavg.problems.networks import Block, Functional

_SIDE, _CHANNELS, _CLASSES = 16, 8, 10


class _Network(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.block = Block(3, _CHANNELS, rngs, float)
        self.dropout = nnx.Dropout(0.3)
        self.head = nnx.Linear(_CHANNELS, _CLASSES, param_dtype=float, rngs=rngs)

    def __call__(self, x: jax.Array, key: jax.Array) -> jax.Array:
        return self.head(self.dropout(self.block(x, True).mean((1, 2)), rngs=key))


class Images(Problem):
    """One block of the ResNet, with convolutions and BatchNorm, and then dropout."""

    objective_rows = 128

    def __init__(self, rows: int = 1024) -> None:
        random = np.random.RandomState(0)
        images = random.standard_normal((rows, _SIDE, _SIDE, 3)).astype(np.float32)
        self.train = {"image": images, "label": random.randint(_CLASSES, size=rows)}
        self._network = Functional(_Network)

    def init(self, key: jax.Array) -> tuple[PyTree, PyTree]:
        return self._network.init(key)

    def loss(self, params: PyTree, state: PyTree, batch: Batch) -> tuple[jax.Array, PyTree]:
        model = self._network.merge(params, state)
        logits = model(batch.data["image"].astype(float), batch.key)
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, batch.data["label"])
        return losses, self._network.split(model)[1]
