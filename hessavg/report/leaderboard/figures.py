"""The figures of a comparison."""

from collections.abc import Sequence

import numpy as np

from hessavg.report.curves import EEC_LABEL, Line, Panel, metric_label
from hessavg.report.leaderboard.ranking import Leaderboard, is_sound
from hessavg.report.seeds import Curve

LARGEST_RATIO = 4.0  # of a performance profile, as in AlgoPerf


def curves_panel(standings: Leaderboard) -> Panel:
    contest, lines = standings.contest, []
    for entry in filter(is_sound, contest.entries):
        values = np.array([rerun.values for rerun in entry.reruns])
        marks = np.linspace(0, contest.budget, values.shape[1])
        # The untrained value would squeeze the differences that matter into a corner.
        curve = Curve(marks[1:], values.mean(0)[1:], values.min(0)[1:], values.max(0)[1:])
        lines.append(Line(entry.label, entry.optimizer, curve))
    label = metric_label(contest.metric)
    return Panel(
        _title(standings), EEC_LABEL, label, lines, False, _is_log(standings, lines), "marked"
    )


def sensitivity_panel(standings: Leaderboard) -> Panel:
    contest, lines = standings.contest, []
    for entry in contest.entries:
        name = next(
            (n for t in entry.trials for n in t.settings if n.endswith("learning_rate")), ""
        )
        tried = sorted(
            (t.settings[name], t.value) for t in entry.trials if name and t.value is not None
        )
        if tried:
            x, y = np.array(tried).T
            lost = len(entry.trials) - len(tried)
            label = entry.label + (f" ({lost} diverged)" if lost else "")
            lines.append(Line(label, entry.optimizer, Curve(x, y, y, y)))
    label = metric_label(contest.criterion)
    return Panel(
        _title(standings), "step size", label, lines, True, _is_log(standings, lines), "points"
    )


def profile_panels(all_standings: Sequence[Leaderboard]) -> list[Panel]:
    """One for all problems; and one for several problems that share further methods."""

    def methods(standings: Leaderboard) -> frozenset[str]:
        return frozenset(entry.label for entry in standings.contest.entries)

    common = frozenset.intersection(*map(methods, all_standings))
    panels = [_profile(all_standings, common, f"All {len(all_standings)} problems")]
    for among in dict.fromkeys(map(methods, all_standings)):
        own = [standings for standings in all_standings if methods(standings) == among]
        if among != common and len(own) > 1:
            panels.append(_profile(own, among, ", ".join(s.contest.name for s in own)))
    return [panel for panel in panels if panel.lines]


def cost_ratios(standings: Leaderboard, among: frozenset[str]) -> dict[str, float]:
    """Each method's cost to the target over the cheapest one's; infinite if it never gets there."""
    places = [place for place in standings.places if place.entry.label in among]
    costs = {p.entry.label: np.inf if p.eec_to_target is None else p.eec_to_target for p in places}
    least = min(costs.values())
    if np.isinf(least):
        return costs
    return {label: cost / least if least else 1.0 for label, cost in costs.items()}


def _profile(all_standings: Sequence[Leaderboard], among: frozenset[str], title: str) -> Panel:
    ratios = [cost_ratios(standings, among) for standings in all_standings] if among else []
    factors, lines = np.linspace(1, LARGEST_RATIO, 301), []
    for entry in (e for e in all_standings[0].contest.entries if e.label in among):
        own = np.array([of_problem[entry.label] for of_problem in ratios])
        share = (own <= factors[:, None] + 1e-9).mean(axis=1)
        lines.append(Line(entry.label, entry.optimizer, Curve(factors, share, share, share)))
    x_label = "cost allowed, as a multiple of the cheapest method's"
    return Panel(
        title, x_label, "share of problems with the target reached", lines, False, False, "stairs"
    )


def _title(standings: Leaderboard) -> str:
    return standings.contest.name + (" (reduced)" if standings.contest.reduced else "")


def _is_log(standings: Leaderboard, lines: Sequence[Line]) -> bool:
    positive = standings.contest.resolution or all((line.curve.low > 0).all() for line in lines)
    return bool(positive) and not standings.contest.maximize
