"""Data parallelism over the devices of one or several hosts."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hessavg.errors import InputError

PyTree = Any

_HEARTBEAT_SECONDS = 30  # after which JAX ends a job one of whose hosts was killed


@dataclasses.dataclass(frozen=True)
class Layout:
    """Batches are split over the mesh; everything else is on every device.

    The step is written for the whole batch and XLA partitions it, so BatchNorm and the norm test
    see all rows, and XLA pads a batch that does not divide.
    """

    mesh: Mesh

    @classmethod
    def of(cls, devices: int | Literal["all"]) -> "Layout":
        """A count is that of the devices on each host."""
        available = jax.local_device_count()
        count = available if devices == "all" else devices
        if count > available:
            raise InputError(
                f"devices={count}, but this host has {available} {jax.default_backend()} "
                f"device{'s' if available > 1 else ''}. Lower it, or use devices=all."
            )
        hosts = range(jax.process_count())
        chosen = [device for host in hosts for device in jax.local_devices(host)[:count]]
        return cls(Mesh(chosen, ("batch",)))

    @property
    def everywhere(self) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec())

    def put(self, tree: PyTree) -> PyTree:
        """Copies NumPy arrays, which are equal on all hosts, to every device."""

        def put(x: np.ndarray) -> jax.Array:
            x = np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype))
            return jax.make_array_from_callback(x.shape, self.everywhere, lambda index: x[index])

        return jax.tree.map(put, tree)

    def split(self, tree: PyTree) -> PyTree:
        """Within compiled code, splits the first axis over the devices."""
        if self.mesh.size == 1:
            return tree
        rows = NamedSharding(self.mesh, PartitionSpec("batch"))
        return jax.lax.with_sharding_constraint(tree, rows)


def join_hosts(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Connects to the other hosts: those given, or else the tasks of the SLURM step, if any."""
    if jax.distributed.is_initialized():
        return
    if coordinator is not None:
        private = coordinator.startswith(("127.", "localhost:"))
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method="deactivate",
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
            coordinator_bind_address=coordinator if private else None,
        )
    elif (tasks := slurm_tasks()) > 1:
        # JAX would give each task one GPU, but a task that has its host to itself gets them all.
        alone = int(os.environ.get("SLURM_STEP_NUM_NODES", "1")) == tasks
        gpus = range(len(os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")))
        jax.distributed.initialize(
            cluster_detection_method="slurm",
            local_device_ids=list(gpus) if alone else None,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        )


def slurm_tasks() -> int:
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", "1"))


def is_leader() -> bool:
    """Whether this is process 0, which alone writes results."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0


def largest_among_hosts(values: Sequence[int]) -> list[int]:
    """Lets all hosts act alike on what each of them saw, such as a clock or a signal."""
    if jax.process_count() == 1:
        return list(values)
    return multihost_utils.process_allgather(np.array(values, np.int32)).max(0).tolist()
