"""Metrics over a whole split, in batches."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from hessavg.errors import InputError
from hessavg.optim.dense import DenseState
from hessavg.problems.base import Problem, PyTree
from hessavg.store.runs import AXES
from hessavg.training.devices import Layout
from hessavg.training.optimizer import curvature_of
from hessavg.training.step import TrainState

Metrics = Callable[[PyTree, PyTree, PyTree], dict[str, jax.Array]]

_ROWS_PER_BATCH = 128


@dataclasses.dataclass(frozen=True)
class Evaluator:
    problem: Problem
    layout: Layout

    def __call__(self, state: TrainState) -> dict[str, float]:
        average = functools.partial(self._average, state)
        with np.errstate(all="ignore"):  # a diverged run overflows
            metrics = self.problem.evaluate(state.params, state.model_state, average)
            if isinstance(curvature := curvature_of(state.opt_state), DenseState):
                metrics = metrics | self.problem._hessian_metrics(curvature.hessian)
        if missing := {"objective", self.problem.headline} - metrics.keys():
            raise InputError(f"The problem must report {min(missing)}, but has {sorted(metrics)}.")
        if taken := metrics.keys() & AXES:
            raise InputError(f"The problem's metric {min(taken)} has a reserved name. Rename it.")
        return {name: float(value) for name, value in metrics.items()}

    def _average(
        self,
        state: TrainState,
        metrics: Metrics,
        split: Literal["train", "test"],
        rows: int | None = None,
    ) -> dict[str, float]:
        count = min(self.problem._rows(split), rows or np.iinfo(np.int32).max)
        width = min(count, _ROWS_PER_BATCH)
        compiled = _compiled(self, metrics)
        data = data_on_devices(self.problem, self.layout, split)
        # The last batch wraps around, to keep one shape; what it repeats is cut off below.
        batches = np.resize(np.arange(count, dtype=np.int32), (-(-count // width), width))
        parts = [compiled(state.params, state.model_state, data, rows) for rows in batches]
        if wrong := [name for name, values in parts[0].items() if values.shape != (width,)]:
            raise InputError(f"The problem must give {wrong[0]} for each row, not their mean.")
        return {
            name: float(np.concatenate([part[name] for part in parts])[:count].mean(dtype=float))
            for name in parts[0]
        }


@functools.lru_cache(maxsize=32)
def _compiled(evaluator: Evaluator, metrics: Metrics) -> Callable[..., dict[str, jax.Array]]:
    def of_rows(params: PyTree, state: PyTree, data: PyTree, rows: jax.Array) -> Any:
        batch = evaluator.layout.split(evaluator.problem._take(data, rows))
        return metrics(params, state, batch)

    return jax.jit(of_rows, out_shardings=evaluator.layout.everywhere)


@functools.lru_cache(maxsize=4)
def data_on_devices(problem: Problem, layout: Layout, split: Literal["train", "test"]) -> PyTree:
    return layout.put(getattr(problem, split))
