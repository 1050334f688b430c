"""A problem from outside the package: scikit-learn's digits, with one hidden layer."""

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits

import hessavg


class Digits(hessavg.Problem):
    headline = "test_accuracy"

    def __init__(self, hidden: int = 16):
        images, labels = load_digits(return_X_y=True)
        self.train = {"image": images[:1400] / 16, "label": labels[:1400]}
        self.test = {"image": images[1400:] / 16, "label": labels[1400:]}
        self.hidden = hidden

    def init(self, key):
        first, second = jax.random.split(key)
        draw = jax.nn.initializers.lecun_normal()
        params = {"in": draw(first, (64, self.hidden)), "out": draw(second, (self.hidden, 10))}
        return params, None

    def loss(self, params, state, batch):
        logits = self.logits(params, batch.data["image"])
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch.data["label"]), state

    def test_metrics(self, params, state, data):
        return {"test_accuracy": self.logits(params, data["image"]).argmax(1) == data["label"]}

    def logits(self, params, images):
        return jnp.tanh(images @ params["in"]) @ params["out"]
