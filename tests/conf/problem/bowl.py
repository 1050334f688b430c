"""A quadratic with curvatures 1 and 9, whose test rows can be moved away from the others."""

import jax
import numpy as np

import hessavg


class Bowl(hessavg.Problem):
    def __init__(self, convex: bool = True, test_shift: float = 0.0):
        self.is_convex = convex
        self.train, self.test = np.zeros((10, 2)), np.full((5, 2), test_shift)

    def init(self, key):
        return 1 + 0.1 * jax.random.normal(key, (2,)), None

    def loss(self, params, state, batch):
        return (params - batch.data) ** 2 @ np.array([0.5, 4.5]), state
