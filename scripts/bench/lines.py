"""What a benchmark reports."""

from typing import Any, NamedTuple

import numpy as np


class Line(NamedTuple):
    """`samples` are the numbers behind the figure, where it sums up several."""

    measurement: str
    figure: str
    samples: str = ""


def sample_line(measurement: str, samples: Any) -> Line:
    """The median, with the range."""
    figure = f"{np.median(samples):.3g}"
    if len(samples) > 1:
        figure += f" ({min(samples):.3g} to {max(samples):.3g})"
    return Line(measurement, figure, " ".join(f"{sample:.4g}" for sample in samples))


def ratio_line(measurement: str, above: Any, below: Any) -> Line:
    """The ratio of the medians, with its range sample by sample."""
    ratios = np.divide(above, below)
    figure = f"{np.median(above) / np.median(below):.3g} ({ratios.min():.3g} to {ratios.max():.3g})"
    return sample_line(measurement, ratios)._replace(figure=figure)
