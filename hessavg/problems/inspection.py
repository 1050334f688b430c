"""What a problem does not declare, but shows."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np

from hessavg.problems.base import Batch, NoisyProblem, Problem, PyTree

_LOWER_IS_BETTER = re.compile(
    r"loss|objective|suboptimality|error|residual|distance|perplexity|entropy|regret|deviance"
    r"|(^|_)(err|r?mse|mae|mape|nll|ppl|gap|cost)($|_)",
    re.IGNORECASE,
)
_ROWS = 4


def maximized(problem: Problem) -> list[str]:
    return [problem.maximize] if isinstance(problem.maximize, str) else list(problem.maximize)


def unknown_direction(problem: Problem) -> str | None:
    """What to tell the user, if neither the problem nor its headline's name gives the direction."""
    name = problem.headline
    if _declares(problem, "maximize") or name in problem.maximize or _LOWER_IS_BETTER.search(name):
        return None
    return (
        f"{type(problem).__name__} does not say whether a larger {name} is better. "
        f'Set maximize = "{name}" if it is, and maximize = () if it is not.'
    )


@functools.lru_cache(maxsize=2)
def seems_deterministic(problem: Problem) -> bool:
    """Whether `is_deterministic` is unset, though the loss uses no key, state or other row."""
    if _declares(problem, "is_deterministic") or isinstance(problem, NoisyProblem):
        return False
    params, state = problem.init(jax.random.key(0))
    if jax.tree.leaves(state) or uses_key(problem):
        return False
    params, rows = perturbed(params, 0), np.arange(min(_ROWS, problem.count_rows()))

    def losses(data: PyTree, key: jax.Array, size: jax.Array) -> jax.Array:
        return problem.loss(params, state, Batch(data, key, size))[0]

    data, key = problem.take_rows(problem.train, rows), jax.random.key(0)
    compiled = jax.jit(losses)
    alone = [compiled(problem.take_rows(problem.train, r), key, _ROWS)[0] for r in rows[:, None]]
    return bool(np.allclose(compiled(data, key, _ROWS), alone, rtol=1e-3, atol=0))


@functools.lru_cache(maxsize=2)
def uses_key(problem: Problem, training: bool = True) -> bool:
    """Whether the loss reads `batch.key`."""
    key = jax.eval_shape(jax.random.key, 0)
    data = problem.take_rows(problem.train, np.arange(min(_ROWS, problem.count_rows())))

    def losses(key: jax.Array, params: PyTree, state: PyTree) -> jax.Array:
        return problem.loss(params, state, Batch(data, key, jnp.int32(_ROWS), training=training))[0]

    traced = jax.make_jaxpr(losses)(key, *jax.eval_shape(problem.init, key)).jaxpr
    return any(traced.invars[0] is used for equation in traced.eqns for used in equation.invars)


def tests_at_random(problem: Problem) -> bool:
    """Whether the default `test_loss` is computed with a random key, as with dropout on."""
    is_default = type(problem).test_metrics is Problem.test_metrics and problem.test is not None
    return is_default and uses_key(problem, training=False)


def shapes_of(problem: Problem) -> tuple[PyTree, jax.ShapeDtypeStruct]:
    """Those of its parameters, and of a random key's raw data."""
    key = jax.eval_shape(jax.random.key, 0)
    return jax.eval_shape(problem.init, key)[0], jax.eval_shape(jax.random.key_data, key)


def perturbed(params: PyTree, seed: int) -> PyTree:
    """A start, such as zero, can hide what a metric depends on."""
    random = np.random.RandomState(seed)

    def moved(x: jax.Array) -> jax.Array:
        x = jnp.asarray(x)
        is_trained = jnp.issubdtype(x.dtype, jnp.inexact)
        return x + np.asarray(0.1 * random.standard_normal(x.shape), x.dtype) if is_trained else x

    return jax.tree.map(moved, params)


def _declares(problem: Problem, name: str) -> bool:
    owners = [problem, *(kind for kind in type(problem).__mro__ if kind is not Problem)]
    return any(name in vars(owner) for owner in owners)
