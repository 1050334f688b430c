"""Checkpoints with Orbax. They hold plain arrays, so any number of devices can resume one."""

import dataclasses
import errno
import json
import os
import shutil
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hessavg import console
from hessavg.errors import InputError
from hessavg.files import check_format
from hessavg.store.identity import fingerprint
from hessavg.training import devices
from hessavg.training.loop import Position, Trainer

FORMAT = 1

_KEPT = 2


def save(folder: Path, trainer: Trainer) -> None:
    """Called by all hosts. Orbax gives the checkpoint its name only once it is whole."""
    path = folder.resolve() / str(trainer.position.step)
    if devices.largest_among_hosts([path.exists()])[0]:
        return
    leaves = [np.asarray(_raw(leaf)) for leaf in jax.tree.leaves(trainer.state)]
    header = _bytes({"format": FORMAT, "position": dataclasses.asdict(trainer.position)})
    # Orbax refuses arrays without entries.
    tree = {str(i): leaf for i, leaf in enumerate(leaves) if leaf.size}
    tree |= {"header": header, "checksum": _bytes(fingerprint([header, *leaves]))}
    # Orbax would find out too, but only amid a page of its own tracebacks.
    if shutil.disk_usage(folder.parent).free < sum(leaf.nbytes for leaf in tree.values()):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    try:
        _checkpointer().save(path, tree)
    finally:
        if devices.is_leader():
            kept = _newest_first(folder)[:_KEPT]
            for entry in folder.glob("*"):
                if entry not in kept:
                    shutil.rmtree(entry, ignore_errors=True)


def restore(folder: Path, trainer: Trainer) -> None:
    """Moves `trainer` to the newest checkpoint that is intact, if there is one."""
    fresh, structure = jax.tree.flatten(trainer.state)
    for path in _newest_first(folder):
        try:
            leaves, position = _read(path, [_raw(leaf) for leaf in fresh])
        except InputError:
            raise
        except Exception:  # Orbax and TensorStore raise many kinds
            console.warn(f"The checkpoint {path} is damaged; going back to what came before it.")
            devices.largest_among_hosts([0])  # all hosts have tried it
            if devices.is_leader():
                shutil.rmtree(path)
            continue
        placed = trainer.task.layout.put(leaves)
        trainer.state = jax.tree.unflatten(structure, map(_like, fresh, placed))
        trainer.position = position
        return


def _read(path: Path, fresh: list[jax.Array]) -> tuple[list[np.ndarray], Position]:
    tree = _checkpointer().restore(path.resolve())
    header = json.loads(tree["header"].tobytes())
    check_format(path, header["format"], FORMAT)
    leaves = [np.asarray(tree[str(i)] if x.size else x, x.dtype) for i, x in enumerate(fresh)]
    if json.loads(tree["checksum"].tobytes()) != fingerprint([tree["header"], *leaves]):
        raise ValueError("wrong checksum")
    return leaves, Position(**header["position"])


def _checkpointer() -> Any:
    import orbax.checkpoint as ocp  # slow to import, and a short run never needs it

    return ocp.Checkpointer(ocp.PyTreeCheckpointHandler())


def _newest_first(folder: Path) -> list[Path]:
    whole = [path for path in folder.glob("*") if path.name.isdecimal()]
    return sorted(whole, key=lambda path: -int(path.name))


def _bytes(content: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(content).encode(), np.uint8)


def _is_key(leaf: jax.Array) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _raw(leaf: jax.Array) -> jax.Array:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _like(fresh: jax.Array, raw: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(raw, impl=jax.random.key_impl(fresh)) if _is_key(fresh) else raw
