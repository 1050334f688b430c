"""The cores, GPUs and memory of this machine, found without starting JAX, which would take them."""

import functools
import importlib.util
import os
import shutil
import subprocess

from hessavg import console


def slots() -> int:
    """The jobs that this machine can run side by side."""
    return len(gpus()) or len(cores())


def cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def slurm_tasks() -> int:
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", "1"))


def memory_bytes() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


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
    query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
    answer = subprocess.run(query, capture_output=True, text=True)
    return [] if answer.returncode else answer.stdout.split()


def share(resources: list, slot: int, workers: int) -> list:
    """The resources of one worker. With more workers than resources, several share one."""
    if workers <= len(resources):
        return resources[slot::workers]
    return [resources[slot % len(resources)]]
