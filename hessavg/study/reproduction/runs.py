"""Brings the store and the records up to what the experiments ask for."""

import dataclasses
import hashlib
import shlex
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hessavg import console
from hessavg.config.command import group_of, readable
from hessavg.config.compose import Composer
from hessavg.config.launcher import is_hydras
from hessavg.config.spec import RunSpec
from hessavg.errors import InputError
from hessavg.files import packaged_folder, user_path, write_text
from hessavg.report.paper.experiments import Part, Settings
from hessavg.report.paper.grid import Grid, all_grids
from hessavg.report.paper.loading import file_with_lines
from hessavg.report.paper.publish import publish, publish_own
from hessavg.store.probes import SOURCE
from hessavg.store.records import compact, read_records, record_key, write_records
from hessavg.study.execution.availability import DataFaults
from hessavg.study.execution.executor import Executor
from hessavg.study.reproduction.choice import Choice
from hessavg.study.reproduction.shards import Shard
from hessavg.study.reproduction.stored import Store, StoredRun
from hessavg.study.theory.runs import theory_run

_FOLDERS = ("results_dir", "data_dir", "cache_dir")


class Wanted(NamedTuple):
    """A run of a part, by its record's `key`."""

    part: Part
    key: str
    settings: Settings


class Reproduction:
    """The parts of the experiments at `scale`, or those of `only`, and the runs behind them.

    Attributes:
        folder: Where its records, tables and figures go. A user's experiment has its own.
    """

    def __init__(
        self,
        scale: str | None,
        only: str | None,
        overrides: Sequence[str],
        config_dir: str | None = None,
        shard: Shard | None = None,
    ) -> None:
        self._choice, self._shard = Choice.of(scale, only, overrides, config_dir), shard
        self._composer = Composer(self._choice.command)
        self.results_dir = self.folder = self._composer.spec_with({}).results_dir
        self.records = read_records(self.results_dir)
        if file := self._choice.file:
            self.folder = self.results_dir / "experiments" / file.stem
            shipped = read_records(packaged_folder("results"))
            self.records = shipped | self.records | read_records(self.folder)
        self._store, self._data_fault = Store(self.results_dir), DataFaults()
        self._specs: dict[str, RunSpec] = {}
        self._made: dict[str, StoredRun] = {}  # or checked, by this command
        self._mine = shard.keys(self.grids(), self.spec) if shard else None
        if config_dir and not file:
            self._refuse_replaced_options()

    def grids(self, of_theory: bool = False) -> list[Grid]:
        """Those with runs of the harness, or else the others."""
        grids = all_grids(self._choice.experiments, self.records)
        return [
            grids[name] for name in self._choice.parts if grids[name].part.is_theory == of_theory
        ]

    def wanted(self, grid: Grid) -> list[Wanted]:
        """Those of this shard."""
        runs = (Wanted(grid.part, *item) for item in grid.wanted().items())
        return [run for run in runs if self._mine is None or run.key in self._mine]

    def spec(self, settings: Settings) -> RunSpec:
        if (key := record_key(settings)) not in self._specs:
            try:
                self._specs[key] = self._composer.spec_with(settings)
            except InputError as error:
                file = self._choice.file
                place = file_with_lines(file, settings, str(error)) if file else "An experiment"
                raise InputError(f"{place}, in the run with {key}: {error}") from error
        return self._specs[key]

    def is_done(self, run: Wanted) -> bool:
        """Whether the store has the run. For a network, whose runs take long, a record will do."""
        record = self.records.get(run.key) if run.part.scale else None
        key = record and record.summary["provenance"]["settings_key"]
        return key == self.spec(run.settings).settings_key or self._stored(run) is not None

    def commands(self) -> list[str]:
        """A line of `hessavg-train` for each missing run, which works in any working folder."""
        missing = (
            run for grid in self.grids() for run in self.wanted(grid) if not self.is_done(run)
        )
        return list(dict.fromkeys(self._command(self.spec(run.settings)) for run in missing))

    def run(self, train: bool = True) -> None:
        """Makes the missing runs, unless told not to `train`, and writes what the records show."""
        self.record()
        failed = self._make_runs() if train else 0
        gaps = [*self._make_theory_runs(), *self._gaps()] if train else []
        if self._choice.file:
            for table in publish_own(self.folder, self._choice.experiments[0], self.records, gaps):
                table.print()
        else:
            publish(self.folder, self.records, gaps)
        for gap in gaps:
            console.warn(gap)
        console.say(f"Tables, figures and report.html are in {self.folder}")
        if failed:
            raise InputError(f"{failed} runs failed, for the reasons above.")

    def record(self, writes: bool = True) -> None:
        """Copies the store's runs into the records, until tuning asks for no further ones."""
        seen: set[str] = set()
        while self._store.runs:  # a fresh clone has none, and then need compose no config
            new = [
                (g, key, own)
                for g in self.grids()
                for key, own in g.wanted().items()
                if key not in seen
            ]
            if not new:
                break
            for grid, key, settings in new:
                self._copy_run(grid, Wanted(grid.part, key, settings))
                seen.add(key)
        if writes:
            self._write_records()

    def _stand_in(self, run: Wanted) -> RunSpec:
        """Its spec, or that of a stored run which computes the same."""
        spec = self.spec(run.settings)
        if spec.settings_key in self._store.runs:
            return spec
        spelling = self._store.other_spelling(spec)
        return spec if spelling is None else self.spec(run.settings | spelling)

    def _stored(self, run: Wanted) -> StoredRun | None:
        key = self._stand_in(run).settings_key
        return self._made.get(key) or self._store.runs.get(key)

    def _to_make(self) -> Iterator[Wanted]:
        """The missing runs, and those that the executor has to hold against today's code."""
        for run in (run for grid in self.grids() for run in self.wanted(grid)):
            stored = self._stored(run)
            is_doubtful = self.spec(run.settings).has_own_code or (
                stored and not stored.is_of_this_source
            )
            if is_doubtful or not self.is_done(run):
                yield run

    def _make_runs(self) -> int:
        """Returns how many failed. A tuned part asks for more runs once its trials are in."""
        executor = Executor(self._composer.launcher())
        tried: set[str] = set()
        while True:
            specs = ((run.part, self._stand_in(run)) for run in self._to_make())
            untried = {
                s.settings_key: (part, s) for part, s in specs if s.settings_key not in tried
            }
            possible = [
                (part, spec) for part, spec in untried.values() if not self._data_fault(spec)
            ]
            if not possible:
                return len(tried - self._made.keys())
            stored = sum(spec.settings_key in self._store.runs for _, spec in possible)
            if stored:
                console.say(f"Holding {stored:,} stored runs against today's code.")
            if stored < len(possible):
                console.say(f"Making {len(possible) - stored:,} runs.")
            small = [spec for part, spec in possible if not (part.scale or part.alone)]
            networks = [spec for part, spec in possible if part.scale and not part.alone]
            timings = [spec for part, spec in possible if part.alone]
            for result in (
                *executor.execute(small, "Small runs", small=not self._choice.file),
                *executor.execute(networks, "Networks"),
                *executor.execute(timings, "Timings", alone=True),
            ):
                tried.add(result.spec.settings_key)
                if result.folder and not result.outcome.error:
                    self._made[result.spec.settings_key] = StoredRun(
                        result.folder, result.run.summary
                    )
            self._store = Store(self.results_dir)
            self.record()

    def _make_theory_runs(self) -> list[str]:
        """They take seconds, so the first shard has them all. Returns a note on each gap."""
        grids, gaps = self.grids(of_theory=True), []
        if self._shard and self._shard.number > 1:
            return []
        spec = self._composer.spec_with({})
        for grid in grids:
            wanted = grid.wanted()
            digest = hashlib.sha256(f"{SOURCE} {sorted(wanted)}".encode()).hexdigest()[:16]
            made = spec.folders.cache / "theory" / digest
            if not (made.exists() and wanted.keys() <= self.records.keys()):
                console.say(f"{grid.part.title}: {len(wanted)} runs.")
                try:
                    runs = {key: theory_run(own, spec.folders) for key, own in wanted.items()}
                except InputError as fault:
                    gaps.append(_gap(grid.part, str(fault)))
                    continue
                self.records |= {key: compact(run, grid.metrics) for key, run in runs.items()}
                write_text(made, "")
            if self._mine is not None:
                self._mine |= wanted.keys()
        self._write_records()
        return gaps

    def _gaps(self) -> list[str]:
        """A note for each part and data set that cannot be had."""
        notes = []
        for run in self._to_make():
            spec = self._stand_in(run)
            if spec.settings_key not in self._made and (fault := self._data_fault(spec)):
                notes.append(_gap(run.part, fault))
        return list(dict.fromkeys(notes))

    def _copy_run(self, grid: Grid, wanted: Wanted) -> None:
        if (stored := self._stored(wanted)) is None:
            return
        run = stored.load(self.spec(wanted.settings))
        for column in grid.part.columns:
            if (
                column.settings.items() <= wanted.settings.items()
                and column.metric not in run.columns
            ):
                raise InputError(
                    f"{self._choice.file or grid.experiment.name}: the column {column.label} shows "
                    f"{column.metric}, but its runs have only {', '.join(run.summary['final'])}."
                )
        if grid.part.instances:  # no curve of theirs is drawn
            ends = {name: [values[0], values[-1]] for name, values in run.columns.items()}
            run = dataclasses.replace(run, columns=ends)
        self.records[wanted.key] = compact(run, grid.metrics)

    def _write_records(self) -> None:
        """A shard has its own file, so that folders can be copied together and then taken in."""
        grids = all_grids(self._choice.experiments, self.records)
        chosen = (grids[name].experiment for name in self._choice.parts)
        for experiment in {own.name: own for own in chosen}.values():
            wanted = {key for part in experiment.parts for key in grids[part.name].wanted()}
            name, keys = experiment.name, wanted & self.records.keys()
            if self._shard and self._mine is not None:
                name, keys = (
                    f"{name}.shard-{self._shard.number}-of-{self._shard.total}",
                    keys & self._mine,
                )
            if keys:
                write_records(self.folder, name, {key: self.records[key] for key in keys})
            for path in self.folder.glob(f"records/{name}.shard-*.json"):
                path.unlink()

    def _command(self, spec: RunSpec) -> str:
        own = [o for o in spec.overrides if not is_hydras(o) and group_of(o) not in _FOLDERS]
        paths = zip(
            _FOLDERS, (spec.results_dir, spec.folders.data, spec.folders.cache), strict=True
        )
        folders = [f"{key}={path}" for key, path in paths if path]
        config_dir = self._choice.command.config_dir
        flags = ["--config-dir", str(user_path(config_dir).resolve())] if config_dir else []
        return shlex.join(["hessavg-train", *map(readable, own), *folders, *flags])

    def _refuse_replaced_options(self) -> None:
        """A user's file wins over a packaged option, and would pass for the paper's method."""
        packaged = Composer(
            dataclasses.replace(self._choice.command, config_dir=None, overrides=())
        )
        for grid in self.grids():
            for cell in grid.cells:
                if (
                    self.spec(cell.settings).settings_key
                    != packaged.spec_with(cell.settings).settings_key
                ):
                    raise InputError(
                        f"A file in {self._choice.command.config_dir} changes {cell.row} of "
                        f"{grid.experiment.name}, and would overwrite the paper's records. Rename "
                        "that option, and add it to an experiment of your own with extends."
                    )


def _gap(part: Part, fault: str) -> str:
    return (
        f"{part.title}: runs were not made, and their cells show earlier records where there are "
        f"any. {fault}"
    )
