"""The table and the plot with which each invocation ends."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from hessavg.files import write_bytes, write_text
from hessavg.report import curves
from hessavg.report.comparison import compare
from hessavg.report.table import csv_text
from hessavg.store.runs import Run, RunFolder
from hessavg.store.sweeps import Outcome


def report_sweep(sweep: Path, outcomes: Sequence[Outcome], keys: Sequence[str]) -> pd.DataFrame:
    """Prints the table and writes table.md, table.csv and eec.png. Returns the table's numbers."""
    comparisons = compare([_run(outcome) for outcome in outcomes], lambda _: keys)
    tables = [comparison.table() for comparison in comparisons]
    for table in tables:
        table.print()
    write_text(sweep / "table.md", "\n".join(table.markdown() for table in tables))
    frame = pd.DataFrame([record for c in comparisons for record in c.records()])
    write_text(sweep / "table.csv", csv_text(frame))
    if panels := [panel for c in comparisons if (panel := c.panel()).lines]:
        write_bytes(sweep / "eec.png", curves.render(curves.draw(panels), "png"))
    return frame


def _run(outcome: Outcome) -> Run:
    """The job's run, under the job's own config: a reused run may differ in incidental keys."""
    runs = Path(outcome.config["results_dir"]).expanduser() / "runs"
    if outcome.run and (run := RunFolder(runs / outcome.run).load()):
        return dataclasses.replace(run, config=outcome.config)
    return Run(outcome.config, {"status": "failed", "final": {}}, {})
