"""The report's first picture: each reproduced value over its published one, by experiment."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from hessavg.report.paper import cells
from hessavg.report.paper.cells import CellStatus
from hessavg.report.paper.experiments import Experiment

CAPTION = (
    "Each point is a published cell that was run here. In the grey band, the reproduced value is "
    f"within {cells.TOLERANCE:.0%} of the published one. A cell that diverged on either side has "
    "no ratio, and stands in a column of its own. Jacobian errors are divided by their corrected "
    "value. The quadratic's values are means over other instances than the published one."
)

# Status has colours of its own, which no method has in any figure.
_LOOKS = {
    cells.MATCHED: ("#004488", "o"),
    cells.EXPLAINED: ("#DDAA33", "s"),
    cells.CONSISTENT: ("#777777", "D"),
    cells.OPEN: ("#BB5566", "x"),
}
_DIVERGED = {(True, True): "both", (True, False): "here", (False, True): "paper"}


def ratio(cell: CellStatus) -> float | None:
    published = cell.corrected or cells.number(cell.published)
    return cell.reproduced / published if published and isinstance(cell.reproduced, float) else None


def where_diverged(cell: CellStatus) -> str | None:
    return _DIVERGED.get((cell.reproduced == "diverged", cell.published == "diverged"))


def draw(found: Sequence[CellStatus], experiments: Sequence[Experiment]) -> Figure | None:
    shown = [c for c in found if c.status in _LOOKS and (ratio(c) or where_diverged(c))]
    rows = {
        e.title: own for e in experiments if (own := [c for c in shown if c.experiment == e.name])
    }
    if not rows:
        return None
    figure = Figure((7, 1.2 + 0.75 * len(rows)), layout="constrained")
    ratios, diverged = figure.subplots(1, 2, sharey=True, width_ratios=(3.2, 1))
    columns = list(_DIVERGED.values())
    for row, own in enumerate(rows.values()):
        heights = row + (np.linspace(-0.36, 0.36, len(own)) if len(own) > 1 else np.zeros(1))
        for cell, height in zip(own, heights, strict=True):
            colour, marker = _LOOKS[cell.status]
            side = where_diverged(cell)
            axes, x = (diverged, columns.index(side)) if side else (ratios, ratio(cell))
            axes.plot(x, height, marker, color=colour, markersize=4.5, alpha=0.85)
    octaves = int(np.ceil(np.abs(np.log2([ratio(cell) or 1 for cell in shown])).max() + 0.1))
    powers = [p for p in range(-octaves, octaves + 1) if p % (1 + octaves // 4) == 0]
    ratios.axvspan(1 - cells.TOLERANCE, 1 + cells.TOLERANCE, color="#DDDDDD", zorder=0)
    ratios.set(xscale="log", xlim=(2.0**-octaves, 2.0**octaves), xlabel="reproduced / published")
    ratios.set_xticks([2.0**p for p in powers], [f"{'1/' * (p < 0)}{2 ** abs(p)}" for p in powers])
    ratios.minorticks_off()
    ratios.set_yticks(range(len(rows)), [textwrap.fill(title, 12) for title in rows])
    ratios.set_ylim(len(rows) - 0.5, -0.5)
    diverged.set(xlim=(-0.5, len(columns) - 0.5), xlabel="diverged")
    diverged.set_xticks(range(len(columns)), columns, fontsize=8)
    for axes in (ratios, diverged):
        axes.hlines(np.arange(1, len(rows)) - 0.5, *axes.get_xlim(), color="#999999", linewidth=0.6)
        axes.grid(axis="x", alpha=0.25)
        axes.tick_params(axis="y", length=0)
        axes.spines[["top", "right"]].set_visible(False)
    for status, (colour, marker) in _LOOKS.items():
        ratios.plot([], [], marker, color=colour, label=status)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure
