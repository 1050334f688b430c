"""Who leads on a problem, by how much, and what it costs to reach a common target."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hessavg.report.curves import metric_label
from hessavg.report.intervals import Interval
from hessavg.report.seeds import common_target, first_reaching
from hessavg.store.comparisons import MethodRecord, ProblemRecord

LEADS, UNDECIDED, BEHIND = "leads", "undecided", "behind"


@dataclasses.dataclass(frozen=True)
class Row:
    """A method's result. One with a seed that did not finish has no mean, and comes last.

    Attributes:
        difference: Its final value minus the leader's, seed by seed.
        verdict: `LEADS` for a leader that separates from all, else how it stands to the leader.
    """

    entry: MethodRecord
    final: Interval
    difference: Interval
    verdict: str
    eec_to_target: float | None
    seconds_to_target: float | None


@dataclasses.dataclass(frozen=True)
class Leaderboard:
    contest: ProblemRecord
    target: float
    places: list[Row]

    @classmethod
    def of(cls, contest: ProblemRecord) -> "Leaderboard":
        sound = [entry for entry in contest.entries if is_sound(entry)]
        sound.sort(key=lambda entry: np.mean(_finals(entry)), reverse=contest.maximize)
        target = common_target([mean_curve(entry) for entry in sound], contest.maximize)
        if contest.resolution:  # a target among rounding errors would be reached by luck
            target = max(target, 100 * contest.resolution)
        places = [_standing(entry, sound[0], contest, target) for entry in sound]
        has_interval = bool(places) and not math.isnan(places[0].final.low)
        if has_interval and all(place.verdict == BEHIND for place in places[1:]):
            places[0] = dataclasses.replace(places[0], verdict=LEADS)
        nothing = Interval.of([])
        for entry in contest.entries:
            if not is_sound(entry):
                verdict = "failed" if entry.fault else "diverged"
                places.append(Row(entry, nothing, nothing, verdict, None, None))
        return cls(contest, target, places)

    def sentence(self) -> str:
        contest, leader = self.contest, self.places[0]
        opening = f"On {contest.name}{' (a reduced run)' if contest.reduced else ''}"
        if not is_sound(leader.entry):
            return f"{opening}, no method finished on every seed."
        level = [place.entry.label for place in self.places if place.verdict == UNDECIDED]
        value = f"{metric_label(contest.metric)}: {leader.final.mean:.4g}"
        if is_rounding(leader.final, contest):
            value = "it reaches the minimum"
        at_cost = f"at {contest.budget:g} E.E.C."
        if leader.verdict == LEADS:
            return f"{opening}, {leader.entry.label} is best {at_cost} ({value})."
        if math.isnan(leader.final.low):
            ahead = f"{leader.entry.label} is ahead {at_cost} ({value})"
            return f"{opening}, {ahead}, but one seed decides nothing."
        solved = [place.entry.label for place in self.places if is_rounding(place.final, contest)]
        if solved == level:
            return f"{opening}, {listed(level)} reach the minimum {at_cost}, so it is undecided."
        return (
            f"{opening}, it is undecided between {listed(level)} {at_cost} "
            f"The best mean is that of {leader.entry.label} ({value})."
        )

    def records(self) -> list[dict[str, Any]]:
        """The rows of leaderboard.csv."""
        return [
            {
                "problem": self.contest.name,
                "optimizer": place.entry.label,
                "metric": self.contest.metric,
                **place.final._asdict(),
                "verdict": place.verdict,
                "difference": place.difference.mean,
                "difference_low": place.difference.low,
                "difference_high": place.difference.high,
                "seeds": len(place.entry.reruns),
                "finished": sum(rerun.status == "finished" for rerun in place.entry.reruns),
                "trials": len(place.entry.trials),
                "budget": self.contest.budget,
                "target": self.target,
                "eec_to_target": place.eec_to_target,
                "seconds_to_target": place.seconds_to_target,
                "settings": settings_text(place.entry, prefix="optimizer."),
                "at_boundary": bool(place.entry.edges),
                "boundary_settings": " ".join(place.entry.edges),
                "selected_by": self.contest.criterion,
                "reduced": self.contest.reduced,
                "command": place.entry.command,
            }
            for place in self.places
        ]


def is_sound(entry: MethodRecord) -> bool:
    return bool(entry.reruns) and all(rerun.status == "finished" for rerun in entry.reruns)


def is_rounding(value: Interval, contest: ProblemRecord) -> bool:
    return abs(value.mean) < contest.resolution


def mean_curve(entry: MethodRecord) -> np.ndarray:
    return np.mean([rerun.values for rerun in entry.reruns], axis=0)


def settings_text(entry: MethodRecord, prefix: str = "") -> str:
    return " ".join(f"{prefix}{name}={value:g}" for name, value in (entry.settings or {}).items())


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _finals(entry: MethodRecord) -> list[float]:
    return [rerun.values[-1] for rerun in entry.reruns]


def _standing(
    entry: MethodRecord, leader: MethodRecord, contest: ProblemRecord, target: float
) -> Row:
    difference = Interval.of_differences(_finals(entry), _finals(leader))
    verdict = BEHIND if difference.sign(contest.resolution) else UNDECIDED
    curve, eec, seconds = mean_curve(entry), None, None
    mark = first_reaching(curve, target, contest.maximize)
    if mark is not None:
        eec = contest.budget * mark / (len(curve) - 1)
        seconds = round(float(np.mean([rerun.seconds[mark] for rerun in entry.reruns])), 6)
    return Row(entry, Interval.of(_finals(entry)), difference, verdict, eec, seconds)
