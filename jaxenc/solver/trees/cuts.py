"""Where a tree may cut a quantity: at round numbers, between all its values or near its quantiles."""

import math
from collections.abc import Callable

import numpy as np

MOST_CUTS = 32
LATITUDE = 0.35
"""A cut may move from its quantile by this share of a band, to reach a rounder number."""


def roundest(low: float, high: float) -> float:
    """The number with the fewest digits that is at least ``low`` and clearly below ``high``."""
    if not math.isfinite(high - low):
        return low
    top = high - 1e-3 * (high - low)
    first = math.floor(math.log10(max(abs(low), abs(high)))) + 1
    for power in range(first, max(first - 17, -300), -1):
        for factor in (10, 5):
            middle = round((low / 2 + top / 2) / (factor * 10.0 ** (power - 1)))
            if low <= (found := float(f"{middle * factor}e{power - 1}")) < top:
                return found
    return low


def cut_points(values: np.ndarray, rounded: Callable[[float, float], float] = roundest) -> np.ndarray:
    """The increasing cuts of a column, whose blanks are NaN. Each has values at or below it, and above."""
    ordered = np.sort(values[~np.isnan(values)]).astype(float)
    distinct = ordered[np.r_[True, ordered[1:] > ordered[:-1]]] if len(ordered) else ordered
    if len(distinct) <= MOST_CUTS + 1:
        low, high = distinct[:-1], distinct[1:]
    else:
        shares = (np.arange(1, MOST_CUTS) + np.array([[-LATITUDE], [LATITUDE]])) / MOST_CUTS
        low, high = ordered[(shares * len(ordered)).astype(int)]
        # Where many rows share one value, the cuts on either side of it stand in for its quantiles.
        shared = np.searchsorted(distinct, low[low == high])
        beside = np.intersect1d(np.r_[shared - 1, shared], np.arange(len(distinct) - 1))
        low, high = np.r_[low[low < high], distinct[beside]], np.r_[high[low < high], distinct[beside + 1]]
    cuts = np.array([*map(rounded, low.tolist(), high.tolist())])
    return cuts[np.unique(np.searchsorted(distinct, cuts, "right"), return_index=True)[1]]
