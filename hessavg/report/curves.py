"""Figures of curves with bands over seeds, in one style."""

import collections
import io
import textwrap
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hessavg.report.seeds import Curve

EEC_LABEL = "epoch-equivalent compute (E.E.C.)"

# Okabe and Ito's palette for colour-blind readers; Paul Tol's muted one for other optimizers.
_COLOURS = {
    "dan": "#0072B2",
    "dan2": "#56B4E9",
    "adahessian": "#009E73",
    "fan": "#CC79A7",
    "newton": "#E69F00",
    "adam": "#D55E00",
    "sgd": "#000000",
}
_OTHER_COLOURS = ("#332288", "#117733", "#882255", "#999933", "#AA4499", "#777777")
_DASHES = ("-", "--", ":", "-.")
_MARKERS = (".", "o", "s", "^", "D", "v", "x")


class Line(NamedTuple):
    label: str
    optimizer: str
    curve: Curve


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    lines: Sequence[Line]
    log_x: bool = False
    log_y: bool = True


def colour(optimizer: str) -> str:
    other = _OTHER_COLOURS[zlib.crc32(optimizer.encode()) % len(_OTHER_COLOURS)]
    return _COLOURS.get(optimizer, other)


def draw(panels: Sequence[Panel]) -> Figure:
    """Two panels to a row, each with its legend below it, where it hides nothing."""
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    legend = 0.19 * max(len(panel.lines) for panel in panels)
    figure = Figure((6.2 * columns, (4 + legend) * rows), layout="constrained")
    for number, panel in enumerate(panels, 1):
        _draw_panel(figure.add_subplot(rows, columns, number), panel)
    return figure


def render(figure: Figure, kind: str) -> bytes:
    """The same figure gives the same bytes."""
    file = io.BytesIO()
    undated = {"CreationDate": None} if kind == "pdf" else {}
    figure.savefig(file, format=kind, dpi=110, metadata=undated)
    return file.getvalue()


def _draw_panel(axes: Axes, panel: Panel) -> None:
    seen: collections.Counter[str] = collections.Counter()
    handles = []
    for _, optimizer, curve in panel.lines:
        shown = np.isfinite(curve.high) & ((curve.x > 0) | (not panel.log_x))
        x, mean, low, high = (values[shown] for values in curve)
        if panel.log_y:  # a gap of zero, or a rounding error below it, has no logarithm
            mean, low, high = (np.maximum(y, 1e-17) for y in (mean, low, high))
        variant = seen[colour(optimizer)]
        seen[colour(optimizer)] += 1
        handles += axes.plot(
            x,
            mean,
            color=colour(optimizer),
            linestyle=_DASHES[variant % len(_DASHES)],
            # Markers, each variant's in other places, show curves that lie on one another.
            marker=_MARKERS[variant % len(_MARKERS)] if variant or len(x) < 7 else "",
            markevery=(0.04 * variant, 0.15) if len(x) > 12 else None,
            markersize=5,
        )
        axes.fill_between(x, low, high, color=colour(optimizer), alpha=0.15, linewidth=0)
    axes.set(xscale="log" if panel.log_x else "linear", yscale="log" if panel.log_y else "linear")
    axes.set_title(textwrap.fill(panel.title, 62), parse_math=False, fontsize=11)
    axes.set_xlabel(panel.x_label, parse_math=False)
    axes.set_ylabel(panel.y_label, parse_math=False)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    legend = axes.legend(
        handles,
        [textwrap.fill(line.label, 70) for line in panel.lines],
        loc="upper left",
        bbox_to_anchor=(0, -0.16),
        frameon=False,
        fontsize=9,
        handlelength=3,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
