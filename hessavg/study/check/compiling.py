"""Compiles a run's programs for GPUs that are not there, and reads their memory and collectives."""

import collections
import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import jax

from hessavg import console
from hessavg.config.spec import RunSpec
from hessavg.errors import describe
from hessavg.report.table import Table
from hessavg.study.check.cases import case_spec, cases_called
from hessavg.study.check.gpus import Gpu, absent_layout, check_compiler
from hessavg.study.execution import components
from hessavg.training.loop import Trainer

# Autotuning needs a GPU. The manual gives the same flags for runs that are to repeat exactly.
REPEATABLE = {
    "xla_gpu_autotune_level": 0,
    "xla_gpu_deterministic_ops": True,
    "xla_gpu_enable_triton_gemm": False,
}
_COLLECTIVE = re.compile(
    r" (all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)(?:-start)?\("
)


class Compiled(NamedTuple):
    """`memory` is in bytes on each GPU, and has the data. `collectives` are counted by kind."""

    memory: int
    collectives: dict[str, int]


def trainer_at_its_end(spec: RunSpec, gpu: Gpu, count: int) -> Trainer:
    """In its last epoch, where a schedule has made the batch largest. It has no data."""
    spec = without_data(spec)
    trainer = Trainer(components.build_task(spec, absent_layout(gpu, count)))
    trainer.position.epoch = spec.loop.epochs - 1
    return trainer


def without_data(spec: RunSpec) -> RunSpec:
    return dataclasses.replace(spec, folders=spec.folders._replace(shapes_only=True))


def compile_run(spec: RunSpec, gpu: Gpu, count: int = 1) -> dict[str, Compiled]:
    """Each of its programs, by name."""
    with jax.enable_x64(spec.precision == "float64"):
        programs = trainer_at_its_end(spec, gpu, count).traced()
        return {name: _compile(traced) for name, traced in programs.items()}


def _compile(traced: jax.stages.Traced) -> Compiled:
    compiled = traced.lower().compile(compiler_options=dict(REPEATABLE))
    used = compiled.memory_analysis()
    assert used is not None
    memory = used.argument_size_in_bytes + used.temp_size_in_bytes
    memory += used.output_size_in_bytes - used.alias_size_in_bytes
    return Compiled(memory, collections.Counter(_COLLECTIVE.findall(compiled.as_text() or "")))


def compile_cases(gpu: Gpu, only: Sequence[str] = ()) -> tuple[Table, bool]:
    """The table of `hessavg-check --gpu`, and whether all cases compiled."""
    names, rows, failures = cases_called(only), [], 0
    check_compiler()
    with TemporaryDirectory(prefix="hessavg-check-") as folder:
        for name in names:
            console.say(f"Compiling {name}.")
            spec = case_spec(name, 1, Path(folder))
            try:
                one, four = (compile_run(spec, gpu, count) for count in (1, 4))
            except Exception as error:
                console.complain(describe(error)[:2000])
                rows.append([name, f"FAILED: {type(error).__name__}", "–", "–", "–"])
                failures += 1
                continue
            for program in one:
                megabytes = (f"{own[program].memory / 1e6:.3g}" for own in (one, four))
                rows.append([name, program, *megabytes, _listed(four[program].collectives)])
    header = ["case", "program", "MB, one GPU", "MB each, four GPUs", "collectives, four GPUs"]
    caption = (
        f"Compiled for the {gpu.title} by JAX {jax.__version__}, and not run. The memory leaves "
        "out CUDA's own, and the work space that autotuning would choose. A collective within a "
        "loop is counted once."
    )
    return Table("hessavg-check --gpu", caption, header, rows), not failures


def _listed(collectives: dict[str, int]) -> str:
    return ", ".join(f"{count} {kind}" for kind, count in sorted(collectives.items())) or "none"
