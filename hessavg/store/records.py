"""Compact records of the experiments' runs: small enough to commit, and enough for every table."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hessavg.files import read_json, strict_json, write_text
from hessavg.store.runs import Run

FORMAT = 1

_DIGITS = 6


def record_key(settings: Mapping[str, Any]) -> str:
    """A run is known by the settings that its experiment gives it."""
    return " ".join(
        f"{key}={json.dumps(value).strip(chr(34))}" for key, value in sorted(settings.items())
    )


def compact(run: Run, metrics: Iterable[str]) -> Run:
    """The run with rounded numbers, and with only these metrics and no config."""
    kept = sorted(set(metrics) & run.columns.keys())
    summary = {
        name: run.summary[name] for name in ("status", "eec", "steps", "seconds", "provenance")
    }
    summary |= {} if run.is_cost_known else {"is_cost_known": False}
    summary |= {
        when: {name: run.summary[when][name] for name in kept} for when in ("final", "best")
    }
    columns = {name: run.columns[name] for name in ("step", "eec", *kept)}
    return Run({}, _rounded(summary), _rounded(columns))


def read_records(results_dir: Path) -> dict[str, Run]:
    runs = {}
    for path in sorted(results_dir.glob("records/*.json")):  # a shard's come after the others
        content = read_json(path, FORMAT)
        for key, run in content["runs"].items():
            shared = content["provenance"][run["summary"]["provenance"]]
            provenance = shared | {"settings_key": run["settings_key"]}
            runs[key] = Run({}, run["summary"] | {"provenance": provenance}, run["columns"])
    return runs


def write_records(results_dir: Path, name: str, runs: Mapping[str, Run]) -> None:
    """One run to a line, and each distinct provenance once."""
    provenances: list[dict[str, Any]] = []
    lines = []
    for key, run in sorted(runs.items()):
        provenance = dict(run.summary["provenance"])
        settings_key = provenance.pop("settings_key")
        if provenance not in provenances:
            provenances.append(provenance)
        summary = {**run.summary, "provenance": provenances.index(provenance)}
        entry = {"settings_key": settings_key, "summary": summary, "columns": run.columns}
        lines.append(f"{json.dumps(key)}:{strict_json(entry)}")
    head = f'{{"format":{FORMAT},"provenance":{strict_json(provenances)},"runs":{{\n'
    write_text(results_dir / "records" / f"{name}.json", head + ",\n".join(lines) + "\n}}\n")


def _rounded(node: Any) -> Any:
    if isinstance(node, Mapping):
        return {key: _rounded(value) for key, value in node.items()}
    if isinstance(node, list):
        return list(map(_rounded, node))
    if isinstance(node, float):
        return int(node) if node.is_integer() and abs(node) < 1e9 else float(f"{node:.{_DIGITS}g}")
    return node
