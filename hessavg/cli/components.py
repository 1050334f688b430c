"""From the groups of a checked config to the objects that the training loop takes."""

import contextlib
import functools
import inspect
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from hessavg.cli.optimizers import build_optimizer, step_size
from hessavg.cli.targets import accepted, arguments_of, build, target_of
from hessavg.data.downloads import Folders
from hessavg.errors import InputError
from hessavg.problems.base import Problem
from hessavg.sampling.rules import Sampling
from hessavg.store.identity import fingerprint
from hessavg.training.devices import Layout
from hessavg.training.loop import Task
from hessavg.training.validation import check_problem


class LoadedProblem(NamedTuple):
    problem: Problem
    data_fingerprint: str


def build_task(config: Mapping[str, Any]) -> Task:
    layout = Layout.of(config["devices"])  # fails sooner than the data loads
    return Task(
        problem=load_problem(config).problem,
        optimizer=build_optimizer(config["optimizer"]),
        sampling=build_sampling(config["sampling"]),
        layout=layout,
        learning_rate=step_size(config["optimizer"]),
        seed=config["seed"],
        epochs=config["epochs"],
        eval_every=config["eval_every"],
        micro_batch_size=config["micro_batch_size"],
        decay_milestones=tuple(config["schedule"]["milestones"]),
        decay_factor=config["schedule"]["factor"],
        divergence_factor=config["divergence_factor"],
    )


def load_problem(config: Mapping[str, Any]) -> LoadedProblem:
    """Jobs with the same problem get the same object, and with it the same compiled code."""
    data, cache = (
        config[key] and Path(config[key]).expanduser() for key in ("data_dir", "cache_dir")
    )
    folders = Folders(data.resolve() if data else None, cache.resolve())
    return _load_problem(json.dumps(config["problem"]), folders, config["precision"])


@functools.lru_cache(maxsize=2)
def _load_problem(settings: str, folders: Folders, precision: str) -> LoadedProblem:
    del precision  # only part of the cache's key: a model is built for one precision
    group = json.loads(settings)
    problem = build(group, "problem", lambda target, _: accepted(target, folders=folders))
    if not isinstance(problem, Problem):
        raise InputError(f"{group['_target_']} must be a subclass of hessavg.Problem.")
    check_problem(problem)
    arrays = map(np.asarray, jax.tree.leaves((problem.train, problem.test)))
    return LoadedProblem(problem, fingerprint(arrays))


def code_fingerprint(config: Mapping[str, Any]) -> str:
    """Covers the files of a user's own problem and optimizer, so that an edit makes a new run."""
    sources = []
    for group in ("problem", "optimizer"):
        if not config[group]["_target_"].startswith(("hessavg.", "optax.")):
            with contextlib.suppress(TypeError, OSError):  # it has no source file
                path = Path(inspect.getfile(target_of(config[group], group)))
                sources.append(np.frombuffer(path.read_bytes(), np.uint8))
    return fingerprint(sources)


def build_sampling(group: Mapping[str, Any]) -> Sampling:
    options = {k: tuple(v) if isinstance(v, list) else v for k, v in arguments_of(group).items()}
    sampling = target_of(group, "sampling")(**options)
    if (options.get("max_batch_size") or sampling.batch_size) < sampling.batch_size:
        raise InputError(
            f"sampling.batch_size={sampling.batch_size} exceeds sampling.max_batch_size="
            f"{sampling.max_batch_size}. Raise the latter, or set it to null."
        )
    return sampling
