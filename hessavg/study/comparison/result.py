"""What a comparison returns."""

import dataclasses
import html
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from hessavg.report.leaderboard.ranking import Leaderboard
from hessavg.report.leaderboard.words import sentence

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True)
class ComparisonResult:
    """`leaderboard` has the columns of leaderboard.csv, which lies in `folder` with the page."""

    folder: Path
    boards: Sequence[Leaderboard]
    gaps: Sequence[str] = ()  # notes on the problems that were left out
    faults: Sequence[str] = ()  # why runs of this call failed

    @property
    def leaderboard(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame([record for board in self.boards for record in board.records()])

    def __repr__(self) -> str:
        return "\n".join([*map(sentence, self.boards), f"The page is {self.folder}/report.html"])

    def _repr_html_(self) -> str:
        """In a frame, so that the page's style stays out of the notebook."""
        page = html.escape((self.folder / "report.html").read_text(encoding="utf-8"))
        return f'<iframe srcdoc="{page}" style="width:100%;height:48rem;border:0"></iframe>'
