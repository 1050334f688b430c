"""The runs of a results folder that count for an experiment."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hessavg.config.spec import RunSpec
from hessavg.store.identity import settings_key
from hessavg.store.probes import SOURCE, Probe
from hessavg.store.runs import Run, RunFolder, ended_runs, final_and_best, flatten
from hessavg.store.variants import code_of
from hessavg.tracing import changed_flags

# Runs that take the same steps may differ in these.
_SPELLINGS = ("problem.n_train", "problem.n_test", "eval_every", "diagnostics")


class StoredRun(NamedTuple):
    folder: RunFolder
    summary: Mapping[str, Any]

    @property
    def is_of_this_source(self) -> bool:
        """Whether this package, as it is now, is known to make the run."""
        probe = Probe.read(self.folder)
        return probe is not None and probe.source == SOURCE

    def load(self, wanted: RunSpec) -> Run:
        """As the `wanted` run, which may be evaluated less often than this one was."""
        summary, rows = dict(self.summary), self.folder.rows()
        if summary["provenance"]["settings_key"] != wanted.settings_key:
            due = [row for row in rows[:-1] if row["epoch"] % wanted.loop.eval_every == 0]
            rows = rows if wanted.loop.budget else [*due, rows[-1]]
            summary |= final_and_best(rows, summary["maximize"])
        summary["provenance"] = summary["provenance"] | {"settings_key": wanted.settings_key}
        if code := code_of(self.folder, summary):
            summary["provenance"]["code"] = code
        return Run({}, summary, {name: [row[name] for row in rows] for name in rows[0]})


class Store:
    """`runs` has the complete ones by their settings' key: of today's source, or the newest."""

    def __init__(self, results_dir: Path) -> None:
        flags = changed_flags()
        complete = [
            StoredRun(folder, summary)
            for folder, summary in ended_runs(results_dir)
            if folder.is_completed_by(summary)
            if summary["provenance"].get("jax_flags", {}) == flags
        ]
        complete.sort(key=lambda run: (run.is_of_this_source, _written(run.folder)))
        self.runs = {run.summary["provenance"]["settings_key"]: run for run in complete}

    def other_spelling(self, wanted: RunSpec) -> dict[str, Any] | None:
        """The keys in which a stored run that computes the same differs from the wanted one."""
        rows = [wanted.problem.arguments().get(name) for name in ("n_train", "n_test")]
        for spelling, stored_rows in self._by_steps.get(_steps_key(wanted.config), ()):
            has_rows = all(
                own == stored or own is spelling.get(f"problem.{name}") is None
                for name, own, stored in zip(("n_train", "n_test"), rows, stored_rows, strict=True)
            )
            if has_rows and wanted.loop.eval_every % spelling["eval_every"] == 0:
                return spelling
        return None

    @functools.cached_property
    def _by_steps(self) -> dict[str, list[tuple[dict[str, Any], list[int]]]]:
        found: dict[str, list[tuple[dict[str, Any], list[int]]]] = {}
        for folder, summary in self.runs.values():
            config, rows = folder.config(), summary["provenance"]["rows"]
            spelling = {key: value for key, value in flatten(config).items() if key in _SPELLINGS}
            found.setdefault(_steps_key(config), []).append(
                (spelling, [rows["train"], rows["test"]])
            )
        return found


def _steps_key(config: Mapping[str, Any]) -> str:
    problem = {**config["problem"], "n_train": None, "n_test": None}
    return settings_key({**config, "problem": problem, "eval_every": 1, "diagnostics": None})


def _written(folder: RunFolder) -> float:
    return (folder.path / "summary.json").stat().st_mtime
