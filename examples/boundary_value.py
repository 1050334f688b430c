"""Solves u'' = -π² sin πx with u(0) = u(1) = 0 by an Equinox network. The solution is sin πx."""

import equinox as eqx
import jax
import jax.numpy as jnp

import hessavg


def interior(u, x):
    u_xx = jax.vmap(jax.grad(jax.grad(u)))(x)
    return jnp.mean((u_xx + jnp.pi**2 * jnp.sin(jnp.pi * x)) ** 2)


def boundary(u, x):
    return jnp.mean(jax.vmap(u)(x) ** 2)


with jax.enable_x64():
    network = eqx.nn.MLP("scalar", "scalar", 8, 2, jnp.tanh, key=jax.random.key(0))
    losses = {"interior": interior, "boundary": boundary}
    points = {"interior": jnp.linspace(0, 1, 128), "boundary": jnp.array([0.0, 1.0])}
    result = hessavg.minimize(losses, network, points, budget=2000)
    x = jnp.linspace(0, 1, 1001)
    error = jnp.abs(jax.vmap(result.params)(x) - jnp.sin(jnp.pi * x)).max()
    print(f"{result.message}\nThe largest error is {error:.0e}")
