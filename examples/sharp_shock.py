"""Burgers' equation at ν = 0.01/π, with the boundary as a penalty. It draws sharp_shock.png."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import hessavg


def pde(u, points):  # a point is (x, t)
    (u_x, u_t), u_xx = jax.vmap(jax.grad(u))(points).T, jax.vmap(jax.hessian(u))(points)[:, 0, 0]
    return u_t + jax.vmap(u)(points) * u_x - nu * u_xx


jax.config.update("jax_enable_x64", True)
nu, s = 0.01 / np.pi, np.linspace(0, 1, 400)
edge = np.c_[np.r_[2 * s - 1, np.repeat([-1, 1], 400)], np.r_[0 * s, s, s]]  # t = 0 and x = ±1
points = {"pde": np.random.default_rng(0).uniform([-1, 0], [1, 1], (50_000, 2)), "edge": edge}
residuals = {"pde": pde, "edge": lambda u, p: jax.vmap(u)(p) + jnp.sin(np.pi * p[:, 0])}
network = eqx.nn.MLP(2, "scalar", 20, 3, jnp.tanh, key=jax.random.key(0))
result = hessavg.least_squares(residuals, network, points, budget=100)

x, t = np.meshgrid(np.linspace(-1, 1, 256), np.linspace(0, 1, 101))
nodes, weights = np.polynomial.hermite.hermgauss(200)  # for Cole and Hopf's exact solution
y = np.pi * (x[..., None] - np.sqrt(4 * nu * t)[..., None] * nodes)
exact = -np.average(np.sin(y), -1, weights * np.exp(-np.cos(y) / (2 * np.pi * nu)))
u = jax.vmap(jax.vmap(result.params))(np.stack([x, t], -1))
figure, panels = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for panel, title, z in zip(panels, ["solution", "error"], [u, u - exact], strict=True):
    figure.colorbar(panel.pcolormesh(t, x, z, cmap="RdBu_r", vmin=-abs(z).max(), vmax=abs(z).max()))
    panel.set(title=title, xlabel="t", ylabel="x")
figure.savefig("sharp_shock.png")
print(f"The relative error is {np.linalg.norm(u - exact) / np.linalg.norm(exact):.1e}")
