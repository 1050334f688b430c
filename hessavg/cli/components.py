"""From the groups of a checked config to the objects that the training loop takes."""

import contextlib
import dataclasses
import functools
import inspect
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from hydra.utils import instantiate

from hessavg.cli.schema import Harness
from hessavg.cli.targets import arguments_of, target_of
from hessavg.data.downloads import Folders
from hessavg.errors import InputError
from hessavg.problems.base import Problem
from hessavg.sampling.cost import HessianCost
from hessavg.sampling.rules import Sampling
from hessavg.store.identity import fingerprint
from hessavg.training.devices import Layout
from hessavg.training.loop import Task
from hessavg.training.optimizer import Optimizer
from hessavg.training.validation import check_problem


class LoadedProblem(NamedTuple):
    problem: Problem
    data_fingerprint: str


def build_task(config: Mapping[str, Any]) -> Task:
    layout = Layout.of(config["devices"])
    optimizer, learning_rate = build_optimizer(config["optimizer"])
    return Task(
        problem=load_problem(config).problem,
        optimizer=optimizer,
        sampling=build_sampling(config["sampling"]),
        layout=layout,
        learning_rate=learning_rate,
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
    target = target_of(group, "problem")
    problem = _partial(group)(**_accepted(target, folders=folders))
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


def build_optimizer(group: Mapping[str, Any]) -> tuple[Optimizer, float]:
    """The optimizer, and apart from it the step size, which is an input of the compiled code."""
    rate = group.get("learning_rate")
    traced = isinstance(rate, float)
    factory = _Factory(json.dumps({**group, "learning_rate": 1.0} if traced else group), traced)
    try:
        tx = factory(rate, None, 0)
    except (ValueError, TypeError) as error:
        raise InputError(f"optimizer={group['name']}: {error}") from error
    if not isinstance(tx, optax.GradientTransformation):
        raise InputError(f"{group['_target_']} must return an Optax GradientTransformation.")
    harness = Harness(**group.get("harness", {}))
    cost = HessianCost(harness.hessian_products, harness.hessian_every)
    if group["_target_"].startswith("hessavg."):
        rank = group.get(
            "rank", 1 if "rank" in _parameters(target_of(group, "optimizer")) else None
        )
        products = rank if isinstance(rank, int) else None
        cost = HessianCost(products, group.get("update_every", 1), group.get("warmup_steps", 0))
    return Optimizer(factory, tuple(harness.extra_args), cost), group[
        "learning_rate"
    ] if traced else 1.0


@dataclasses.dataclass(frozen=True)
class _Factory:
    settings: str  # JSON, which can be hashed
    takes_learning_rate: bool

    def __call__(self, learning_rate: Any, key: Any, first_epoch_steps: int) -> Any:
        group = json.loads(self.settings)
        options = {"learning_rate": learning_rate} if self.takes_learning_rate else {}
        if group.get("warmup_steps", 0) is None:
            options["warmup_steps"] = first_epoch_steps
        if "key" not in group:
            options |= _accepted(target_of(group, "optimizer"), key=0 if key is None else key)
        return _partial(group)(**options)


def _partial(group: Mapping[str, Any]) -> Any:
    """The group's target with its arguments bound, and nested `_target_`s built."""
    built = {k: _built(v) for k, v in arguments_of(group).items()}
    return functools.partial(target_of(group, ""), *_built(group.get("_args_", [])), **built)


def _built(node: Any) -> Any:
    if isinstance(node, list):
        return list(map(_built, node))
    return instantiate(node, _convert_="all") if isinstance(node, dict) else node


def _parameters(target: Any) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(target).parameters


def _accepted(target: Any, **offered: Any) -> dict[str, Any]:
    return {name: value for name, value in offered.items() if name in _parameters(target)}
