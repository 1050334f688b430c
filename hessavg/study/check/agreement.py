"""Runs each case on the CPU, on one device and on all, and through a checkpoint."""

import platform
import tempfile
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hessavg import console
from hessavg.config.spec import RunSpec
from hessavg.errors import InputError, report
from hessavg.optim.coordinates import as_vector
from hessavg.report.table import Table
from hessavg.study.check.cases import case_spec, cases_called
from hessavg.study.execution import components, workers
from hessavg.study.execution.optimizers import build_optimizer
from hessavg.study.execution.placement import Placement
from hessavg.training import checkpoints
from hessavg.training.loop import Trainer

_STEPS = 6
_TF32_ERROR = 1e-5  # between the rounding of 23 bits and that of 10
_TOLERANCES = {"float64": 1e-6, "float32": 1e-2}  # of the distance that the parameters moved
_HEADER = ["case", "result", "error, one device", "error, all", "error, resumed"]
_HEADER += ["ms a step, CPU", "speed-up, one device", "speed-up, all", "MB a device"]


class Measured(NamedTuple):
    move: np.ndarray  # of the parameters
    seconds: float  # of a step


def run_check(only: Sequence[str] = ()) -> tuple[Table, bool]:
    """The table, and whether all agreed. `only` has parts of the cases' names."""
    names = cases_called(only)
    rows = []
    with tempfile.TemporaryDirectory(prefix="hessavg-check-") as folder:
        console.say("Taking the steps on the CPU.")
        specs = [case_spec(name, 1, Path(folder)) for name in names]
        references = workers.call(_measure_all, specs, Placement(1, on_cpu=True))
        for name, reference in zip(names, references, strict=True):
            console.say(f"Checking {name}.")
            try:
                rows.append([name, *_check(name, reference, Path(folder))])
            except Exception as error:
                console.complain(report(error))
                rows.append([name, f"FAILED: {type(error).__name__}", *["–"] * (len(_HEADER) - 2)])
    return Table("hessavg-check", _caption(), _HEADER, rows), all(row[1] == "ok" for row in rows)


def _check(name: str, reference: Measured, folder: Path) -> list[str]:
    spec = case_spec(name, "all", folder)
    one, every = _measure(case_spec(name, 1, folder)), _measure(spec)
    resumed = _measure(spec, Path(tempfile.mkdtemp(dir=folder)))
    errors = [_error(one, reference), _error(every, reference), _error(resumed, every)]
    agrees = all(error <= _TOLERANCES[spec.precision] for error in errors)
    speedups = (f"{reference.seconds / own.seconds:.2g}" for own in (one, every))
    timing = [f"{1000 * reference.seconds:.3g}", *speedups]
    return ["ok" if agrees else "DIFFERS", *(f"{e:.0e}" for e in errors), *timing, _memory(spec)]


def _error(measured: Measured, reference: Measured) -> float:
    return float(np.linalg.norm(measured.move - reference.move) / np.linalg.norm(reference.move))


def _measure_all(specs: Sequence[RunSpec]) -> list[Measured]:
    return list(map(_measure, specs))


def _measure(spec: RunSpec, checkpoint: Path | None = None) -> Measured:
    """With a `checkpoint`, a new trainer takes over from there half way."""
    with jax.enable_x64(spec.precision == "float64"):
        trainer = Trainer(components.build_task(spec))
        start = _flat(trainer)
        _advance_to(trainer, _STEPS // 2)
        early = trainer.position.seconds
        if checkpoint:
            checkpoints.save(checkpoint, trainer)
            trainer = Trainer(components.build_task(spec))
            checkpoints.restore(checkpoint, trainer)
            if trainer.position.step != _STEPS // 2:
                raise InputError("The checkpoint could not be read back.")
        _advance_to(trainer, _STEPS)
        return Measured(_flat(trainer) - start, (trainer.position.seconds - early) / (_STEPS // 2))


def _advance_to(trainer: Trainer, step: int) -> None:
    while trainer.position.step < step and not trainer.status:
        trainer.advance(step - trainer.position.step)


def _flat(trainer: Trainer) -> np.ndarray:
    return as_vector(trainer.state.params).astype(float)


def _memory(spec: RunSpec) -> str:
    if build_optimizer(spec).gauss_newton:  # its step is no single program
        return "–"
    with jax.enable_x64(spec.precision == "float64"):
        used = (
            Trainer(components.build_task(spec))
            .traced()["step"]
            .lower()
            .compile()
            .memory_analysis()
        )
    return f"{(used.argument_size_in_bytes + used.temp_size_in_bytes) / 1e6:.3g}" if used else "–"


def _matrix_precision() -> str:
    """The cases ask for full precision, so this shows what an ordinary run gets."""
    matrix = np.random.RandomState(0).standard_normal((512, 512)).astype(np.float32)
    exact, found = matrix.astype(float) @ matrix, np.asarray(jnp.matmul(matrix, matrix))
    error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
    kind = "TF32; matmul_precision=highest avoids it" if error > _TF32_ERROR else "no TF32"
    return f"By default, a product of float32 matrices is off by {error:.0e} ({kind})."


def _caption() -> str:
    packages = ("hessavg", "jax", "jaxlib", "optax", "flax")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    has_only_cpu = jax.default_backend() == "cpu"
    return (
        f"{jax.local_device_count()} × {jax.devices()[0].device_kind}; {platform.system()} "
        f"{platform.machine()}, Python {platform.python_version()}, {versions}. An error is the "
        f"distance from the CPU's parameters after {_STEPS} steps, as a share of how far they "
        f"moved. The cases are small, so a speed-up below 1 is no fault. {_matrix_precision()}"
        + " JAX found no GPU, so only the CPU was checked."
        * has_only_cpu
    )
