"""Which stored runs are seeds of one another: those with the same settings, data and code."""

import collections
import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hessavg.store.code import CodeRecord
from hessavg.store.identity import settings_key
from hessavg.store.probes import Probe
from hessavg.store.runs import RunFolder


class Stored(NamedTuple):
    """A run that has not ended has no `summary`."""

    folder: RunFolder
    config: Mapping[str, Any]
    summary: Mapping[str, Any] | None

    @property
    def data_fingerprint(self) -> str | None:
        if self.summary:
            return self.summary["provenance"]["data_fingerprint"]
        probe = Probe.read(self.folder)
        return probe.data_fingerprint if probe else None


def code_of(folder: RunFolder, summary: Mapping[str, Any] | None) -> str:
    """Equal for seeds of the same code. It is empty for packaged code that was never revised."""
    probe, record = Probe.read(folder), CodeRecord.read(folder)
    parts = [probe.marks if probe else (summary or {}).get("provenance", {}).get("jax_flags")]
    if record:
        parts.append(folder.path.name if record.is_void else record.code.trace or record.invocation)
        # Another machine rounds the evaluation differently.
        parts.append({k: v and f"{v:.4g}" for k, v in record.code.evaluation.items()})
    if not any(parts):
        return ""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:12]


def number_variants(runs: Sequence[Stored]) -> list[int]:
    """Each run's variant among those with its settings, from 1 for the oldest.

    Two runs of one seed differ in something, even where their files do not say what.
    """
    # By the settings: the data, the code and the seeds so far of each variant.
    variants: dict[str, list[tuple[str | None, str, set[int]]]] = collections.defaultdict(list)
    numbers = {}
    for run in sorted(runs, key=lambda run: (run.folder.path / "config.yaml").stat().st_mtime_ns):
        data, code, seed = (
            run.data_fingerprint,
            code_of(run.folder, run.summary),
            run.config["seed"],
        )
        known = variants[settings_key({**run.config, "seed": None})]
        fitting = [
            place
            for place, (own_data, own_code, seeds) in enumerate(known)
            if data in (own_data, None) and code == own_code and seed not in seeds
        ]
        if not fitting:
            fitting.append(len(known))
            known.append((data, code, set()))
        known[fitting[-1]][2].add(seed)
        numbers[run.folder] = fitting[-1] + 1
    return [numbers[run.folder] for run in runs]
