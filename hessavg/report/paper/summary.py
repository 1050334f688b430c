"""The first screen of the report: does the paper reproduce?"""

import collections
from collections.abc import Iterable, Sequence

from hessavg.report.page import Block, Columns, Picture, Tally, Text
from hessavg.report.paper import cells, claims
from hessavg.report.paper.cells import CellStatus
from hessavg.report.paper.claims import Verdict


def opening(
    found: Sequence[CellStatus], verdicts: Sequence[Verdict], picture: Picture | None
) -> list[Block]:
    words: list[Block] = [
        Text(_answer(found, verdicts), "lead"),
        Tally("Published cells", _counts((cell.status for cell in found), cells.STATUSES)),
        Tally("Claims", _counts((verdict.verdict for verdict in verdicts), claims.WORDS)),
        *map(Text, _jacobian_floor(found)),
    ]
    return [Columns([words, [picture]])] if picture else words


def finding(found: Sequence[CellStatus], verdicts: Sequence[Verdict]) -> str:
    """One experiment's counts, in a sentence or two."""
    sentences = []
    for noun, words, order in (
        ("published cell", [cell.status for cell in found], cells.STATUSES),
        ("claim", [verdict.verdict for verdict in verdicts], claims.WORDS),
    ):
        counts = [(word, count) for word, count in _counts(words, order).items() if count]
        parts = [f"{count} {'is' if count == 1 else 'are'} {word}" for word, count in counts]
        if len(words) == 1:
            sentences.append(f"Its one {noun} is {words[0]}.")
        elif len(counts) == 1:
            sentences.append(f"Its {len(words)} {noun}s are {words[0]}.")
        elif counts:
            sentences.append(f"Of {len(words)} {noun}s, {', '.join(parts)}.")
    return " ".join(sentences)


def _counts(words: Iterable[str], order: Sequence[str]) -> dict[str, int]:
    counted = collections.Counter(words)
    return {word: counted[word] for word in order}


def _answer(found: Sequence[CellStatus], verdicts: Sequence[Verdict]) -> str:
    of_cells = _counts((cell.status for cell in found), cells.STATUSES)
    of_claims = _counts((verdict.verdict for verdict in verdicts), claims.WORDS)
    run = len(found) - of_cells[cells.NOT_RUN]
    tested = len(verdicts) - of_claims[claims.NOT_RUN]
    if not (run or tested):
        return "None of the paper's cells or claims has been run in this folder."
    agreeing = of_cells[cells.MATCHED] + of_claims[claims.SUPPORTED]
    differing = of_cells[cells.OPEN] + of_claims[claims.CONTRADICTED]
    verdict = (
        "In part."
        if agreeing and differing
        else "Yes, as far as it was run."
        if agreeing
        else "Not so far."
    )
    matched, explained, unexplained, absent = of_cells.values()
    supported, contradicted, *_ = of_claims.values()
    return (
        f"{verdict} Of the {run} published cells that were run here, {matched} match "
        f"within {cells.TOLERANCE:.0%}, "
        f"{explained} differ for a known cause, and {unexplained} for none that has been shown. "
        f"Of the {tested} claims that were tested, {supported} are supported and {contradicted} "
        f"contradicted. The other {absent} cells have not been run."
    )


def _jacobian_floor(found: Sequence[CellStatus]) -> list[str]:
    floored = [cell for cell in found if cell.corrected is not None]
    if not floored:
        return []
    example = min(floored, key=lambda cell: (cell.reproduced is None, cell.corrected))
    ours = (
        f"; reproduced here: {example.reproduced:.3f}"
        if isinstance(example.reproduced, float)
        else ""
    )
    return [
        "The paper's networks fit the PDE's Jacobian better than it reports. A slip in the "
        "released metric puts a floor of 0.253 under those errors, for all methods alike, and "
        f"leaves their order as it is. The published {example.published} for "
        f"{example.cell.partition(';')[0]} stands for about {example.corrected:.3f}{ours}."
    ]
