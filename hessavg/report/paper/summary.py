"""The first screen of the report: does the paper reproduce?"""

import collections
from collections.abc import Iterable, Sequence

from hessavg.report.page import Block, Finding, Picture, Tally, Text
from hessavg.report.paper import cells, claims
from hessavg.report.paper.cells import CellStatus
from hessavg.report.paper.claims import Verdict
from hessavg.report.table import Table, markdown_text

TITLE = (
    "Fast Unconstrained Optimization via Hessian Averaging and Adaptive Gradient Sampling Methods"
)
AUTHORS = "Thomas O'Leary-Roseberry and Raghu Bollapragada, 2024 (arXiv:2408.07268)"
QUESTION = "Does the paper reproduce?"
READINGS = (
    "Each claim has the paper's full strength. If the paper's own table contradicts it, that is "
    "the verdict, and a narrower claim stands beneath it. The verdict is under the definitions "
    "behind the published numbers, which come from the authors' code. Two slips of that code are "
    "not run: its loss on ijcnn1, and its uniform weights on the quadratic. Where the paper "
    "reports the best "
    'epoch, "last epoch" judges the same runs at their end. "As stated" has the definitions in the '
    "paper's text. One seed decides nothing, however large the gap."
)


def opening(
    found: Sequence[CellStatus], verdicts: Sequence[Verdict], picture: Picture | None
) -> list[Block]:
    full = [verdict for verdict in verdicts if not verdict.is_narrower]
    return [
        Text(f"The paper is by {AUTHORS}. This reproduction is by hessavg.", "small"),
        Text(answer(found, verdicts), "lead"),
        *([picture] if picture else []),
        Tally("Claims", _counts((verdict.verdict for verdict in full), claims.WORDS)),
        *(as_finding(verdict) for verdict in _tested_first(verdicts)[0]),
        Text(READINGS, "small"),
        Tally("Published cells", _counts((cell.status for cell in found), cells.STATUSES)),
        *map(Text, [of_cells(found), *_jacobian_floor(found)]),
    ]


def as_finding(verdict: Verdict) -> Finding:
    details = [f"{verdict.where}. {verdict.evidence}", *verdict.notes, f"Rule: {verdict.rule}"]
    if verdict.published == claims.SUPPORTED:
        details.append("The rule holds on the published numbers.")
    readings = {title: getattr(verdict, name) for name, title in claims.READINGS.items()}
    readings = {title: word for title, word in readings.items() if word}
    claim = verdict.claim + _by_its_table(verdict)
    return Finding(verdict.verdict, claim, details, readings, verdict.caveat, verdict.is_narrower)


def markdown(found: Sequence[CellStatus], verdicts: Sequence[Verdict]) -> str:
    """The verdicts, for a code host, which shows HTML as source."""

    def row(own: Verdict) -> list[str]:
        claim = f"{'↳ Narrower: ' * own.is_narrower}{own.claim}{_by_its_table(own)} {own.caveat}"
        return [claim, own.where, own.verdict, *(getattr(own, name) for name in claims.READINGS)]

    tested, others = _tested_first(verdicts)
    header = ["claim", "where", "verdict", *claims.READINGS.values()]
    table = Table("Claims", READINGS, header, list(map(row, [*tested, *others]))).markdown().strip()
    sentences = map(markdown_text, [of_cells(found), *_jacobian_floor(found)])
    files = "`report.html` has the evidence and the figures, as do the files in `tables/`."
    head = [f"# {QUESTION}", f"The paper is *{TITLE}*, by {AUTHORS}.", answer(found, verdicts)]
    return "\n\n".join([*head, table, "## Published cells", *sentences, files]) + "\n"


def _by_its_table(verdict: Verdict) -> str:
    return " (The paper's own table contradicts this.)" * (verdict.published == claims.CONTRADICTED)


def _tested_first(verdicts: Sequence[Verdict]) -> tuple[list[Verdict], list[Verdict]]:
    """Those with any verdict, and the others. A narrower claim stays beneath its full one."""
    families: list[list[Verdict]] = []
    for verdict in verdicts:
        families += [] if verdict.is_narrower else [[]]
        families[-1].append(verdict)
    tested, others = list[Verdict](), list[Verdict]()
    for family in families:
        is_tested = any(verdict.verdict != claims.NOT_RUN for verdict in family)
        (tested if is_tested else others).extend(family)
    return tested, others


def finding(found: Sequence[CellStatus], verdicts: Sequence[Verdict]) -> str:
    """One experiment's counts, in a sentence or two."""
    sentences = []
    for noun, words, order in (
        ("published cell", [cell.status for cell in found], cells.STATUSES),
        ("claim", [v.verdict for v in verdicts if not v.is_narrower], claims.WORDS),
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
    """In three sentences."""
    verdicts = [verdict for verdict in verdicts if not verdict.is_narrower]
    by_cell = _counts((cell.status for cell in found), cells.STATUSES)
    by_claim = _counts((verdict.verdict for verdict in verdicts), claims.WORDS)
    tested = len(verdicts) - by_claim[claims.NOT_RUN]
    has_runs = any(
        v.verdict != claims.NOT_RUN and v.published != claims.CONTRADICTED for v in verdicts
    )
    if not has_runs and by_cell[cells.NOT_RUN] == len(found):
        return "None of the paper's cells or claims has been run in this folder."
    agrees = by_cell[cells.MATCHED] or by_claim[claims.SUPPORTED]
    differs = by_cell[cells.OPEN] or by_claim[claims.CONTRADICTED]
    if not agrees:
        extent = "does not reproduce so far"
    else:
        extent = "reproduces in part" if differs else "reproduces, as far as it was run"
    fragile = sum(
        v.verdict == claims.SUPPORTED
        and claims.CONTRADICTED in (v.last_epoch, v.stated, v.stated_last_epoch)
        for v in verdicts
    )
    return (
        f"The paper {extent}. Of the {tested} claims that could be judged, "
        f"{by_claim[claims.SUPPORTED]} are supported and {by_claim[claims.CONTRADICTED]} "
        f"contradicted, and {fragile} of the supported ones fail at the last epoch or under the "
        f"definitions in the paper's text. Of the {len(found) - by_cell[cells.NOT_RUN]} published "
        f"cells that were run, {by_cell[cells.MATCHED]} match within {cells.TOLERANCE:.0%}."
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
