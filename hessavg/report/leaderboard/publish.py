"""Writes a comparison's leaderboard, figures and page."""

from collections.abc import Sequence
from pathlib import Path

from hessavg.files import write_bytes, write_text
from hessavg.report import curves
from hessavg.report.curves import Panel, metric_label
from hessavg.report.leaderboard import figures
from hessavg.report.leaderboard.ranking import Leaderboard, Row, is_rounding, settings_text
from hessavg.report.page import EEC_NOTE, Block, Columns, Fold, Picture, Section, Text, render_page
from hessavg.report.table import Table, csv_text, latex_document
from hessavg.store.comparisons import ProblemRecord

_TITLE = "Which optimizer is best at equal cost?"
_PROFILE = (
    "The performance profile: the share of problems on which a method reaches the common target "
    "within a multiple of the cheapest method's E.E.C. Higher is better."
)


def publish(
    folder: Path, contests: Sequence[ProblemRecord], gaps: Sequence[str]
) -> list[Leaderboard]:
    """`gaps` are notes on the problems that were left out."""
    all_standings = [Leaderboard.of(contest) for contest in contests]
    write_text(
        folder / "leaderboard.csv", csv_text([r for s in all_standings for r in s.records()])
    )
    write_text(folder / "leaderboard.tex", latex_document(list(map(leaderboard, all_standings))))
    notes = [Text(gap, "note") for gap in gaps]
    if len(all_standings) == 1:
        (standings,) = all_standings
        page = render_page(_TITLE, [*notes, *_blocks(standings, folder / "curves.png")], [])
    else:
        opening: list[Block] = [*notes]
        answers = [Text(standings.sentence()) for standings in all_standings]
        panels = figures.profile_panels(all_standings)
        if panels:
            write_bytes(folder / "profile.png", curves.render(curves.draw(panels), "png"))
        opening.append(Columns([answers, [_picture(panel, _PROFILE) for panel in panels[:1]]]))
        if panels[1:]:
            others = [_picture(panel, _PROFILE) for panel in panels[1:]]
            opening.append(
                Fold("The profile with the methods that ran on only some problems", others)
            )
        sections = [Section(s.contest.name, _blocks(s)) for s in all_standings]
        page = render_page(_TITLE, opening, sections)
    write_text(folder / "report.html", page)
    return all_standings


def leaderboard(standings: Leaderboard) -> Table:
    contest = standings.contest
    header = ["method", metric_label(contest.metric), "verdict", "difference from the leader"]
    header += ["E.E.C. to target", "seconds to target", "settings"]
    rows = [_row(place, contest, is_leader=i == 0) for i, place in enumerate(standings.places)]
    seeds = max(len(entry.reruns) for entry in contest.entries)
    trials = max(len(entry.trials) for entry in contest.entries)
    caption = (
        f"{'Reduced run. ' if contest.reduced else ''}{contest.description} Each tuned method had "
        f"{trials} trials, chosen by the final {metric_label(contest.criterion)}. Shown are means "
        f"over {seeds} fresh seeds with 95% intervals; a difference is taken seed by seed, and is "
        f"undecided if its interval holds zero. The target is {standings.target:.4g}, the best "
        "value that most methods reach. Seconds leave out compilation and evaluation."
    )
    flagged = any(entry.edges for entry in contest.entries)
    remark = "† marks a setting at the edge of the values tried." if flagged else ""
    return Table(f"{contest.name} at {contest.budget:g} E.E.C.", caption, header, rows, remark)


def _row(place: Row, contest: ProblemRecord, is_leader: bool) -> list[str]:
    entry = place.entry
    settings = [
        text + "†" * (name in entry.edges)
        for name, text in zip(entry.settings or {}, settings_text(entry).split(), strict=True)
    ]
    untuned = "nothing to tune" if not entry.trials else "no trial finished"
    difference = "none" if is_rounding(place.difference, contest) else place.difference.text(".2g")
    reached = place.eec_to_target is not None
    return [
        entry.label,
        f"below {contest.resolution:.0e}"
        if is_rounding(place.final, contest)
        else place.final.text(".3g"),
        place.verdict,
        "" if is_leader else difference,
        f"{place.eec_to_target:.4g}" if reached else "not reached",
        f"{place.seconds_to_target:.3g}" if reached else "–",
        " ".join(settings) or untuned,
    ]


def _blocks(standings: Leaderboard, save_as: Path | None = None) -> list[Block]:
    contest = standings.contest
    blocks: list[Block] = [Text(standings.sentence(), "lead")]
    if (panel := figures.curves_panel(standings)).lines:
        picture = _picture(
            panel, "Each method at its best settings: the mean and range over seeds."
        )
        blocks.append(picture)
        if save_as:
            write_bytes(save_as, picture.png)
    blocks.append(leaderboard(standings))
    blocks += [Text(f"{e.label} failed: {e.fault}", "note") for e in contest.entries if e.fault]
    if (panel := figures.sensitivity_panel(standings)).lines:
        caption = (
            "Sensitivity to the step size. Each point is a trial, whose other settings vary too."
        )
        blocks.append(_picture(panel, caption))
    commands = [Text(entry.command, "code") for entry in contest.entries if entry.command]
    blocks.append(Fold("The commands that rerun each winner", commands))
    return [*blocks, Text(f"{EEC_NOTE} {contest.origin}", "small")]


def _picture(panel: Panel, caption: str) -> Picture:
    return Picture(caption, curves.render(curves.draw([panel]), "png"))
