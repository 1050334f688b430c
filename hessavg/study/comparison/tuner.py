"""The settings that a method tries, and the choice among them."""

import dataclasses
import math
from collections.abc import Mapping

from scipy.stats import qmc

from hessavg.config.search import Range

Place = dict[str, float]  # for each setting, 0 at the low end of its range and 1 at the high end


@dataclasses.dataclass
class Tuner:
    """Lower scores are better, and a trial that did not finish has an infinite one."""

    space: Mapping[str, Range]
    trials: int
    places: list[Place] = dataclasses.field(default_factory=list)
    scores: list[float] = dataclasses.field(default_factory=list)

    @property
    def _cell(self) -> float:
        """The distance between neighbouring points of the first round, in any one setting."""
        return 2.0 ** -math.ceil(math.log2(self.trials))

    def first_round(self) -> list[Place]:
        """Sobol points, moved to the middle of their cells. They are the same for every method."""
        if not self.space:
            return []
        sobol = qmc.Sobol(len(self.space), scramble=False)
        points = sobol.random(round(1 / self._cell))[: self.trials] + self._cell / 2
        return [dict(zip(self.space, point.tolist(), strict=True)) for point in points]

    def wider_round(self) -> list[Place]:
        """Two trials near the winner: one and two cells beyond each edge at which it sits.

        If its first setting, the step size, is at no edge, they lie half a cell either side of it.
        A linear range may have bounds that mean something, and is not left.
        """
        if self.winner is None:
            return []
        sides = {
            name: side for name, side in self.edges().items() if self.space[name].scale != "linear"
        }
        first, places = next(iter(self.space)), []
        for outward, aside in ((1, -0.5), (2, 0.5)):
            cells = {first: aside} | {name: side * outward for name, side in sides.items()}
            places.append({n: at + cells.get(n, 0) * self._cell for n, at in self.winner.items()})
        return places

    def settings(self, place: Place) -> dict[str, float]:
        return {name: self.space[name].at(at) for name, at in place.items()}

    @property
    def winner(self) -> Place | None:
        best = min(self.scores, default=math.inf)
        return self.places[self.scores.index(best)] if best < math.inf else None

    def edges(self) -> dict[str, int]:
        """The settings in which no trial lies beyond the winner, with -1 for low and 1 for high."""
        sides = {}
        for name, at in (self.winner or {}).items():
            tried = [place[name] for place in self.places]
            if at in (min(tried), max(tried)):
                sides[name] = 1 if at == max(tried) else -1
        return sides
