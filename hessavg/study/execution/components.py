"""From a run spec to the objects that the training loop takes."""

import contextlib
import functools
import inspect
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hessavg.config import objects
from hessavg.config.spec import Component, RunSpec
from hessavg.config.targets import accepted, make_importable
from hessavg.data.downloads import Folders
from hessavg.errors import InputError
from hessavg.problems.base import NoisyProblem, Problem
from hessavg.store.identity import fingerprint
from hessavg.study.execution.optimizers import build_optimizer, numbers_of
from hessavg.training.checks import check_problem, check_range
from hessavg.training.devices import Layout
from hessavg.training.loop import Task

_PDE = "hessavg.problems.pde.NeuralOperator"
_VALIDATION_SEED = 1  # not that of the problems' own subsets


class LoadedProblem(NamedTuple):
    problem: Problem
    data_fingerprint: str


def build_task(spec: RunSpec) -> Task:
    layout = Layout.of(spec.devices)  # fails sooner than the data loads
    problem, validation = load_problem(spec).problem, None
    if spec.validation and not isinstance(problem, NoisyProblem):  # which has no rows
        problem, validation = _hold_out(problem, spec.validation)
    optimizer, numbers = build_optimizer(spec), numbers_of(spec.optimizer)
    return Task(problem, optimizer, numbers, spec.sampling, layout, spec.loop, validation)


def load_problem(spec: RunSpec) -> LoadedProblem:
    """Jobs with the same problem get the same object, and with it the same compiled code."""
    make_importable(spec.import_folders)
    return _load_problem(spec.problem, spec.folders, spec.precision, spec.deterministic)


def forget_problems() -> None:
    _load_problem.cache_clear()
    _hold_out.cache_clear()


@functools.lru_cache(maxsize=2)
def _load_problem(
    component: Component, folders: Folders, precision: str, deterministic: bool | None
) -> LoadedProblem:
    problem = component.build(lambda target, _: accepted(target, folders=folders))
    if not isinstance(problem, Problem):
        raise InputError(f"{component.target_path} must be a subclass of hessavg.Problem.")
    if deterministic is not None:
        problem.is_deterministic = deterministic
    check_problem(problem)
    check_range(problem, precision)
    return LoadedProblem(problem, fingerprint(problem.identifying_data()))


@functools.lru_cache(maxsize=2)
def _hold_out(problem: Problem, fraction: float) -> tuple[Problem, Problem]:
    """The problem without its validation rows, and with them in place of its test rows."""
    rows = problem.count_rows()
    count = round(fraction * rows)
    if not 0 < count < rows:
        raise InputError(
            f"validation={fraction} would hold out {count} of {rows:,} training rows. "
            "Choose a fraction that leaves rows on both sides."
        )
    order = np.random.RandomState(_VALIDATION_SEED).permutation(rows)
    held_out, kept = np.sort(order[:count]), np.sort(order[count:])
    return problem.with_rows(kept), problem.with_rows(kept, held_out)


def code_fingerprint(spec: RunSpec) -> str:
    """Covers the files of a user's own problem and optimizer, so that an edit makes a new run."""
    sources: list[np.ndarray] = []
    for component in (spec.problem, spec.optimizer):
        if not (component.is_packaged or objects.is_object(component.target_path)):
            with contextlib.suppress(TypeError, OSError):  # it has no source file
                path = Path(inspect.getfile(component.target))
                sources.append(np.frombuffer(path.read_bytes(), np.uint8))
    if spec.problem.target_path == _PDE and build_optimizer(spec).reuses_gradient:
        sources.append(np.zeros(1))  # stored runs without this mark paid twice for each gradient
    return fingerprint(sources)
