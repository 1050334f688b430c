"""Writes the paper's tables, figures and page from the records of a results folder."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from hessavg.files import write_bytes, write_text
from hessavg.report import curves
from hessavg.report.page import Picture, Section, render_page
from hessavg.report.paper import claims, figures, tables
from hessavg.report.paper.experiments import Experiment, load_experiments
from hessavg.report.paper.grid import Grid, all_grids
from hessavg.report.table import csv_text
from hessavg.store.runs import Run

TITLE = "Hessian-averaged Newton methods: the paper's results, recomputed"


def publish(results_dir: Path, records: Mapping[str, Run], gaps: Sequence[str]) -> None:
    experiments = load_experiments().values()
    grids = all_grids(experiments, records)
    for grid in grids.values():
        for name, table in tables.tables(grid).items():
            write_text(results_dir / "tables" / f"{name}.md", table.markdown())
            write_text(results_dir / "tables" / f"{name}.tex", table.latex())
        write_text(results_dir / "tables" / f"{grid.part.name}.csv", csv_text(tables.numbers(grid)))
    sections, verdicts = contents(records, results_dir / "figures")
    write_text(results_dir / "tables" / "claims.csv", csv_text(pd.DataFrame(verdicts)))
    write_text(results_dir / "report.html", render_page(TITLE, sections, verdicts, gaps))


def contents(
    records: Mapping[str, Run], figures_dir: Path | None = None
) -> tuple[list[Section], list[claims.Verdict]]:
    """The page's sections and verdicts. Given a folder, the figures are also saved there."""
    experiments = load_experiments().values()
    grids = all_grids(experiments, records)
    sections = [_section(experiment, grids, figures_dir) for experiment in experiments]
    return sections, [v for experiment in experiments for v in claims.verdicts(experiment, grids)]


def _section(
    experiment: Experiment, grids: Mapping[str, Grid], figures_dir: Path | None
) -> Section:
    section = Section(experiment.title)
    own = [grids[part.name] for part in experiment.parts]
    for grid in sorted(own, key=lambda grid: not grid.started):
        section.tables += tables.tables(grid).values()
        section.targets += tables.targets(grid)
    for spec in experiment.figures:
        if not (panels := figures.panels(spec, grids)):
            section.notes.append(f"The figure {spec.name} is not drawn: its runs are missing.")
            continue
        figure = curves.draw(panels)
        png = curves.render(figure, "png")
        section.pictures.append(Picture(spec.caption, png))
        if figures_dir:
            write_bytes(figures_dir / f"{spec.name}.png", png)
            write_bytes(figures_dir / f"{spec.name}.pdf", curves.render(figure, "pdf"))
    section.notes += _origins(run for grid in own for c in grid.cells for run in c.seeds.runs)
    return section


def _origins(runs: Iterable[Run]) -> list[str]:
    made = (run.summary["provenance"] for run in runs)
    return sorted(
        {
            f"Computed on {p['device_kind']} with hessavg {p['versions']['hessavg']} (algorithm "
            f"version {p['algorithm_version']}) and JAX {p['versions']['jax']}."
            for p in made
        }
    )
