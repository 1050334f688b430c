"""Lan on the physics-informed networks: without its parts, and as it grows."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

from hessavg.config.compose import spec_of
from hessavg.study.execution import components
from hessavg.training.loop import Trainer
from scripts.bench.lines import Line, sample_line
from scripts.bench.steps import history_of, spread

_RUN = ("problem=pinn", "budget=2000", "marks=1")
_VARIANTS = {
    "Lan": "optimizer=lan",
    "without averaging": "optimizer=lan optimizer.b2=0",
    "without secant pairs": "optimizer=lan optimizer.memory=0",
    "without the sketch": "optimizer=lbfgs optimizer.memory_size=20",
    "with the norm test": "optimizer=lan sampling=normtest sampling.batch_size=32",
    "in float32": "optimizer=lan precision=float32",
}


def ablation(common: Sequence[str], rounds: int) -> Iterator[Line]:
    for equation in ("poisson", "burgers"):
        for name, variant in _VARIANTS.items():
            yield sample_line(
                f"{equation}: {name}", _errors(f"problem.equation={equation} {variant}")
            )


def growth(common: Sequence[str], rounds: int) -> Iterator[Line]:
    """A round is 16 steps, of which one has a sketch."""
    keys = ["problem=pinn", "problem.equation=burgers", "optimizer=lan", "eval_every=2000"]
    with jax.enable_x64():
        specs = (spec_of(*keys, f"problem.hidden={[width] * 3}") for width in (69, 222))
        small, large = trainers = [Trainer(components.build_task(spec)) for spec in specs]
        times = np.array([list(map(_sixteen_steps, trainers)) for _ in range(rounds + 1)])[1:]
    title = f"Lan, {small.parameters:,} to {large.parameters:,} parameters"
    steps = "{:.3g} to {:.3g} s".format(*np.median(times, axis=0) / 16)
    yield Line(f"{title}: step", f"{spread(list(times[:, 1] / times[:, 0]))}, {steps}")
    low, high = (sum(x.nbytes for x in jax.tree.leaves(t.state.opt_state)) / 1e6 for t in trainers)
    yield Line(f"{title}: state", f"{high / low:.2f}, {low:.0f} to {high:.0f} MB")


def _sixteen_steps(trainer: Trainer) -> float:
    at = trainer.position
    end, started = at.step + 16, at.seconds
    while trainer.position.step < end:
        trainer.advance(end - trainer.position.step)
    return trainer.position.seconds - started


def _errors(overrides: str) -> list[float]:
    with jax.enable_x64("float32" not in overrides):
        runs = [history_of([*_RUN, *overrides.split(), f"seed={seed}"]) for seed in (1, 2, 3)]
    return [history[-1]["rel_error"] for history in runs]
