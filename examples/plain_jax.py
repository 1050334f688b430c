"""Dan in a plain JAX loop: least squares with badly scaled features."""

import jax
import jax.numpy as jnp
import optax

import hessavg

x = jax.random.normal(jax.random.key(0), (512, 4)) * jnp.array([0.1, 1, 10, 100])
y = x @ jnp.ones(4)


def loss(w, rows):
    return jnp.mean((x[rows] @ w - y[rows]) ** 2)


tx = hessavg.dan(learning_rate=0.1, rank=4, update_every=10, warmup_steps=16)


@jax.jit
def step(w, state, key):
    rows, hessian_rows = jax.random.randint(key, (2, 32), 0, len(x))
    grads = jax.grad(loss)(w, rows)
    updates, state = tx.update(grads, state, w, value_fn=lambda p: loss(p, hessian_rows))
    return optax.apply_updates(w, updates), state


w = jnp.zeros(4)
state = tx.init(w)
for key in jax.random.split(jax.random.key(1), 2000):
    w, state = step(w, state, key)
print("loss", loss(w, jnp.arange(len(x))))
