"""Published values from an unknown instance of a problem, against their spread over many."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hessavg.report.paper.grid import Cell, Grid


class Spread(NamedTuple):
    """One place of the ranking, in a `measure` that hardly depends on the instance.

    Attributes:
        printed: The published value as it stands in the paper.
        values: The measure on each instance on which this cell and the reference both finished.
        is_reread: Whether the cell is another than the paper prints at this place.
    """

    place: int
    cell: Cell
    printed: str
    measure: str
    published: float
    values: np.ndarray
    is_reread: bool

    @property
    def is_inside(self) -> bool:
        is_whole = len(self.values) == len(self.cell.seed_values)
        return is_whole and self.values.min() <= self.published <= self.values.max()

    @property
    def range(self) -> str:
        return f"{self.values.min():.3g} to {self.values.max():.3g}" if len(self.values) else "–"

    def sentence(self) -> str:
        reading = " The step size is a likely reading of a misprint." if self.is_reread else ""
        return (
            f"The published instance is unknown. The published {self.measure} is "
            f"{self.published:.3g}, and {len(self.values)} instances give {self.range}.{reading}"
        )


def spreads(grid: Grid) -> Iterator[Spread]:
    rule, ranking = grid.part.instances, grid.experiment.published_ranking
    assert rule is not None
    base, base_value = grid.cells[rule.reference - 1].scores, float(ranking[rule.reference - 1][2])
    for place, (cell, (*row, printed)) in enumerate(zip(grid.cells, ranking, strict=True), 1):
        seeds = [s for s in cell.scores if np.isfinite([cell.scores[s], base.get(s, np.inf)]).all()]
        own = np.array([float(printed), *(cell.scores[seed] for seed in seeds)])
        reference = np.array([base_value, *(base[seed] for seed in seeds)])
        if place == rule.reference:
            measure, values = "value", own
        elif place in rule.ratios:
            measure, values = f"ratio to place {rule.reference}", own / reference
        else:
            measure, values = f"difference from place {rule.reference}", own - reference
        is_reread = row != [cell.row.method, cell.row.learning_rate]
        yield Spread(place, cell, printed, measure, values[0], values[1:], is_reread)
