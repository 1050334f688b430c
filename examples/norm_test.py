"""The norm test on its own: SGD whose batch grows as the gradient sinks into its noise."""

import jax
import jax.numpy as jnp
import numpy as np

import hessavg

random = np.random.default_rng(0)
x = random.standard_normal((4096, 8))
y = x.sum(1) + 0.1 * random.standard_normal(len(x))


def row_loss(w, x, y):
    return (x @ w - y) ** 2


@jax.jit
def step(w, x, y):
    grads = jax.vmap(jax.grad(row_loss), in_axes=(None, 0, 0))(w, x, y)
    return w - 0.1 * grads.mean(0), hessavg.norm_test(grads, theta=0.9)


w, size = jnp.zeros(8), 8
for _ in range(100):
    rows = random.choice(len(x), size, replace=False)
    w, required = step(w, x[rows], y[rows])
    size = min(2 ** (int(required) - 1).bit_length(), len(x))  # powers of two: few compilations
print("batch size", size)
print("loss", row_loss(w, x, y).mean())
