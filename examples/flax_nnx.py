"""Dan with Flax NNX, on a model with BatchNorm and dropout."""

import jax
import jax.numpy as jnp
from flax import nnx

import hessavg

x = jax.random.normal(jax.random.key(0), (256, 2))
y = x[:, :1] * x[:, 1:]

rngs = nnx.Rngs(0)
model = nnx.Sequential(
    nnx.Linear(2, 64, use_bias=False, rngs=rngs),
    nnx.BatchNorm(64, momentum=0.9, rngs=rngs),
    nnx.gelu,
    nnx.Dropout(0.05, rngs=rngs),
    nnx.Linear(64, 1, rngs=rngs),
)
optimizer = nnx.Optimizer(model, hessavg.dan(0.01, damping=0.01), wrt=nnx.Param)


def loss(model, rows):
    return jnp.mean((model(x[rows]) - y[rows]) ** 2)


@nnx.jit
def step(model, optimizer, key):
    rows, hessian_rows = jax.random.randint(key, (2, 64), 0, len(x))
    grads = nnx.grad(loss)(model, rows)
    graph, _, rest = nnx.split(model, nnx.Param, ...)

    def value_fn(params):
        # A copy, so that the Hessian pass leaves the running statistics alone.
        return loss(nnx.merge(graph, params, rest, copy=True), hessian_rows)

    optimizer.update(model, grads, value_fn=value_fn)


for key in jax.random.split(jax.random.key(1), 500):
    step(model, optimizer, key)
model.eval()
print("loss", loss(model, jnp.arange(len(x))))
