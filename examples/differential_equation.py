"""Solves u'' + u = 0 with u(0) = 0 and u'(0) = 1 by a small network. The solution is sin t."""

import jax
import jax.numpy as jnp

import hessavg


def u(w, t):
    network = jnp.tanh(w[0] * (t / 2 - 1) + w[1]) @ w[2]
    return t + t**2 * network  # which meets both conditions, whatever the weights


def loss(w, points):
    u_tt = jax.grad(jax.grad(u, argnums=1), argnums=1)
    residuals = jax.vmap(lambda t: u_tt(w, t) + u(w, t))(points)
    return jnp.mean(residuals**2)


with jax.enable_x64():
    start = jax.random.normal(jax.random.key(0), (3, 12))
    result = hessavg.minimize(loss, start, jnp.linspace(0, 4, 256), method="lan", budget=2000)
    t = jnp.linspace(0, 4, 1001)
    error = jnp.abs(jax.vmap(u, (None, 0))(result.params, t) - jnp.sin(t)).max()
    print(f"{result.message}\nThe largest error is {error:.0e}")
