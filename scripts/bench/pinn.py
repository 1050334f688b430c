"""Lan on the physics-informed networks: against its rivals, without its parts, and as it grows."""

import math
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

from hessavg.config.compose import spec_of
from hessavg.store.comparisons import MethodRecord, read_comparison
from hessavg.study.execution import components
from hessavg.training.loop import Trainer
from scripts.bench.steps import Line, history_of, spread

_SUITE = Path("results/comparisons/suite")
_RUN = ("problem=pinn", "budget=2000", "marks=1")
_VARIANTS = {
    "Lan": "optimizer=lan",
    "without averaging": "optimizer=lan optimizer.b2=0",
    "without secant pairs": "optimizer=lan optimizer.memory=0",
    "without the sketch": "optimizer=lbfgs optimizer.memory_size=20",
    "with the norm test": "optimizer=lan sampling=normtest sampling.batch_size=32",
    "in float32": "optimizer=lan precision=float32",
}
_RIVALS = {
    "Lan": "optimizer=lan",
    "SSBroyden": "optimizer=ssbroyden",
    "L-BFGS": "optimizer=lbfgs optimizer.memory_size=50",
}


def rivals(common: Sequence[str], rounds: int) -> Iterator[Line]:
    """Read from the record of `make compare`, which has tuned the methods with a step size."""
    suite = read_comparison(_SUITE)
    for name in ("poisson", "burgers"):
        errors = {m.label: np.array([r.values[-1] for r in m.reruns]) for m in suite[name].methods}
        tuned = min(("adamw", "muon", "soap"), key=lambda label: np.median(errors[label]))
        pairs = [("lbfgs", "lan", "≥ 50"), (tuned, "lan", "≥ 10"), ("lan", "ssbroyden", "≤ 3")]
        for above, below, target in pairs:
            yield (
                f"{name}: error of {above} / {below}",
                _ratio(errors[above], errors[below]),
                target,
            )
    wide = {method.label: method for method in suite["burgers_wide"].methods}
    lan, seconds = wide["lan"], _seconds(wide["lan"])
    in_time = _error_after(wide["ssbroyden"], seconds), _error_after(lan, seconds)
    yield "burgers_wide, equal seconds: ssbroyden / lan", _ratio(*in_time), "≥ 5"
    yield "burgers_wide: seconds of lan / lbfgs", _ratio(seconds, _seconds(wide["lbfgs"])), "≤ 1.3"


def ablation(common: Sequence[str], rounds: int) -> Iterator[Line]:
    for equation in ("poisson", "burgers"):
        for name, variant in _VARIANTS.items():
            yield f"{equation}: {name}", _errors(f"problem.equation={equation} {variant}"), ""


def shock(common: Sequence[str], rounds: int) -> Iterator[Line]:
    problem = f"problem.equation=burgers problem.viscosity={0.01 / math.pi}"
    for name, method in _RIVALS.items():
        yield f"burgers at ν = 0.01/π: {name}", _errors(f"{problem} {method}"), ""


def growth(common: Sequence[str], rounds: int) -> Iterator[Line]:
    """A round is 16 steps, of which one has a sketch."""
    keys = ["problem=pinn", "problem.equation=burgers", "optimizer=lan", "eval_every=2000"]
    with jax.enable_x64():
        specs = (spec_of(*keys, f"problem.hidden={[width] * 3}") for width in (69, 222))
        small, large = trainers = [Trainer(components.build_task(spec)) for spec in specs]
        times = np.array([list(map(_sixteen_steps, trainers)) for _ in range(rounds + 1)])[1:]
    title = f"Lan, {small.parameters:,} to {large.parameters:,} parameters"
    steps = "{:.3g} to {:.3g} s".format(*np.median(times, axis=0) / 16)
    yield f"{title}: step", f"{spread(list(times[:, 1] / times[:, 0]))}, {steps}", "≤ 12"
    low, high = (sum(x.nbytes for x in jax.tree.leaves(t.state.opt_state)) / 1e6 for t in trainers)
    yield f"{title}: state", f"{high / low:.2f}, {low:.0f} to {high:.0f} MB", "≤ 12"


def _sixteen_steps(trainer: Trainer) -> float:
    at = trainer.position
    end, started = at.step + 16, at.seconds
    while trainer.position.step < end:
        trainer.advance(end - trainer.position.step)
    return trainer.position.seconds - started


def _errors(overrides: str) -> str:
    with jax.enable_x64("float32" not in overrides):
        runs = [history_of([*_RUN, *overrides.split(), f"seed={seed}"]) for seed in (1, 2, 3)]
    errors = [history[-1]["rel_error"] for history in runs]
    return f"{statistics.median(errors):.1e} ({min(errors):.1e} to {max(errors):.1e})"


def _seconds(method: MethodRecord) -> np.ndarray:
    return np.array([rerun.seconds[-1] for rerun in method.reruns])


def _error_after(method: MethodRecord, seconds: np.ndarray) -> np.ndarray:
    """Between two marks, evenly in the logarithm."""
    pairs = zip(method.reruns, seconds, strict=True)
    return np.exp([np.interp(time, rerun.seconds, np.log(rerun.values)) for rerun, time in pairs])


def _ratio(above: np.ndarray, below: np.ndarray) -> str:
    """Of the medians, with its range seed by seed."""
    ratios = above / below
    return f"{np.median(above) / np.median(below):.3g} ({ratios.min():.3g} to {ratios.max():.3g})"
