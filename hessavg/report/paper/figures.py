"""The figures of the experiments."""

from collections.abc import Mapping

import numpy as np

from hessavg.report.curves import EEC_LABEL, Line, Panel, metric_label
from hessavg.report.paper.experiments import FigureSpec, PanelSpec
from hessavg.report.paper.grid import Grid, best_of_each_method, grouped
from hessavg.report.seeds import Curve


def panels(figure: FigureSpec, grids: Mapping[str, Grid]) -> list[Panel]:
    """Those of the figure's panels for which there are runs."""
    drawn = (
        (_product_times if spec.axis == "rank" else _curves)(spec, grids[spec.part])
        for spec in figure.panels
    )
    return [panel for panel in drawn if panel.lines]


def _curves(spec: PanelSpec, grid: Grid) -> Panel:
    cells = grid.select(spec.only | {"column": [spec.column]})
    column = cells[0].column
    cells = [cell for cell in cells if cell.seeds.finished]
    if spec.best:
        cells = sorted(best_of_each_method(cells), key=lambda cell: cell.score)[: spec.best]
    lines = []
    for cell in cells:
        diverged = cell.seeds.count("diverged")
        label = str(cell.row) + (f" ({diverged} diverged, not drawn)" if diverged else "")
        if curve := cell.seeds.curve(column.metric, spec.axis):
            lines.append(Line(label, cell.settings["optimizer"], curve))
    return Panel(
        grid.title_of(column),
        EEC_LABEL if spec.axis == "eec" else "steps",
        f"{metric_label(column.metric)}\n(mean and range over seeds)",
        lines,
        log_x=spec.log_x,
        log_y=not column.maximize,
    )


def _product_times(spec: PanelSpec, grid: Grid) -> Panel:
    """The first row has no Hessian, and its time is taken off the others'."""
    lines, devices = [], set()
    for (label,), (plain, *cells) in grouped(grid.cells, ["column"]).items():
        cells = [cell for cell in cells if cell.seeds.finished]
        if cells and plain.seeds.finished:
            times = np.array([cell.estimate.mean - plain.estimate.mean for cell in cells])
            curve = Curve(np.array([cell.row.rank for cell in cells]), times, times, times)
            lines.append(Line(f"Hessian {label}", cells[0].settings["optimizer"], curve))
            devices.add(plain.seeds.runs[0].summary["provenance"]["device_kind"])
    title = f"{grid.part.title} ({', '.join(sorted(devices))})"
    return Panel(title, "rank (products a step)", "time of the products (ms)", lines, log_x=True)
