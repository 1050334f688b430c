"""Draws the README's picture from the suite's record: python -m scripts.findings."""

from pathlib import Path

from hessavg.files import write_bytes
from hessavg.report import curves, looks
from hessavg.report.leaderboard.figures import curves_panel
from hessavg.report.leaderboard.ranking import Leaderboard
from hessavg.store.comparisons import read_comparison

_TITLES = {
    "burgers": "A physics-informed network on Burgers' equation, without a sharp shock",
    "pde_h1": "The paper's neural operator with Jacobians, reduced",
}


def main() -> None:
    suite = read_comparison(Path("results/comparisons/suite"))
    colours = looks.palette({m.label: m.optimizer for p in suite.values() for m in p.methods})
    panels = [
        curves_panel(Leaderboard.of(suite[name]), colours, by_seconds=True)._replace(title=title)
        for name, title in _TITLES.items()
    ]
    write_bytes(Path("docs/findings.png"), curves.render(curves.draw(panels), "png"))


if __name__ == "__main__":
    main()
