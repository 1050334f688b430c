"""Notes where the first steps of a run lead, so that later code can be held against them."""

import numpy as np

from hessavg.optim.coordinates import as_vector
from hessavg.training.loop import Trainer

STEPS = (1, 4, 16)


class FirstMoves:
    """`moves` has, by the step, the length of the parameters' move and a projection of it."""

    def __init__(self, trainer: Trainer) -> None:
        self.moves: dict[str, list[float | None]] = {}
        self._trainer = trainer
        self._start = None if trainer.position.step else self._parameters()

    def limited(self, steps: int) -> int:
        """The steps to take at most, so as to halt at the next one that is noted."""
        done = self._trainer.position.step
        return min([steps, *(step - done for step in STEPS if step > done)])

    def note(self) -> None:
        step = self._trainer.position.step
        if self._start is not None and step in STEPS:
            with np.errstate(all="ignore"):  # a run may diverge at once
                move = self._parameters() - self._start
                projection = move @ np.cos(np.arange(len(move)))
                self.moves[str(step)] = [float(np.linalg.norm(move)), float(projection.real)]
        if step >= STEPS[-1]:
            self._start = None

    def _parameters(self) -> np.ndarray:
        vector = as_vector(self._trainer.state.params)
        return vector.astype(complex if np.iscomplexobj(vector) else float)
