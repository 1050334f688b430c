"""Seeded subsets of a data set's rows."""

import numpy as np

from hessavg.errors import InputError


def choose_rows(available: int, wanted: int | None, key: str) -> np.ndarray:
    """`wanted` rows in ascending order, the same for every run. `key` names the setting."""
    if wanted is None:
        return np.arange(available)
    if wanted > available:
        raise InputError(
            f"problem.{key}={wanted}, but the data has only {available:,} such rows. "
            "Lower it, or set it to null for all rows."
        )
    return np.sort(np.random.RandomState(0).permutation(available)[:wanted])
