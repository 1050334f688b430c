"""Fits the four rates of a two-species population model to noisy counts, through diffrax."""

import diffrax
import jax
import jax.numpy as jnp

import hessavg


def growth(t, populations, rates):
    prey, predators = populations
    births, eaten, deaths, fed = rates
    return jnp.array([prey * (births - eaten * predators), predators * (fed * prey - deaths)])


def simulate(rates, times):
    term, start = diffrax.ODETerm(growth), jnp.array([1.0, 0.5])
    saved = diffrax.SaveAt(ts=times)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 8, 0.05, start, rates, saveat=saved).ys


def loss(rates, data):
    return jnp.mean((simulate(rates, data["times"]) - data["counts"]) ** 2)


with jax.enable_x64():
    truth, times = jnp.array([1.1, 0.9, 1.0, 0.7]), jnp.linspace(0, 8, 60)
    counts = simulate(truth, times) + 0.02 * jax.random.normal(jax.random.key(0), (60, 2))
    result = hessavg.minimize(loss, jnp.ones(4), {"times": times, "counts": counts})
    print(result.message)
    print(f"The rates are {result.params}, off by at most {abs(result.params - truth).max():.3f}")
