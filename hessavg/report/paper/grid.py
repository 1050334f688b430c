"""A part of an experiment as cells: the runs that each one asks for, and those it has."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from hessavg.report.paper.experiments import Column, Experiment, Part, Rows, Selector, Settings
from hessavg.report.paper.statistics import statistic
from hessavg.report.seeds import Estimate, Seeds
from hessavg.store.records import record_key
from hessavg.store.runs import Run


class Row(NamedTuple):
    method: str
    epochs: int | None
    learning_rate: float
    rank: int | None

    def __str__(self) -> str:
        rank = f", rank {self.rank}" if self.rank else ""
        epochs = f", {self.epochs} epochs" if self.epochs else ""
        return f"{self.method}, α {self.learning_rate:g}{rank}{epochs}"


@dataclasses.dataclass(frozen=True)
class Cell:
    row: Row
    column: Column
    settings: Settings
    seed_values: list[int]
    published: str | None
    records: Mapping[str, Run] = dataclasses.field(repr=False, compare=False)

    def wanted(self) -> list[Settings]:
        return [self.settings | {"seed": seed} for seed in self.seed_values]

    @functools.cached_property
    def seeds(self) -> Seeds:
        keys = map(record_key, self.wanted())
        return Seeds([self.records[key] for key in keys if key in self.records])

    @functools.cached_property
    def estimate(self) -> Estimate:
        return Estimate.of(statistic(run, self.column) for run in self.seeds.finished)

    @property
    def complete(self) -> bool:
        return len(self.seeds.runs) == len(self.seed_values)

    @property
    def stable(self) -> bool:
        """No seed diverged, or ended worse than it began."""

        def improved(run: Run) -> bool:
            first, *_, last = run.columns[self.column.metric]
            return last > first if self.column.maximize else last < first

        return all(run.status == "finished" and improved(run) for run in self.seeds.runs)

    @property
    def score(self) -> float:
        """Lower is better. A cell with a diverged seed, or with no runs, comes last."""
        if self.seeds.count("diverged") or math.isnan(self.estimate.mean):
            return math.inf
        return -self.estimate.mean if self.column.maximize else self.estimate.mean

    def field(self, name: str) -> Any:
        return self.column.label if name == "column" else getattr(self.row, name)


@dataclasses.dataclass(frozen=True)
class Grid:
    experiment: Experiment
    part: Part
    cells: list[Cell]

    @classmethod
    def of(cls, experiment: Experiment, part: Part, records: Mapping[str, Run]) -> "Grid":
        cells = [
            Cell(row, column, _settings(experiment, part, row, column), part.seeds, value, records)
            for rows in part.rows or experiment.rows
            for row, column, value in _expand(rows, part)
        ]
        return cls(experiment, part, _tuned(cells) if part.tune else cells)

    @property
    def started(self) -> bool:
        return any(cell.seeds.runs for cell in self.cells)

    def select(self, selector: Selector) -> list[Cell]:
        return [c for c in self.cells if all(c.field(f) in among for f, among in selector.items())]

    def wanted(self) -> dict[str, Settings]:
        """The settings of its runs by their record's key. Columns may share a run."""
        return {record_key(settings): settings for cell in self.cells for settings in cell.wanted()}


def all_grids(experiments: Iterable[Experiment], records: Mapping[str, Run]) -> dict[str, Grid]:
    return {part.name: Grid.of(e, part, records) for e in experiments for part in e.parts}


def best(cells: Iterable[Cell]) -> Cell:
    """Among tuned cells, those that got all seeds go first."""
    return min(cells, key=lambda cell: (-len(cell.seed_values), cell.score))


def best_of_each_method(cells: Iterable[Cell]) -> list[Cell]:
    return [best(own) for own in grouped(cells, ["method"]).values()]


def grouped(cells: Iterable[Cell], fields: Iterable[str]) -> dict[tuple[Any, ...], list[Cell]]:
    groups: dict[tuple[Any, ...], list[Cell]] = {}
    for cell in cells:
        groups.setdefault(tuple(map(cell.field, fields)), []).append(cell)
    return groups


def _expand(rows: Rows, part: Part) -> Iterator[tuple[Row, Column, str | None]]:
    rates = rows.learning_rate if isinstance(rows.learning_rate, list) else [rows.learning_rate]
    ranks: Sequence[int | None] = rows.rank if isinstance(rows.rank, list) else [rows.rank]
    for rate, (place, rank) in itertools.product(rates, enumerate(ranks)):
        if rank and part.ranks and rank not in part.ranks:
            continue
        for index, column in enumerate(part.columns):
            value = rows.published[index] if rows.published else None
            value = value[place] if isinstance(value, list) else value
            if value or not rows.published:
                yield Row(rows.method, rows.epochs, rate, rank), column, value


def _settings(experiment: Experiment, part: Part, row: Row, column: Column) -> Settings:
    own = {
        "epochs": row.epochs,
        "optimizer.learning_rate": row.learning_rate,
        "optimizer.rank": row.rank,
    }
    given = {key: value for key, value in own.items() if value is not None}
    method = (experiment.methods | part.methods)[row.method]
    return part.settings | column.settings | method | given


def _tuned(cells: list[Cell]) -> list[Cell]:
    """All cells get the first seed; once that is in, each method's best one gets the others."""
    first = [dataclasses.replace(cell, seed_values=cell.seed_values[:1]) for cell in cells]
    groups = grouped(first, ["method", "column"]).values()
    winners = [best(group) for group in groups if all(cell.complete for cell in group)]
    return [full if trial in winners else trial for full, trial in zip(cells, first, strict=True)]
