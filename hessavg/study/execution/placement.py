"""How many workers share this machine, and what each one gets of it."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hessavg import machine
from hessavg.config.launcher import Launcher
from hessavg.config.spec import RunSpec
from hessavg.locks import claim_slot

_BYTES_PER_WORKER = 3e9  # what the paper's ResNet needs on a CPU
_BYTES_PER_SMALL_WORKER = 1e9


class Placement(NamedTuple):
    """The `workers` run on the GPUs if there are any, unless they are kept `on_cpu`."""

    workers: int
    on_cpu: bool = False
    least_gpus: int = 1  # of a worker

    @classmethod
    def of(cls, specs: Sequence[RunSpec], launcher: Launcher) -> "Placement":
        if launcher.kind != "pool" or not specs:
            return cls(1)
        small, gpus = all(map(suits_cpu, specs)), machine.gpus()
        devices = max(1 if spec.devices == "all" else spec.devices for spec in specs)
        slots = len(gpus) // devices if gpus and not small else len(machine.cores())
        if launcher.workers:
            needs_own_gpus = bool(gpus) and devices > 1
            count = min(launcher.workers, slots) if needs_own_gpus else launcher.workers
        elif not launcher.minds_memory:
            count = slots
        elif devices > 1 and not gpus:  # one run takes all cores
            count = 1
        else:
            need = _BYTES_PER_SMALL_WORKER if small else _BYTES_PER_WORKER
            count = min(slots, int(machine.memory_bytes() / need))
        return cls(max(1, min(count, len(specs))), small and bool(gpus), devices)

    def serves(self, wanted: "Placement") -> bool:
        """Whether these workers can stay, for runs that would get `wanted` by themselves."""
        return self[1:] == wanted[1:] and self.workers >= wanted.workers

    def allotment(self, slot: int) -> tuple[dict[str, str], list[int]]:
        """The environment and the cores of one worker."""
        environment = dict(os.environ)
        if self.on_cpu:
            environment |= {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": ""}
        elif gpus := machine.gpus():
            environment |= _gpu_environment(gpus, slot, self.workers)
        return environment, machine.share(machine.cores(), slot, self.workers)


class GpuShares(NamedTuple):
    """For the `sharers` that a launcher plugin runs side by side, which would all see every GPU."""

    gpus: list[str]
    sharers: int
    folder: Path

    @classmethod
    def of(cls, sharers: int, folder: Path) -> "GpuShares":
        return cls(machine.gpus() if sharers else [], sharers, folder.resolve())

    def take(self) -> None:
        """In a job's process, before JAX starts."""
        if self.gpus:
            slot = claim_slot(self.folder / ".gpus", self.sharers)
            os.environ.update(_gpu_environment(self.gpus, slot, self.sharers))


def _gpu_environment(gpus: list[str], slot: int, workers: int) -> dict[str, str]:
    environment = {"CUDA_VISIBLE_DEVICES": ",".join(machine.share(gpus, slot, workers))}
    return environment | ({"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} if workers > len(gpus) else {})


def suits_cpu(spec: RunSpec) -> bool:
    """A step of microseconds gains nothing from a GPU, and a machine has more cores than GPUs."""
    if spec.devices != 1 or os.environ.get("JAX_PLATFORMS", "cpu") not in ("", "cpu"):
        return False
    is_small = getattr(spec.problem.target, "is_small", None) if spec.problem.is_packaged else None
    return bool(is_small and is_small(spec.folders, spec.problem.arguments()))
