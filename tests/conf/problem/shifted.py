"""Logistic regression whose loss has a random constant, which changes no derivative."""

import jax
import jax.numpy as jnp
import numpy as np

import hessavg


class Shifted(hessavg.Problem):
    def __init__(self, shift: float = 0.0):
        random = np.random.RandomState(0)
        self.train, self.shift = random.standard_normal((256, 3)) + 0.5, shift

    def init(self, key):
        return jax.random.normal(key, (3,)), None

    def loss(self, params, state, batch):
        constant = self.shift * jax.random.uniform(batch.key)
        return jnp.logaddexp(0, -batch.data @ params) + constant, state
