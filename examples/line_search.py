"""FAN with no step size: logistic regression on badly scaled features, to high accuracy."""

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_breast_cancer

import hessavg

x, y = load_breast_cancer(return_X_y=True)

with jax.enable_x64():
    signed = jnp.asarray(x * (2 * y - 1)[:, None])

    def loss(w, rows=slice(None)):
        return jax.nn.softplus(-signed[rows] @ w).mean() + w @ w / (2 * len(x))

    tx = hessavg.fan(learning_rate=None, b2=0.5)

    @jax.jit
    def step(w, state, key):
        # The search has evaluated these already, except before the first step.
        value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        rows = jax.random.randint(key, (32,), 0, len(x))
        updates, state = tx.update(
            grad,
            state,
            w,
            value=value,
            grad=grad,
            value_fn=loss,
            hessian_fn=lambda p: loss(p, rows),
        )
        return optax.apply_updates(w, updates), state

    w = jnp.zeros(30)
    state = tx.init(w)
    for key in jax.random.split(jax.random.key(0), 60):
        w, state = step(w, state, key)
    print("norm of the gradient", jnp.linalg.norm(jax.grad(loss)(w)))
