import jax.numpy as jnp
import numpy as np
from line_scale import SCALE

import hessavg


class Line(hessavg.Problem):
    def __init__(self):
        x = np.arange(-20, 20) / 16
        self.train = {"x": x, "y": 3 * x + 1}

    def init(self, key):
        return jnp.zeros(2), None

    def loss(self, params, state, batch):
        return SCALE * (params[0] * batch.data["x"] + params[1] - batch.data["y"]) ** 2, state
