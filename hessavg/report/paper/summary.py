"""The first screen of the report: does the paper reproduce?"""

import collections
from collections.abc import Iterable, Sequence

from hessavg.report.page import Block, Columns, Finding, Picture, Tally, Text
from hessavg.report.paper import cells, claims
from hessavg.report.paper.cells import CellStatus
from hessavg.report.paper.claims import Verdict
from hessavg.report.table import Table, markdown_text

TWO_VERDICTS = (
    "The first verdict is under the definitions of the authors' code, which made the published "
    "numbers. Where the paper's text states other definitions, the verdict under those is marked "
    '"as stated". One seed decides nothing, however large the gap.'
)


def opening(
    found: Sequence[CellStatus], verdicts: Sequence[Verdict], picture: Picture | None
) -> list[Block]:
    tested = [as_finding(verdict) for verdict in verdicts if verdict.verdict != claims.NOT_RUN]
    half = (len(tested) + 1) // 2
    counts: list[Block] = [
        Text(of_cells(found)),
        Tally("Published cells", _counts((cell.status for cell in found), cells.STATUSES)),
        Tally("Claims", _counts((verdict.verdict for verdict in verdicts), claims.WORDS)),
        *map(Text, _jacobian_floor(found)),
    ]
    return [
        Text(answer(found, verdicts), "lead"),
        Columns([tested[:half], tested[half:]]),
        Text(TWO_VERDICTS, "small"),
        Columns([counts, [picture]] if picture else [counts]),
    ]


def as_finding(verdict: Verdict) -> Finding:
    details = [f"{verdict.where}. {verdict.evidence}", *verdict.notes, f"Rule: {verdict.rule}"]
    if verdict.published == claims.SUPPORTED:
        details.append("The rule holds on the published numbers.")
    return Finding(verdict.verdict, verdict.claim, details, verdict.stated)


def markdown(found: Sequence[CellStatus], verdicts: Sequence[Verdict], title: str) -> str:
    """The verdicts, for a code host, which shows HTML as source."""
    tested_first = sorted(verdicts, key=lambda verdict: verdict.verdict == claims.NOT_RUN)
    header = ["claim", "where", "verdict", "as stated"]
    rows = [[v.claim, v.where, v.verdict, v.stated] for v in tested_first]
    table = Table("Claims", TWO_VERDICTS, header, rows).markdown().strip()
    sentences = map(markdown_text, [of_cells(found), *_jacobian_floor(found)])
    files = "`report.html` has the evidence and the figures, as do the files in `tables/`."
    parts = [f"# {title}", answer(found, verdicts), table, "## Published cells", *sentences, files]
    return "\n\n".join(parts) + "\n"


def finding(found: Sequence[CellStatus], verdicts: Sequence[Verdict]) -> str:
    """One experiment's counts, in a sentence or two."""
    sentences = []
    for noun, words, order in (
        ("published cell", [cell.status for cell in found], cells.STATUSES),
        ("claim", [verdict.verdict for verdict in verdicts], claims.WORDS),
    ):
        counts = [(word, count) for word, count in _counts(words, order).items() if count]
        parts = [f"{count} {_predicate(word, count)}" for word, count in counts]
        if len(words) == 1:
            sentences.append(f"Its one {noun} {_predicate(words[0], 1)}.")
        elif len(counts) == 1:
            sentences.append(f"Its {len(words)} {noun}s {_predicate(words[0], len(words))}.")
        elif counts:
            sentences.append(f"Of {len(words)} {noun}s, {', '.join(parts)}.")
    return " ".join(sentences)


def _predicate(word: str, count: int) -> str:
    singular, plural = ("has", "have") if word == claims.ONE_SEED else ("is", "are")
    return f"{singular if count == 1 else plural} {word}"


def _counts(words: Iterable[str], order: Sequence[str]) -> dict[str, int]:
    counted = collections.Counter(words)
    return {word: counted[word] for word in order}


def answer(found: Sequence[CellStatus], verdicts: Sequence[Verdict]) -> str:
    by_cell = _counts((cell.status for cell in found), cells.STATUSES)
    by_claim = _counts((verdict.verdict for verdict in verdicts), claims.WORDS)
    tested = len(verdicts) - by_claim[claims.NOT_RUN]
    if not tested and by_cell[cells.NOT_RUN] == len(found):
        return "None of the paper's cells or claims has been run in this folder."
    agrees = by_cell[cells.MATCHED] or by_claim[claims.SUPPORTED]
    differs = by_cell[cells.OPEN] or by_claim[claims.CONTRADICTED]
    if not agrees:
        verdict = "Not so far."
    else:
        verdict = "In part." if differs else "Yes, as far as it was run."
    reversed_ = sum(
        (v.verdict, v.stated) == (claims.SUPPORTED, claims.CONTRADICTED) for v in verdicts
    )
    stated = f" Under the paper's stated definitions, {reversed_} of the supported ones fail."
    return (
        f"{verdict} Of the {tested} claims that were tested, {by_claim[claims.SUPPORTED]} are "
        f"supported and {by_claim[claims.CONTRADICTED]} contradicted.{stated if reversed_ else ''}"
    )


def of_cells(found: Sequence[CellStatus]) -> str:
    count = _counts((cell.status for cell in found), cells.STATUSES)
    return (
        f"Of the {len(found) - count[cells.NOT_RUN]} published cells that were run here, "
        f"{count[cells.MATCHED]} match within {cells.TOLERANCE:.0%}, {count[cells.EXPLAINED]} "
        f"differ for a known cause, {count[cells.CONSISTENT]} only lie in the range of our "
        f"instances, and {count[cells.OPEN]} differ for no cause that has been shown. The other "
        f"{count[cells.NOT_RUN]} have not been run."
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
