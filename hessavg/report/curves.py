"""Figures of curves with bands over seeds, in one style."""

import collections
import colorsys
import io
import itertools
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from hessavg.report.seeds import Curve

if TYPE_CHECKING:  # slow to import, and a repeated sweep draws nothing
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

EEC_LABEL = "epoch-equivalent compute (E.E.C.)"

# Okabe and Ito's palette for colour-blind readers; Paul Tol's for the other optimizers.
_COLOURS = {
    "dan": "#0072B2",
    "dan2": "#56B4E9",
    "adahessian": "#009E73",
    "fan": "#CC79A7",
    "newton": "#E69F00",
    "adam": "#D55E00",
    "sgd": "#000000",
    "fan_armijo": "#AA4499",
    "adamw": "#882255",
    "nesterov": "#999933",
    "muon": "#117733",
    "sophia": "#8C564B",
    "schedule_free": "#44AA99",
    "lbfgs": "#332288",
    "lan": "#EE3377",
    "ssbroyden": "#555555",
    "soap": "#E6B800",
    "gauss_newton": "#00C2C7",
}
_SPARE_COLOURS = ("#7FC41C", "#9467BD", "#FF9F80", "#661100", "#A0A0A0", "#6699CC", "#DDCC77")
_METRICS = {
    "objective": "training objective",
    "suboptimality": "objective above its minimum",
    "published_objective": "objective as published",
    "rel_error": "relative test error",
    "jacobian_rel_error": "relative test error of the Jacobian",
    "hessian_error": "error of the averaged Hessian",
    "distance": "distance from the minimizer",
}
_DPI = 110
_PANEL_INCHES = 6.2
_DASHES = ("-", "--", ":", "-.")
_MARKERS = (".", "o", "s", "^", "D", "v", "x", "P", "*")


class Line(NamedTuple):
    """Without a `colour`, the lines of one optimizer share its colour, and differ in dashes."""

    label: str
    optimizer: str
    curve: Curve
    colour: str = ""


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    lines: Sequence[Line]
    log_x: bool = False
    log_y: bool = True
    style: Literal["lines", "marked", "points", "stairs"] = "lines"


class Drawing(NamedTuple):
    """A figure as files, and each of its panels as a PNG of its own."""

    png: bytes
    pdf: bytes
    pieces: list[bytes]


def metric_label(metric: str) -> str:
    """The metric in words."""
    if metric.startswith("validation_"):
        return "validation " + metric_label(metric.removeprefix("validation_")).replace("test ", "")
    return _METRICS.get(metric, metric.replace("_", " "))


def palette(optimizers: Mapping[str, str]) -> dict[str, str]:
    """A different colour for each label. The first label of an optimizer gets the usual one."""
    colours: dict[str, str] = {}
    spare = _spare_colours()
    for label, optimizer in optimizers.items():
        usual = _COLOURS.get(optimizer)
        colours[label] = usual if usual and usual not in colours.values() else next(spare)
    return colours


def _spare_colours() -> Iterator[str]:
    yield from _SPARE_COLOURS
    for turn in itertools.count():  # by the golden angle, which never repeats a hue
        shares = colorsys.hsv_to_rgb(0.618034 * turn % 1, 0.8, 0.7)
        yield "#" + "".join(f"{round(255 * share):02X}" for share in shares)


def draw(panels: Sequence[Panel]) -> "Figure":
    """Two panels to a row, each with its legend below it, where it hides nothing."""
    from matplotlib.figure import Figure

    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    legend = 0.19 * max(-(-len(panel.lines) // _legend_columns(panel)) for panel in panels)
    figure = Figure((_PANEL_INCHES * columns, (4 + legend) * rows), _DPI, layout="constrained")
    places = figure.subfigures(rows, columns, squeeze=False, wspace=0, hspace=0).flat
    for place, panel in zip(places, panels, strict=False):
        _draw_panel(place.add_subplot(), panel)
    return figure


def render(figure: "Figure", kind: str) -> bytes:
    """The same figure gives the same bytes."""
    file = io.BytesIO()
    undated = {"CreationDate": None} if kind == "pdf" else {}
    figure.savefig(file, format=kind, dpi=_DPI, metadata=undated)
    return file.getvalue()


def drawing_of(figure: "Figure") -> Drawing:
    """Lays the figure out and paints it once. The pieces are cut from its pixels."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.image import imsave

    def png(pixels: np.ndarray) -> bytes:
        imsave(file := io.BytesIO(), np.ascontiguousarray(pixels), format="png", dpi=_DPI)
        return file.getvalue()

    figure.set_dpi(_DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.array(canvas.buffer_rgba())
    boxes = [np.round(part.bbox.extents).astype(int) for part in figure.subfigs if part.axes]
    pieces = [pixels[::-1][low:high, left:right][::-1] for left, low, right, high in boxes]
    figure.set_layout_engine("none")
    return Drawing(png(pixels), render(figure, "pdf"), list(map(png, pieces)))


def _legend_columns(panel: Panel) -> int:
    return max(1, min(3, 60 // (8 + max((len(line.label) for line in panel.lines), default=0))))


def _line_style(panel: Panel, number: int, variant: int, x: np.ndarray) -> dict[str, Any]:
    """Markers tell lines apart where colours do not, and show those that lie on one another."""
    if panel.style == "lines":
        return {
            "linestyle": _DASHES[variant % len(_DASHES)],
            "marker": _MARKERS[variant % len(_MARKERS)] if variant or len(x) < 7 else "",
            "markevery": _spread(x, panel.log_x, 0.04 * variant, 0.15) if len(x) > 12 else None,
        }
    marker = _MARKERS[1:][number % (len(_MARKERS) - 1)]
    if panel.style == "points":
        return {"marker": marker, "linewidth": 0.5}
    stairs = {"drawstyle": "steps-post"} if panel.style == "stairs" else {}
    return {"marker": marker, "markevery": _spread(x, panel.log_x, 0.025 * number, 0.2), **stairs}


def _spread(x: np.ndarray, log_x: bool, first: float, spacing: float) -> list[int]:
    """The indices of points about `spacing` apart from `first` on, as shares of the range of `x`.

    Matplotlib's own spacing keeps or drops the first marker by a rounding error, and so by the
    processor.
    """
    if not len(x):
        return []
    places = np.log(x) if log_x else x
    shares = np.round((places - places[0]) / (np.ptp(places) or 1), 6)
    return sorted({int(np.abs(shares - at).argmin()) for at in np.arange(first % 1, 1, spacing)})


def _keep_labels_apart(axes: "Axes") -> None:
    """On a short logarithmic axis, Matplotlib's own labels run into each other."""
    from matplotlib import ticker

    low, high = axes.get_xlim()
    if high < 100 * low:
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())


def _draw_panel(axes: "Axes", panel: Panel) -> None:
    seen: collections.Counter[str] = collections.Counter()
    handles = []
    usual = palette({line.optimizer: line.optimizer for line in panel.lines})
    for number, line in enumerate(panel.lines):
        curve, colour = line.curve, line.colour or usual[line.optimizer]
        shown = np.isfinite(curve.high) & ((curve.x > 0) | (not panel.log_x))
        x, mean, low, high = (values[shown] for values in curve)
        if panel.log_y:  # a gap of zero, or a rounding error below it, has no logarithm
            mean, low, high = (np.maximum(y, 1e-17) for y in (mean, low, high))
        variant = seen[colour]
        seen[colour] += 1
        style = _line_style(panel, number, variant, x)
        handles += axes.plot(x, mean, color=colour, markersize=5, **style)
        axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
    axes.set(xscale="log" if panel.log_x else "linear", yscale="log" if panel.log_y else "linear")
    if panel.log_x:
        _keep_labels_apart(axes)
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
        ncols=_legend_columns(panel),
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
