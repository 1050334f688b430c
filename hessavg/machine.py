"""The cores, GPUs and memory of this machine, found without starting JAX, which would take them."""

import contextlib
import functools
import importlib.util
import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from hessavg import console

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def slots() -> int:
    """The jobs that this machine can run side by side."""
    return len(gpus()) or len(cores())


def cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def slurm_tasks() -> int:
    """Those that run this command together."""
    return 1 if _is_typed_into_a_step() else int(os.environ.get("SLURM_STEP_NUM_TASKS", "1"))


def _is_typed_into_a_step() -> bool:
    """In the shell of `srun -n 4 --pty bash`, no other task runs what the user types.

    A further `srun` from there inherits the variable, but its tasks have no terminal.
    """
    task = os.environ.get("SLURM_TASK_PID")
    if "SLURM_PTY_PORT" not in os.environ or task == str(os.getpid()):
        return False
    try:
        terminal = Path(f"/proc/{task}/stat").read_text().rpartition(")")[2].split()[4]
    except OSError:
        return True
    return terminal != "0"


def memory_bytes() -> int:
    """The machine's, or less if a control group says so, as in a container or a SLURM job."""
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_memory_limits()])


def _memory_limits() -> Iterator[int]:
    """Those of this process's control group and of each above it, in either version of them."""
    lines = _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers not in ("", "memory"):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            with contextlib.suppress(OSError, ValueError):  # no limit is written as "max"
                yield int((_GROUPS / controllers / folder.relative_to("/") / name).read_text())


@functools.cache
def gpus() -> list[str]:
    """The NVIDIA GPUs that JAX will use."""
    if os.environ.get("JAX_PLATFORMS") == "cpu" or not (listed := listed_gpus()):
        return []
    if importlib.util.find_spec("jax_plugins") is None:
        console.warn(
            "This machine has a GPU, but JAX is installed for the CPU only. Install hessavg's "
            "extra cuda: pip install '.[cuda]', or make setup EXTRAS=dev,cuda."
        )
        return []
    return listed


def listed_gpus() -> list[str]:
    """Those that this process may use, whether or not JAX can."""
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [gpu for gpu in visible.split(",") if gpu not in ("", "-1")]
    if not shutil.which("nvidia-smi"):
        return []
    answer = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True)
    found = []
    for gpu in [] if answer.returncode else re.split(r"^(?=GPU )", answer.stdout, flags=re.M):
        whole_and_parts = re.findall(r"UUID: ([^)\s]+)", gpu)
        found += whole_and_parts[1:] or whole_and_parts  # with MIG, each part is a device
    return found


def share(resources: list, slot: int, workers: int) -> list:
    """The resources of one worker. With more workers than resources, several share one."""
    if workers <= len(resources):
        return resources[slot::workers]
    return [resources[slot % len(resources)]]
