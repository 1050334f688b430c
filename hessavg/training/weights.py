"""A model's weights between a trainer and a file."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from hessavg.problems.base import Problem
from hessavg.store.weights import Keys, read_leaves, save_weights
from hessavg.training.devices import Layout
from hessavg.training.evaluation import Evaluator
from hessavg.training.loop import Trainer
from hessavg.training.program import TrainState
from hessavg.training.task import Task


def save(path: Path, trainer: Trainer) -> None:
    weights = {"params": trainer.final_params(), "state": trainer.state.model_state}
    save_weights(
        path, [(_keys(own), np.asarray(x)) for own, x in jax.tree.leaves_with_path(weights)]
    )


def metrics_at(path: Path, task: Task) -> dict[str, float]:
    """The evaluation of the weights in this file, by this host alone."""
    evaluate = Evaluator(task.problem, Layout.first_device(), task.validation)
    with task.computing():
        return evaluate(_load(path, task.problem), None)


def _load(path: Path, problem: Problem) -> TrainState:
    """In the problem's own containers and types, and without an optimizer's state."""
    params, state = jax.eval_shape(lambda: problem.init(jax.random.key(0)))
    named, structure = jax.tree.flatten_with_path({"params": params, "state": state})
    stored = read_leaves(path, [_keys(own) for own, _ in named])
    leaves = [jax.numpy.asarray(x, like.dtype) for x, (_, like) in zip(stored, named, strict=True)]
    weights = jax.tree.unflatten(structure, leaves)
    return TrainState(weights["params"], weights["state"], None)


def _keys(path: Any) -> Keys:
    def key(entry: Any) -> str | int:
        found = next(
            getattr(entry, name) for name in ("key", "idx", "name") if hasattr(entry, name)
        )
        return found if isinstance(found, int) else str(found)

    return list(map(key, path))
