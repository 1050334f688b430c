"""Optimizers, estimators and rules as a user would write them."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

import hessavg


def probe(value_fn, params, key):
    z = jax.random.rademacher(key, params.shape, params.dtype)
    return z * jax.jvp(jax.grad(value_fn), (params,), (z,))[1]


def squared_gradient(value_fn, params, key):
    return jax.grad(value_fn)(params) ** 2


def plain_dan(learning_rate, probes=1, every=1):
    def update(grads, state, params, *, value_fn):
        step, mean = state

        def sample():
            keys = jax.random.split(jax.random.key(step), probes)
            return jnp.abs(jax.vmap(lambda key: probe(value_fn, params, key))(keys).mean(0))

        new = sample() if every == 1 else jax.lax.cond(step % every == 0, sample, lambda: mean)
        mean = mean + (new - mean) / (step + 1)
        return -learning_rate * grads / (mean + 1e-2), (step + 1, mean)

    return optax.GradientTransformationExtraArgs(lambda w: (0, jnp.zeros_like(w)), update)


@dataclasses.dataclass(frozen=True)
class OwnNormTest(hessavg.SamplingRule):
    def required_size(self, gradients, mean, step):
        return hessavg.norm_test(gradients, theta=0.5)


@dataclasses.dataclass(frozen=True)
class Doubling(hessavg.SamplingRule):
    def size_at(self, done, length, current):
        return 2 * current if done else current


class Dropout(hessavg.Problem):
    def __init__(self, heeds: bool = True):
        self.train = self.test = jnp.ones((8, 2))
        self.heeds = heeds

    def init(self, key):
        return jnp.ones(2), None

    def loss(self, params, state, batch):
        x = batch.data
        if batch.training or not self.heeds:
            x = 3 * x * jax.random.bernoulli(batch.key, 0.5, x.shape)
        return (x @ params) ** 2, state
