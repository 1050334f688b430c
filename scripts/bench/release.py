"""Whole commands against the first release, which is unpacked from git and takes turns with us."""

import contextlib
import functools
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp

from hessavg.config.compose import spec_of
from hessavg.study.execution import components
from scripts.bench.commands import Usage, measure
from scripts.bench.steps import Line, spread

RELEASE = "d8662e3"

_SWEEPS = {
    "32 runs on mushrooms": (
        "optimizer=dan,adam optimizer.learning_rate=0.1,0.03,0.01,0.003 seed=0,1,2,3 "
        "problem.dataset=mushrooms",
        "≥ 4",
    ),
    "24 runs over damping": (
        "optimizer.damping=0.1,0.03,0.01,0.003,0.001,0.0003 seed=0,1,2,3",
        "≥ 3",
    ),
}
_FULL_BATCH = "problem.dataset=ijcnn1 problem.n_test=0 precision=float64 sampling.batch_size=35000"
_STEPS = 500


def sweeps(common: Sequence[str], rounds: int) -> Iterator[Line]:
    for name, (sweep, target) in _SWEEPS.items():
        turns = _turns(["-m", *sweep.split(), *common], min(rounds, 3))
        yield _speedup(name, turns, lambda usage: usage.wall, target)


def tables(common: Sequence[str], rounds: int) -> Iterator[Line]:
    """The experiments whose grids are those of the release."""
    turns = []
    for name in ("logistic", "rates", "probes"):
        turns += _turns(["--only", name, *common], 1, "tables")
        yield _speedup(f"make tables ONLY={name}", turns[-1:], lambda usage: usage.wall, "≥ 2.5")


def start(common: Sequence[str], rounds: int) -> Iterator[Line]:
    resnet = ["problem=cifar10", "problem.n_train=32", "problem.n_test=32", "epochs=1", *common]
    for optimizer in ("adam", "dan"):
        turns = _turns([*resnet, f"optimizer={optimizer}"], min(rounds, 2))
        yield _speedup(
            f"paper ResNet, {optimizer}: start", turns, lambda u: u.wall - u.stepping, "≥ 2"
        )


def full_batch(common: Sequence[str], rounds: int) -> Iterator[Line]:
    run = [*_FULL_BATCH.split(), "optimizer=sgd", f"epochs={_STEPS}", "eval_every=100", *common]
    turns, bare = [], []
    with jax.enable_x64():
        descend = _bare_descent(run)
        for _ in range(min(rounds, 3)):
            turns += _turns(run, 1)
            bare.append(descend())
    yield _speedup(f"ijcnn1, {_STEPS} full-batch steps", turns, lambda usage: usage.stepping, "")
    ratios = [ours.stepping / seconds for (_, ours), seconds in zip(turns, bare, strict=True)]
    yield "ijcnn1, a full-batch step: ours / bare JAX", spread(ratios), "≤ 1.2"


def _bare_descent(run: Sequence[str]) -> Callable[[], float]:
    data = jax.device_put(components.load_problem(spec_of(*run)).problem.train)

    def loss(w: jax.Array, data: dict[str, jax.Array]) -> jax.Array:
        losses = jax.nn.softplus(-data["labels"] * (data["features"] @ w))
        return losses.mean() + w @ w / (2 * len(losses))

    step = jax.jit(lambda w, data: w - 0.1 * jax.grad(loss)(w, data))

    def seconds() -> float:
        w = step(jnp.zeros(22), data).block_until_ready()
        started = time.perf_counter()
        for _ in range(_STEPS):
            w = step(w, data)
        w.block_until_ready()
        return time.perf_counter() - started

    return seconds


def _turns(
    arguments: Sequence[str], rounds: int, command: str = "train"
) -> list[tuple[Usage, Usage]]:
    with _release() as folder:
        run = functools.partial(measure, arguments, command)
        return [(run(folder), run(Path.cwd())) for _ in range(rounds)]


def _speedup(
    name: str, turns: Sequence[tuple[Usage, Usage]], seconds: Callable[[Usage], float], target: str
) -> Line:
    before, after = (statistics.median(map(seconds, side)) for side in zip(*turns, strict=True))
    ratios = [seconds(theirs) / seconds(ours) for theirs, ours in turns]
    return f"{name}: times faster", f"{spread(ratios)}, {before:.3g} to {after:.3g} s", target


@contextlib.contextmanager
def _release() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "hessavg"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)
