"""Tells a stored run that today's code would not make again, though its hash is the same.

No trace shows an edit to this package, or to a metric that a user computes on the host. So the
first is held against the run's first steps, and the second against its stored weights.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from hessavg.errors import InputError
from hessavg.store.probes import SOURCE, Probe
from hessavg.store.provenance import code_provenance
from hessavg.store.runs import Row, RunFolder
from hessavg.training import weights
from hessavg.training.devices import Layout
from hessavg.training.loop import Trainer
from hessavg.training.probe import STEPS, FirstMoves
from hessavg.training.task import Task

_CHEAP_SECONDS = 5.0  # of the steps of a run that is repeated whole
_OTHER_HARDWARE = 1e-2  # the share by which first steps may differ there


def is_stale(folder: RunFolder, task: Task, fresh: Probe, has_own_metrics: bool) -> bool:
    """`fresh` is the probe that the run would get today, as yet without evidence."""
    probe = Probe.read(folder)
    if probe is None and not (folder.is_complete() or folder.checkpoints.exists()):
        return False  # nothing of it will be used
    probe = probe or dataclasses.replace(fresh, source=None)
    if has_own_metrics and not _has_same_metrics(folder, task, probe):
        return True
    if SOURCE not in (probe.source, probe.other_source):
        known = "source" if _takes_same_steps(folder, task, probe) else "other_source"
        probe = dataclasses.replace(probe, **{known: SOURCE})  # type: ignore[arg-type]
        probe.write(folder)
    return probe.source != SOURCE


def forget() -> None:
    _metrics_at.cache_clear()


def _has_same_metrics(folder: RunFolder, task: Task, probe: Probe) -> bool:
    summary, path, stored = folder.summary(), folder.interim_weights, probe.metrics
    if summary and summary["status"] == "finished":
        path, stored = folder.weights, summary["final"]
    try:
        today = _metrics_at(path, path.stat().st_mtime_ns, _Unhashed(task))
    except FileNotFoundError:
        return True
    first = next(iter(_rows(folder)), {})
    shared = today.keys() & stored.keys()
    return all(_agree(today[name], stored[name], first.get(name, 0)) for name in shared)


@dataclasses.dataclass(frozen=True)
class _Unhashed:
    """A folder has one task within a command."""

    task: Task = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=4096)
def _metrics_at(path: Path, written: int, own: _Unhashed) -> Mapping[str, float]:
    return weights.metrics_at(path, own.task)


def _takes_same_steps(folder: RunFolder, task: Task, probe: Probe) -> bool:
    """A short run is repeated whole, unless other hardware would amplify its rounding."""
    rows, is_alike = _rows(folder), _ran_as_here(folder)
    if not (is_alike and rows and rows[-1]["seconds"] <= _CHEAP_SECONDS):
        rows = [row for row in rows if row["step"] <= STEPS[-1]]
    last_step = max([0, *map(int, probe.moves), *(int(row["step"]) for row in rows)])
    loop = dataclasses.replace(task.loop, diagnostics=False)
    trainer = Trainer(dataclasses.replace(task, layout=Layout.first_device(), loop=loop))
    first_moves, at = FirstMoves(trainer), trainer.position
    while not trainer.status and (at.step < last_step or not at.history):
        trainer.advance(first_moves.limited(max(last_step - at.step, 1)))
        first_moves.note()

    tolerance = _rounding() if is_alike else _OTHER_HARDWARE
    for step, stored in probe.moves.items():
        pairs = zip(first_moves.moves.get(step, [None, None]), stored, strict=True)
        length = stored[0] or 0
        if not all(_agree(a, b, tolerance=tolerance, scale=length) for a, b in pairs):
            return False
    return all(
        (new["step"], new["eec"]) == (old["step"], old["eec"])
        and _agree(new["objective"], old["objective"], rows[0]["objective"], tolerance)
        for new, old in zip(at.history, rows, strict=False)
    )


def _ran_as_here(folder: RunFolder) -> bool:
    """On one CPU device and this JAX, where a run repeats."""
    made = (folder.summary() or {}).get("provenance")
    if made is None:
        return False
    is_same_jax = made["versions"]["jax"] == code_provenance()["versions"]["jax"]
    return is_same_jax and (made["device_kind"], made["devices"]) == (jax.default_backend(), 1)


def _rows(folder: RunFolder) -> list[Row]:
    try:
        return folder.rows()
    except (InputError, OSError):  # a job may have been killed in the middle of a row
        return []


def _rounding() -> float:
    """The share by which the same computation may differ between processors."""
    return 1e-7 if jax.dtypes.canonicalize_dtype(float) == np.float64 else 1e-4


def _agree(
    a: float | None,
    b: float | None,
    first: float = 0,
    tolerance: float | None = None,
    scale: float = 0,
) -> bool:
    """A value that has fallen to the rounding of its `first` one has no digits left."""
    if a is None or b is None or not math.isfinite(a + b):
        return not any(x is not None and math.isfinite(x) for x in (a, b))
    floor = 4 * float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps) * abs(first)
    return abs(a - b) <= (tolerance or _rounding()) * max(abs(a), abs(b), scale) + np.nan_to_num(
        floor
    )
