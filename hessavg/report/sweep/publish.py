"""The table and the plot with which each invocation ends."""

import contextlib
import hashlib
import importlib.metadata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hessavg.files import write_bytes, write_text
from hessavg.report import curves
from hessavg.report.sweep.summary import summarize
from hessavg.report.table import csv_text
from hessavg.store.runs import Run


def report_sweep(
    sweep: Path, runs: Sequence[Run], keys: Sequence[str], cache: Path
) -> list[dict[str, Any]]:
    """Prints the table and writes table.md, table.csv and eec.png. Returns the table's numbers."""
    summaries = summarize(runs, lambda _: keys)
    tables = [summary.table() for summary in summaries]
    for table in tables:
        table.print()
    write_text(sweep / "table.md", "\n".join(table.markdown() for table in tables))
    records = [record for summary in summaries for record in summary.records()]
    write_text(sweep / "table.csv", csv_text(records))
    if panels := [panel for c in summaries if (panel := c.panel()).lines]:
        write_bytes(sweep / "eec.png", _picture(panels, cache))
    return records


def _picture(panels: Sequence[curves.Panel], cache: Path) -> bytes:
    """Kept under a digest of all that decides it, since drawing is half of a repeated sweep."""
    digest = hashlib.sha256(Path(curves.__file__).read_bytes())
    digest.update(importlib.metadata.version("matplotlib").encode())
    for panel in panels:
        lines = [(*line[:2], np.asarray(line.curve).tolist()) for line in panel.lines]
        digest.update(repr((panel._replace(lines=()), lines)).encode())
    kept = cache / "figures" / f"v1-{digest.hexdigest()[:32]}.png"
    with contextlib.suppress(OSError):
        return kept.read_bytes()
    png = curves.render(curves.draw(panels), "png")
    with contextlib.suppress(OSError):
        write_bytes(kept, png)
    return png
