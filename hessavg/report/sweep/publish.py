"""The table and the plot with which each invocation ends."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hessavg.files import write_bytes, write_text
from hessavg.report import curves
from hessavg.report.sweep.summary import summarize
from hessavg.report.table import csv_text, latex_document
from hessavg.store.runs import Run


def report_sweep(sweep: Path, runs: Sequence[Run], keys: Sequence[str]) -> list[dict[str, Any]]:
    """Prints the table and writes it and the plot to files. Returns the table's numbers."""
    summaries = summarize(runs, lambda _: keys)
    tables = [summary.table() for summary in summaries]
    for table in tables:
        table.print()
    write_text(sweep / "table.md", "\n".join(table.markdown() for table in tables))
    write_text(sweep / "table.tex", latex_document(tables))
    records = [record for summary in summaries for record in summary.records()]
    write_text(sweep / "table.csv", csv_text(records))
    if panels := [panel for c in summaries if (panel := c.panel()).lines]:
        drawing = curves.drawing_of(curves.draw(panels), in_pieces=False)
        write_bytes(sweep / "eec.png", drawing.png)
        write_bytes(sweep / "eec.pdf", drawing.pdf)
    return records
