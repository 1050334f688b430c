"""Draws the README's picture from the suite's record: python -m scripts.findings."""

from pathlib import Path

from hessavg.files import write_bytes
from hessavg.report import curves
from hessavg.report.leaderboard.figures import curves_panel
from hessavg.report.leaderboard.ranking import Leaderboard
from hessavg.store.comparisons import read_comparison


def main() -> None:
    suite = read_comparison(Path("results/comparisons/suite"))
    colours = curves.palette({m.label: m.optimizer for p in suite.values() for m in p.methods})
    panels = [
        curves_panel(Leaderboard.of(suite[name]), colours, by_seconds=True)
        for name in ("burgers", "pde_h1")
    ]
    write_bytes(Path("docs/findings.png"), curves.render(curves.draw(panels), "png"))


if __name__ == "__main__":
    main()
