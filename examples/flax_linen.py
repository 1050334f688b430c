"""Dan with Flax Linen and a TrainState."""

import jax
import jax.numpy as jnp
import optax
from flax import linen
from flax.training.train_state import TrainState

import hessavg

x = jax.random.normal(jax.random.key(0), (256, 2))
y = x[:, :1] * x[:, 1:]

model = linen.Sequential([linen.Dense(32), linen.gelu, linen.Dense(1)])
state = TrainState.create(
    apply_fn=model.apply,
    params=model.init(jax.random.key(1), x),
    tx=hessavg.dan(0.02, damping=0.01),
)


def loss(params, rows):
    return jnp.mean((model.apply(params, x[rows]) - y[rows]) ** 2)


@jax.jit
def step(state, key):
    rows, hessian_rows = jax.random.randint(key, (2, 64), 0, len(x))
    grads = jax.grad(loss)(state.params, rows)
    # `apply_gradients` does not forward value_fn, so these lines stand in for it.
    updates, opt_state = state.tx.update(
        grads, state.opt_state, state.params, value_fn=lambda p: loss(p, hessian_rows)
    )
    params = optax.apply_updates(state.params, updates)
    return state.replace(step=state.step + 1, params=params, opt_state=opt_state)


for key in jax.random.split(jax.random.key(2), 500):
    state = step(state, key)
print("loss", loss(state.params, jnp.arange(len(x))))
