"""Brings the store and the records up to what the experiments ask for."""

import dataclasses
from collections.abc import Iterator, Sequence

from hessavg import console
from hessavg.config.command import Command, group_of
from hessavg.config.compose import Composer
from hessavg.config.spec import RunSpec
from hessavg.errors import InputError
from hessavg.report.paper.experiments import Part, load_experiments
from hessavg.report.paper.grid import Grid, all_grids
from hessavg.report.paper.publish import publish
from hessavg.store.identity import DECIDING_KEYS
from hessavg.store.records import compact, read_records, write_records
from hessavg.store.runs import Run, complete_runs
from hessavg.study.execution.availability import DataFaults
from hessavg.study.execution.executor import Executor
from hessavg.tracing import changed_flags


@dataclasses.dataclass(frozen=True)
class _Missing:
    part: Part
    spec: RunSpec


class Reproduction:
    """The parts of the experiments at `scale`, or those of `only`, and the runs behind them."""

    def __init__(self, scale: str | None, only: str | None, overrides: Sequence[str]) -> None:
        self._experiments = load_experiments()
        self._chosen = self._choose(scale, only)
        _check_overrides(overrides)
        command = Command.parse(overrides)
        self._composer = Composer(dataclasses.replace(command, multirun=True))
        self.results_dir = self._composer.spec_with({}).results_dir
        self.records = read_records(self.results_dir)
        self.stored = complete_runs(self.results_dir, changed_flags())
        self._specs: dict[str, RunSpec] = {}
        self._data_fault = DataFaults()

    def grids(self) -> list[Grid]:
        grids = all_grids(self._experiments.values(), self.records)
        return [grids[name] for name in self._chosen]

    def specs(self, grid: Grid) -> dict[str, RunSpec]:
        """The spec of each run of `grid`, by its record's key."""
        wanted = grid.wanted()
        for key in wanted.keys() - self._specs.keys():
            self._specs[key] = self._composer.spec_with(wanted[key])
        return {key: self._specs[key] for key in wanted}

    def is_done(self, part: Part, key: str) -> bool:
        """Whether the store has the run. For a network, whose runs take long, a record will do."""
        settings_key = self._specs[key].settings_key
        record = self.records.get(key) if part.scale else None
        recorded = record and record.summary["provenance"]["settings_key"] == settings_key
        return bool(recorded) or settings_key in self.stored

    def run(self, train: bool = True) -> None:
        """Makes the missing runs, unless told not to `train`, and writes what the records show."""
        self._record()
        failed = self._make_missing_runs() if train else 0
        gaps = self._gaps() if train else []
        publish(self.results_dir, self.records, gaps)
        for gap in gaps:
            console.warn(gap)
        console.say(f"Tables, figures and report.html are in {self.results_dir}")
        if failed:
            raise InputError(f"{failed} runs failed, for the reasons above.")

    def _choose(self, scale: str | None, only: str | None) -> list[str]:
        if only is not None and only not in self._experiments:
            known = ", ".join(self._experiments)
            raise InputError(f"There is no experiment {only}. Choose from {known}.")
        parts = [part for experiment in self._experiments.values() for part in experiment.parts]
        if only is not None:
            parts = [part for part in parts if part.name in self._experiments[only].part_names()]
        chosen = [part.name for part in parts if part.scale in (None, scale)]
        if not chosen:
            console.warn(f"{only} has no runs at this scale. Choose the scale cpu or paper.")
        return chosen

    def _make_missing_runs(self) -> int:
        """Returns how many failed. A tuned part asks for more runs once its trials are in."""
        executor = Executor(self._composer.launcher())
        tried: set[str] = set()
        while True:
            untried = {run.spec.settings_key: run for run in self._missing()}
            possible = [
                run
                for key, run in untried.items()
                if key not in tried and not self._data_fault(run.spec)
            ]
            if not possible:
                return len(tried - self.stored.keys())
            console.say(f"Making {len(possible):,} runs.")
            convex = [run.spec for run in possible if run.part.scale is None]
            networks = [run.spec for run in possible if run.part.scale and not run.part.alone]
            timings = [run.spec for run in possible if run.part.alone]
            executor.execute(convex, "Convex problems", small=True)
            executor.execute(networks, "Networks")
            executor.execute(timings, "Timings", alone=True)
            tried.update(run.spec.settings_key for run in possible)
            self.stored = complete_runs(self.results_dir, changed_flags())
            self._record()

    def _missing(self) -> Iterator[_Missing]:
        for grid in self.grids():
            for key, spec in self.specs(grid).items():
                if not self.is_done(grid.part, key):
                    yield _Missing(grid.part, spec)

    def _gaps(self) -> list[str]:
        """A note for each part and data set that cannot be had."""
        notes = []
        for run in self._missing():
            if fault := self._data_fault(run.spec):
                notes.append(
                    f"{run.part.title}: runs were not made, and their cells show earlier records "
                    f"where there are any. {fault}"
                )
        return list(dict.fromkeys(notes))

    def _record(self) -> None:
        """Copies the store's runs into the records, until tuning asks for no further ones."""
        seen: set[str] = set()
        while True:
            grids = [grid for grid in self.grids() if grid.wanted().keys() - seen]
            if not grids:
                break
            for grid in grids:
                self._copy_runs(grid, grid.wanted().keys() - seen)
                seen.update(grid.wanted())
        self._write_records()

    def _copy_runs(self, grid: Grid, keys: set[str]) -> None:
        if not self.stored:  # as in a fresh clone, which then need compose no config
            return
        metrics = {column.metric for part in grid.experiment.parts for column in part.columns}
        specs = self.specs(grid)
        for key in keys:
            if specs[key].settings_key in self.stored:
                folder, summary = self.stored[specs[key].settings_key]
                columns = folder.columns()
                if grid.part.instances:  # no curve of theirs is drawn
                    columns = {name: [values[0], values[-1]] for name, values in columns.items()}
                self.records[key] = compact(Run({}, summary, columns), metrics)

    def _write_records(self) -> None:
        grids = all_grids(self._experiments.values(), self.records)
        for name in {grid.experiment.name for grid in self.grids()}:
            parts = self._experiments[name].parts
            wanted = {key for part in parts for key in grids[part.name].wanted()}
            runs = {key: self.records[key] for key in wanted if key in self.records}
            if runs:
                write_records(self.results_dir, name, runs)


def _check_overrides(overrides: Sequence[str]) -> None:
    for override in overrides:
        if group_of(override) in (*DECIDING_KEYS, "force"):
            raise InputError(f"{override} would change the experiments. Use hessavg-train for it.")
