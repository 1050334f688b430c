"""A small problem with all that a checkpoint must hold: running statistics and dropout."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import hessavg


class Stateful(hessavg.Problem):
    def __init__(self, pause: float = 0.0, fault: str = "none"):
        x = np.random.RandomState(0).standard_normal((100, 5))
        self.train = {"x": x, "y": x.sum(1)[: 99 if fault == "rows" else 100]}
        self.pause, self.fault = pause, fault

    def init(self, key):
        return {"w": jax.random.normal(key, (5,))}, {"mean": jnp.zeros(5), "batches": 0}

    def loss(self, params, state, batch):
        x = batch.data["x"]
        kept = jax.random.bernoulli(batch.key, 0.9, x.shape)
        losses = ((x - x.mean(0)) * kept @ params["w"] - batch.data["y"]) ** 2
        state = {"mean": 0.9 * state["mean"] + 0.1 * x.mean(0), "batches": state["batches"] + 1}
        return (losses.mean() if self.fault == "mean" else losses), state

    def evaluate(self, params, state, average):
        time.sleep(self.pause)  # leaves a test the time to send a signal
        if self.fault == "late" and state["batches"] > 4:
            raise RuntimeError("a defect in the user's code")
        own = {"running_mean": float(np.sum(state["mean"])), "batches": int(state["batches"])}
        return super().evaluate(params, state, average) | own
