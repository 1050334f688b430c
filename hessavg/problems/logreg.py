"""Logistic regression without an intercept."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import NonNegativeInt, PositiveInt

from hessavg.data import libsvm
from hessavg.data.downloads import Folders
from hessavg.data.subsets import choose_rows
from hessavg.errors import InputError
from hessavg.problems.base import Average, Batch, Problem, PyTree
from hessavg.problems.logistic_loss import LogisticLoss

PUBLISHED_L2 = 1 / 512  # the published values are mean loss + ‖w‖² / 1024

# A dense product beats a gather unless a row has this many times fewer nonzeros than features.
_SPARSE_FACTOR = 16
_DIAGNOSTIC_FEATURES = 5000


class LogisticRegression(Problem):
    """`objective` is `mean loss + ‖w‖²/(2n)`; `l2="batch"` trains with the batch size for `n`.

    Without a test file, `n_test` rows are held out. `diagnostics` adds the distances of the
    iterate from the minimizer, and of a dense optimizer's average from the Hessian there.
    """

    headline = "suboptimality"

    def __init__(
        self,
        folders: Folders,
        dataset: str = "breast_cancer",
        test_dataset: str | None = None,
        n_train: PositiveInt | None = None,
        n_test: NonNegativeInt | None = None,
        l2: Literal["rows", "batch"] = "rows",
        diagnostics: bool = False,
    ) -> None:
        train, test = libsvm.load(dataset, test_dataset, folders, with_test=n_test != 0)
        if test is not None:
            test = test.take(choose_rows(len(test.labels), n_test, "n_test"))
        elif n_test:
            held_out = choose_rows(len(train.labels) - 1, n_test, "n_test")
            test = train.take(held_out)
            train = train.take(np.setdiff1d(np.arange(len(train.labels)), held_out))
        train = train.take(choose_rows(len(train.labels), n_train, "n_train"))
        self._count, self._features = train.features.shape
        if diagnostics and self._features > _DIAGNOSTIC_FEATURES:
            raise InputError(
                f"problem.diagnostics needs the dense Hessian of {self._features:,} features; "
                f"the limit is {_DIAGNOSTIC_FEATURES:,}. Turn it off."
            )
        self._l2, self._test = l2, test
        self._widest = int(np.diff(train.features.indptr).max())
        self._sparse = self._widest * _SPARSE_FACTOR < self._features
        self.train = self._arrays(train)
        self.test = None if test is None else self._arrays(test)
        self._value = LogisticLoss(train, 1 / self._count)
        self._minimizer = self._value.minimizer()
        self._minimum = self._value(self._minimizer)
        self._hessian = self._value.hessian(self._minimizer) if diagnostics else None

    def init(self, key: jax.Array) -> tuple[PyTree, None]:
        return 0.01 * jax.random.normal(key, (self._features,)), None

    def loss(self, params: PyTree, state: None, batch: Batch) -> tuple[jax.Array, None]:
        data = batch.data
        if self._sparse:
            logits = jnp.sum(data["values"] * params[data["columns"]], axis=1)
        else:
            logits = jnp.matmul(data["features"], params, precision="highest")
        penalty = jnp.sum(params**2) / (2 * (batch.size if self._l2 == "batch" else self._count))
        return jax.nn.softplus(-data["labels"] * logits) + penalty, state

    def evaluate(self, params: PyTree, state: None, average: Average) -> dict[str, float]:
        w = np.asarray(params, np.float64)
        value = self._value(w)
        metrics = {
            "objective": value,
            "suboptimality": value - self._minimum,
            "published_objective": value + (PUBLISHED_L2 - 1 / self._count) * np.sum(w * w) / 2,
        }
        if self._test is not None:
            metrics["test_accuracy"] = np.mean(self._test.labels * (self._test.features @ w) > 0)
        if self._hessian is not None:
            metrics["distance"] = np.linalg.norm(w - self._minimizer)
        return metrics

    def _hessian_metrics(self, average: jax.Array) -> dict[str, float]:
        if self._hessian is None:
            return {}
        return {"hessian_error": float(np.linalg.norm(np.asarray(average) - self._hessian))}

    def _arrays(self, data: libsvm.Labelled) -> PyTree:
        x = data.features
        if not self._sparse:
            return {"labels": data.labels, "features": x.toarray()}
        x.sort_indices()
        return {"labels": data.labels, "starts": x.indptr, "columns": x.indices, "values": x.data}

    def _rows(self, split: Literal["train", "test"] = "train") -> int:
        data = getattr(self, split)
        return 0 if data is None else len(data["labels"])

    def _take(self, data: PyTree, rows: jax.Array) -> PyTree:
        if not self._sparse:
            return super()._take(data, rows)
        # The data stays compressed; only a batch is padded to the widest row.
        entries = data["starts"][rows, None] + jnp.arange(self._widest)
        inside = entries < data["starts"][rows + 1, None]
        return {
            "labels": data["labels"][rows],
            "columns": data["columns"][entries],
            "values": jnp.where(inside, data["values"][entries], 0),
        }
