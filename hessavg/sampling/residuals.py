"""Chooses the rows of a batch by the size of their residuals, and says when the batch grows.

For drawing points by their residuals, see Nabian et al. (arXiv:2104.12325) and Wu et al.
(arXiv:2207.10289).
"""

from collections.abc import Callable

import numpy as np

WINDOW = 20  # steps


def draw(
    random: np.random.RandomState, squares: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """`count` of the candidates, whose residuals have these squares, and a factor for each.

    Half of the draws follow the residuals' sizes, and half are even. With its factor on each drawn
    residual, the sum of their squares is an unbiased estimate of the candidates' mean square.
    """
    sizes = np.sqrt(squares)
    shares = (sizes / sizes.mean() + 1) / 2 if sizes.any() else np.ones(len(sizes))
    ends = np.cumsum(shares)
    # Systematic sampling: one random offset, and even strides from there.
    marks = (random.uniform() + np.arange(count)) * (ends[-1] / count)
    drawn = np.minimum(np.searchsorted(ends, marks, side="right"), len(ends) - 1)
    return drawn, 1 / np.sqrt(count * shares[drawn])


def with_loss(losses: np.ndarray, loss: float) -> np.ndarray:
    """The estimates of the loss at the latest steps, oldest first. NaN stands for none."""
    return np.append(losses[1:], loss)


def no_losses() -> np.ndarray:
    return np.full(2 * WINDOW, np.nan)


def recent_fall(losses: np.ndarray) -> float:
    """The geometric mean over the latest window, as a share of that over the window before.

    It is 0 until there are two windows.
    """
    if not (losses > 0).all():
        return 0.0
    earlier, latest = np.log(losses).reshape(2, WINDOW).mean(axis=1)
    return float(np.exp(latest - earlier))


def has_only_noise_left(
    attainable: Callable[[], float], loss: float, residuals: int, parameters: int
) -> bool:
    """Whether the decrease that is `attainable` on a batch would do no more than fit its noise.

    At the minimum of noisy data, a step still takes the share `parameters / residuals` off the
    batch's loss. This is a norm test in the metric of the Gauss–Newton matrix. It can tell only
    where that share is small.
    """
    share = parameters / residuals
    return share <= 1 / 32 and attainable() <= 3 * share * loss
