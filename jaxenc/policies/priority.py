"""A ranking that agrees with a policy: a higher chance always comes first, and a score breaks the ties."""

from collections.abc import Iterable

import numpy as np

PLACES = 6
"""Chances that agree to so many decimals are the same."""


def subset_sums(weights: Iterable[float]) -> np.ndarray:
    """Every chance that a lottery among options with these weights can give."""
    sums = np.zeros(1)
    for weight in weights:
        sums = np.r_[sums, sums + weight]
        sums = sums[np.unique(sums.round(PLACES), return_index=True)[1]]
    return sums


def priorities(chance: np.ndarray, possible: np.ndarray, score: np.ndarray) -> np.ndarray:
    """From 0 to 100. Each ``possible`` chance has a band of its own, and ``score``, in (0, 1), places a row
    in it.

    So a person's priority does not depend on who else is on the list.
    """
    levels = np.unique(possible.round(PLACES))
    band = np.searchsorted((levels[1:] + levels[:-1]) / 2, chance)
    return 100 * (band + score) / len(levels)
