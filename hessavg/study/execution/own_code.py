"""What a user's problem, optimizer and rule compute: JAX's traces, and evaluations on the host."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hessavg.config.spec import RunSpec
from hessavg.config.targets import source_of
from hessavg.optim.coordinates import size_of
from hessavg.problems import inspection
from hessavg.problems.base import Batch, NoisyProblem, Problem, PyTree
from hessavg.sampling.rules import SamplingRule
from hessavg.sampling.variance import LARGEST_SIZE
from hessavg.store.code import Code
from hessavg.store.identity import fingerprint
from hessavg.store.provenance import code_provenance
from hessavg.tracing import Trace, joined, trace_of
from hessavg.training.devices import Layout
from hessavg.training.evaluation import Evaluator, Metrics, Split
from hessavg.training.optimizer import Optimizer
from hessavg.training.program import TrainState
from hessavg.training.task import Task

_ROUNDING = {"float32": 1e-5, "float64": 1e-11}
_DECLARED = ("headline", "objective_rows", "is_convex", "is_deterministic")
_MOST_DENSE = 2000  # parameters, for which `hessian_metrics` is tried
_MOST_ASKED = 10_000  # places in a run at which a rule's schedule is asked

Evaluation = dict[str, float | None]


def describe(spec: RunSpec, task: Task, anew: bool = False) -> tuple[Code, Trace | None]:
    """The code, and the trace of what is the user's in a step besides the loss.

    Each part is traced once for all runs of a command, unless it is asked for `anew`.
    """
    of_problem = _problem.__wrapped__ if anew else _problem
    of_optimizer = _optimizer.__wrapped__ if anew else _optimizer
    evaluation: dict[str, float | None] = {}
    traces, of_step = [], []
    if spec.problem.own_targets():
        rows = min(task.sampling.batch_size, task.problem.count_rows())
        trace, evaluation = of_problem(task.problem, task.validation, rows)
        traces.append(trace)
    if spec.optimizer.own_targets():
        unmarked = dataclasses.replace(task.optimizer, code=None)
        of_step.append(of_optimizer(unmarked, task.problem, tuple(sorted(task.numbers))))
    if spec.rule.own_targets():
        of_step.append(_rule(task))
    whole = joined([*traces, *of_step])
    versions = code_provenance()["versions"] | {"jax": jax.__version__}
    code = Code(
        trace=None if whole.callbacks else whole.digest,
        evaluation=evaluation,
        rounding=_ROUNDING[spec.precision],
        versions={name: versions[name] for name in ("hessavg", "jax", "optax", "flax")},
        sources=_sources(spec),
    )
    return code, joined(of_step) if of_step else None


def forget() -> None:
    _problem.cache_clear()
    _optimizer.cache_clear()


def _sources(spec: RunSpec) -> str | None:
    files = [source_of(path, own.group) for own in spec.components for path in own.own_targets()]
    if None in files:
        return None
    return fingerprint(np.frombuffer(file or b"", np.uint8) for file in files)


@functools.lru_cache(maxsize=8)
def _problem(problem: Problem, validation: Problem | None, rows: int) -> tuple[Trace, Evaluation]:
    """On gradient batches of `rows`."""
    params, state = _start(problem)
    traces = [*_training_traces(problem, params, state, rows), _declarations(problem, validation)]

    def trace_metrics(own: Problem, metrics: Metrics, split: Split) -> None:
        def of_rows(params: PyTree, state: PyTree, data: PyTree, rows: jax.Array) -> Any:
            return metrics(params, state, own.take_rows(data, rows))

        traces.append(trace_of(of_rows, params, state, getattr(own, split), np.zeros(2, np.int32)))

    evaluator = Evaluator(problem, Layout.first_device(), validation)
    tracing = dataclasses.replace(evaluator, on_use=trace_metrics)
    # A start such as zero can hide what a metric reads, so it is also evaluated beside that.
    beside = inspection.perturbed(params, 0)
    with jax.default_matmul_precision("highest"):
        parts = {
            "start": _tried(tracing, TrainState(params, state, None), None),
            "beside": _tried(evaluator, TrainState(beside, state, None), None),
        }
    size = size_of(params)
    if type(problem).hessian_metrics is not Problem.hessian_metrics and size <= _MOST_DENSE:
        parts["hessian"] = _tried(problem.hessian_metrics, jnp.eye(size))
    evaluation = {
        f"{place} {name}": float(value) if math.isfinite(value) else None
        for place, metrics in parts.items()
        for name, value in metrics.items()
    }
    return joined(traces), evaluation


@functools.lru_cache(maxsize=2)
def _start(problem: Problem) -> tuple[PyTree, PyTree]:
    return jax.jit(problem.init)(jax.random.key(0))


def _training_traces(problem: Problem, params: PyTree, state: PyTree, rows: int) -> Iterator[Trace]:
    """A loss may branch on the kind and the size of its batch, so each kind is traced."""
    key = jax.eval_shape(jax.random.key, 0)

    def gradient(
        hessian: bool, params: PyTree, state: PyTree, data: PyTree, rows: Any, key: Any, size: Any
    ) -> Any:
        taken = problem.take_rows(data, slice(None) if rows is None else rows)

        def loss(params: PyTree) -> tuple[jax.Array, PyTree]:
            losses, new_state = problem.loss(params, state, Batch(taken, key, size, hessian))
            return losses.mean(), new_state

        return jax.value_and_grad(loss, has_aux=True, allow_int=True)(params)

    yield trace_of(problem.init, key)
    some = np.zeros(rows, np.int32)
    batches = [(False, some), (True, some), *[(False, None)] * problem.is_deterministic]
    for hessian, taken in batches:
        arguments = params, state, problem.train, taken, key, np.int32(0)
        yield trace_of(functools.partial(gradient, hessian), *arguments)
    if problem.has_residuals:

        def residuals(params: PyTree, state: PyTree, data: PyTree, key: jax.Array) -> Any:
            batch = Batch(problem.take_rows(data, some), key, rows)
            return problem.residuals(params, state, batch), problem.penalty_residuals(params)

        yield trace_of(residuals, params, state, problem.train, key)
    if isinstance(problem, NoisyProblem):
        yield trace_of(jax.grad(problem.noise_free_loss), params, problem.train)


def _declarations(problem: Problem, validation: Problem | None) -> Trace:
    """With the rows as `with_rows` has split them."""
    splits = [fingerprint(own.identifying_data()) for own in (problem, validation) if own]
    declared = [getattr(problem, name) for name in _DECLARED], inspection.maximized(problem)
    text = repr((declared, problem.count_rows(), problem.attachments(), splits))
    return Trace(hashlib.sha256(text.encode()).hexdigest())


def _tried(function: Callable[..., Mapping[str, float]], *arguments: Any) -> Mapping[str, float]:
    """The run itself reports a fault, if it comes to a point where there is one."""
    try:
        return function(*arguments)
    except Exception as error:
        return {type(error).__name__: math.nan}


@functools.lru_cache(maxsize=64)
def _optimizer(optimizer: Optimizer, problem: Problem, numbers: tuple[str, ...]) -> Trace:
    """One step on the problem's parameters, with a loss that stands in for the problem's."""

    def loss(params: PyTree) -> jax.Array:
        return optax.tree.norm(params, squared=True)

    def step(params: PyTree, *arguments: Any) -> Any:
        updates, state = optimizer.trial_step([loss, loss], params, *arguments)
        return updates, state, optimizer.eval_params and optimizer.eval_params(state, params)

    params, raw_key = inspection.shapes_of(problem)
    return trace_of(step, params, params, dict.fromkeys(numbers, np.float64(0)), raw_key)


def _rule(task: Task) -> Trace:
    """Its fields, the sizes that its schedule gives over this run, and the trace of its test."""
    rule, rows = task.sampling, task.problem.count_rows()
    length = task.loop.budget or task.loop.epochs
    places = _MOST_ASKED if task.loop.budget else min(task.loop.epochs, _MOST_ASKED)
    sizes = [rule.batch_size]
    for place in range(places):
        done = length * place / places if task.loop.budget else length * place // places
        sizes.append(rule.scheduled_size(done, length, sizes[-1], LARGEST_SIZE))
    text = repr((dataclasses.astuple(rule), rule.turns(), rule.evidence, sizes))
    traces = [Trace(hashlib.sha256(text.encode()).hexdigest())]
    if isinstance(rule, SamplingRule) and rule.evidence == "gradients":
        params, _ = inspection.shapes_of(task.problem)
        stacked = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((max(rule.first_size(rows), 2), *x.shape), x.dtype),
            params,
        )
        traces.append(trace_of(rule.required_size, stacked, params, np.int32(0)))
    return joined(traces)
