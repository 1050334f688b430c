"""A user's table, fitted by a linear model or a small network."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import NonNegativeInt, PositiveInt, StrictBool
from scipy import sparse

from hessavg.data.downloads import Folders, find_file, is_small_file
from hessavg.errors import InputError
from hessavg.problems import perceptron
from hessavg.problems.base import Average, Batch, Problem, PyTree
from hessavg.problems.linear_loss import LinearLoss, losses

if TYPE_CHECKING:  # pandas and scikit-learn are slow to import, and a plan needs neither
    from hessavg.data.tables.dataset import Dataset, Encoded

ENCODING_FORMAT = 1

_MOST_PADDED = 300_000_000  # rows × the features of the longest one


class Table(Problem):
    """`objective` is the mean loss plus `‖W‖²/(2n)`, without the biases.

    The loss is half the squared error for a regression, and the cross-entropy for classes. Without
    a test file, `n_test` rows are held out. With `hidden` layers, the model is a tanh network.
    """

    is_deterministic = True

    def __init__(
        self,
        folders: Folders,
        dataset: str | None = None,
        target: str | None = None,
        task: Literal["classification", "binary", "multiclass", "regression"] | None = None,
        drop: list[str] | str | None = None,
        standardize: bool = True,
        hidden: list[PositiveInt] | None = None,
        test_dataset: str | None = None,
        n_train: PositiveInt | None = None,
        n_test: NonNegativeInt | None = None,
        delimiter: str | None = None,
        decimal: Literal[".", ",", "point", "comma"] | None = None,
        header: StrictBool | PositiveInt | None = None,
        missing: list[str] | str | None = None,
        categorical: list[str] | str | None = None,
    ) -> None:
        from hessavg.data.tables.dataset import Dataset
        from hessavg.data.tables.schema import MARKS, Keys

        if dataset is None:
            raise InputError("problem=table needs a file. Name it with problem.dataset=<path>.")
        test_path = _locate(test_dataset, folders) if test_dataset and n_test != 0 else None
        signs: dict[Any, str] = {name: sign for sign, name in MARKS.items()} | {"\\t": "\t"}
        keys = Keys(
            target=target,
            drop=_as_list(drop) or [],
            delimiter=signs.get(delimiter, delimiter),
            decimal=signs.get(decimal, decimal),
            header=header,
            missing=_as_list(missing),
            categorical=_as_list(categorical),
        )
        if keys.delimiter is not None and len(keys.delimiter) != 1:
            raise InputError(
                f"problem.delimiter must be one character, tab or space; got {delimiter}."
            )
        whole = Dataset.read(_locate(dataset, folders), test_path, keys, task, standardize)
        self._hidden, self.is_convex = hidden or [], not hidden
        self._set_data(whole.subset(n_train, n_test))
        self.data_notes = self._fitted.description()
        self.headline = (
            "suboptimality" if self.is_convex else "test_loss" if self.test else "objective"
        )

    def _set_data(self, dataset: "Dataset") -> None:
        from hessavg.data.tables.dataset import Fitted

        self._fitted = fitted = Fitted(dataset)
        self._outputs = len(fitted.classes) if fitted.task == "multiclass" else 1
        self.train, self.test = _arrays(fitted.train), fitted.test and _arrays(fitted.test)
        self._value = LinearLoss(*fitted.train, self._outputs)
        targets = fitted.train.targets
        self._mean = 0.0 if fitted.classes else float(targets.mean())
        self._deviation = 1.0 if fitted.classes or self.is_convex else float(targets.std()) or 1.0

    def init(self, key: jax.Array) -> tuple[PyTree, None]:
        width = self._fitted.encoding.width
        if self._hidden:
            return perceptron.init(key, [width, *self._hidden, self._outputs]), None
        # One output has a vector of weights, as there is no matrix for an optimizer to work on.
        shape = (width, self._outputs) if self._outputs > 1 else (width,)
        bias = jnp.full(self._outputs, self._mean)
        return {"kernel": 0.01 * jax.random.normal(key, shape), "bias": bias}, None

    def loss(self, params: PyTree, state: None, batch: Batch) -> tuple[jax.Array, None]:
        squares = sum(jnp.sum(kernel**2) for kernel in self._kernels(params))
        penalty = squares / (2 * self.count_rows())
        return _losses(self._predict(params, batch.data), batch.data["y"]) + penalty, state

    @property
    def has_residuals(self) -> bool:
        return not self._fitted.classes

    def residuals(self, params: PyTree, state: None, batch: Batch) -> jax.Array:
        return (self._predict(params, batch.data)[:, 0] - batch.data["y"]) / 2**0.5

    def penalty_residuals(self, params: PyTree) -> list[jax.Array]:
        return [kernel / (2 * self.count_rows()) ** 0.5 for kernel in self._kernels(params)]

    def _kernels(self, params: PyTree) -> list[jax.Array]:
        return [layer["kernel"] for layer in (params if self._hidden else [params])]

    def test_metrics(self, params: PyTree, state: None, data: PyTree) -> dict[str, jax.Array]:
        outputs = self._predict(params, data)
        metrics = {"test_loss": _losses(outputs, data["y"])}
        if self._fitted.classes:
            metrics["test_accuracy"] = class_of(outputs) == data["y"]
        return metrics

    def evaluate(self, params: PyTree, state: None, average: Average) -> dict[str, float]:
        if self._hidden:
            return super().evaluate(params, state, average)
        rows = [np.reshape(params[name], (-1, self._outputs)) for name in ("kernel", "bias")]
        value = self._value(np.vstack(rows, dtype=np.float64))
        metrics = {"objective": value, "suboptimality": value - self._value.minimum}
        return metrics if self.test is None else metrics | average(self.test_metrics, "test")

    def with_rows(self, train: np.ndarray, test: np.ndarray | None = None) -> Self:
        other = copy.copy(self)
        other._set_data(self._fitted.dataset.with_rows(train, test))
        return other

    def attachments(self) -> dict[str, Any]:
        fitted = self._fitted
        shift = self._mean if self._hidden else 0.0
        about = {"column": fitted.dataset.train.target.name, "task": fitted.task}
        target = about | {"classes": fitted.classes, "shift": shift, "scale": self._deviation}
        return {
            "encoding": {"format": ENCODING_FORMAT, "target": target, **fitted.encoding.as_json()},
            "schema": fitted.dataset.schema.as_json(),
        }

    def identifying_data(self) -> list[Any]:
        """With the names, since they are stored with the weights."""
        fitted = self._fitted
        names = repr((fitted.classes, fitted.encoding.as_json())).encode()
        return [*super().identifying_data(), np.frombuffer(names, np.uint8)]

    def source_of(self, value: float) -> str | None:
        sheet = self._fitted.dataset.train.sheet
        found = np.argwhere(sheet.numbers == value)
        return f"{sheet.where(found[0][0])}, {sheet.names[found[0][1]]}" if len(found) else None

    @staticmethod
    def is_small(folders: Folders, arguments: Mapping[str, Any]) -> bool:
        return not arguments.get("hidden") and is_small_file(arguments.get("dataset"), folders)

    def _predict(self, params: PyTree, data: PyTree) -> jax.Array:
        return outputs_of(params if self._hidden else [params], data, self._mean, self._deviation)


def outputs_of(layers: perceptron.Layers, data: PyTree, shift: Any, scale: Any) -> jax.Array:
    """A network's outputs start near 1 in size, and get the target's `shift` and `scale`."""
    first, *others = layers
    kernel = first["kernel"].reshape(len(first["kernel"]), -1)
    if "columns" in data:
        z = jnp.sum(data["x"][..., None] * kernel[data["columns"]], axis=1)
    else:
        z = jnp.matmul(data["x"], kernel, precision=None if others else "highest")
    z += first["bias"]
    return shift + scale * perceptron.apply(others, jnp.tanh(z)) if others else z


def class_of(outputs: Any) -> Any:
    """Two classes have one output, the log-odds of the second."""
    return outputs.argmax(axis=1) if outputs.shape[1] > 1 else outputs[:, 0] > 0


def _as_list(items: list[str] | str | None) -> list[str] | None:
    return [items] if isinstance(items, str) else items


def _losses(outputs: jax.Array, targets: jax.Array) -> jax.Array:
    return losses(outputs, targets, jnp, jax.scipy.special)


def _locate(name: str, folders: Folders) -> Path:
    if path := find_file(name, folders):
        return path
    raise InputError(f"The file {name} does not exist. Check its path, or set data_dir.")


def _arrays(data: "Encoded") -> dict[str, np.ndarray]:
    return padded(data.features) | {"y": data.targets}


def padded(x: Any) -> dict[str, np.ndarray]:
    """Sparse rows are padded to the longest, with the column of each value beside it."""
    if not sparse.issparse(x):
        return {"x": x}
    lengths = np.diff(x.indptr)
    if len(lengths) * int(lengths.max()) > _MOST_PADDED:
        raise InputError(
            f"{len(lengths):,} rows of up to {lengths.max():,} features exceed the limit of "
            f"{_MOST_PADDED:,} cells. Lower problem.n_train."
        )
    inside = np.arange(max(lengths.max(), 1)) < lengths[:, None]
    values, columns = np.zeros(inside.shape), np.zeros(inside.shape, np.int32)
    values[inside], columns[inside] = x.data, x.indices
    return {"x": values, "columns": columns}
