"""Gradient accumulation: average the micro-batches' gradients, then update once.

`optax.MultiSteps(hessavg.dan(...), k)` takes the same steps, with the Hessian batch of the last
micro-step. But it calls the optimizer at every micro-step and drops all results but the last,
so it pays for k times the Hessian products.
"""

import jax
import jax.numpy as jnp
import optax

import hessavg

x = jax.random.normal(jax.random.key(0), (512, 8))
y = x.sum(1)


def loss(w, rows):
    return jnp.mean((x[rows] @ w - y[rows]) ** 2)


tx = hessavg.dan(0.5)


@jax.jit
def step(w, state, key):
    micro_batches = jax.random.randint(key, (4, 32), 0, len(x))

    def add(mean, rows):
        return optax.tree.add_scale(mean, 1 / len(micro_batches), jax.grad(loss)(w, rows)), None

    grads, _ = jax.lax.scan(add, optax.tree.zeros_like(w), micro_batches)
    updates, state = tx.update(grads, state, w, value_fn=lambda p: loss(p, micro_batches[0]))
    return optax.apply_updates(w, updates), state


w = jnp.zeros(8)
state = tx.init(w)
for key in jax.random.split(jax.random.key(1), 50):
    w, state = step(w, state, key)
print("loss", loss(w, jnp.arange(len(x))))
