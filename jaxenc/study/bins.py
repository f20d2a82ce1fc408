"""Binning a column, for a cheap nonparametric regression of another column on it."""

import numpy as np

MOST_ROWS = 100_000
_TAILS = np.array([0.002, 0.005, 0.01, 0.99, 0.995, 0.998])


def subsample(rows: np.ndarray) -> np.ndarray:
    """At most ``MOST_ROWS`` of the row numbers, drawn with a fixed seed, for checks of single columns."""
    if len(rows) <= MOST_ROWS:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False))


def commonest(values: np.ndarray) -> float:
    """The most frequent of some values, none of them blank."""
    levels, counts = np.unique(values, return_counts=True)
    return levels[counts.argmax()]


def binned(values: np.ndarray, most: int) -> np.ndarray:
    """A bin for each row: 0 for blanks, one for the commonest value, and about ``most`` of equal size.

    Integers are the codes of a category, -1 where blank, and each is a bin.
    """
    if values.dtype.kind == "i":
        return values + 1
    blank = np.isnan(values)
    if blank.all():
        return np.zeros(len(values), int)
    usual = commonest(values[~blank])
    others = np.sort(values[~blank & (values != usual)])
    tails = _TAILS[len(others) * np.minimum(_TAILS, 1 - _TAILS) > 5]
    shares = np.concatenate([np.arange(1, most) / most, tails])
    cuts = others[(shares * len(others)).astype(int)] if len(others) else others
    bins = 2 + np.searchsorted(np.unique(np.append(cuts, usual)), values)
    return np.where(blank, 0, np.where(values == usual, 1, bins))


def within(bins: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each value less the mean of its bin."""
    return values - (np.bincount(bins, values) / np.maximum(np.bincount(bins), 1))[bins]


def mean_of_others(bins: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The leave-one-out mean of each row's bin, or the overall mean for a row that is alone in its bin."""
    others = np.bincount(bins)[bins] - 1
    total = np.bincount(bins, values)[bins] - values
    return np.where(others > 0, total / np.maximum(others, 1), values.mean())


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Pearson's correlation, or 0 if either is constant."""
    if np.ptp(first) < 1e-9 or np.ptp(second) < 1e-9:
        return 0.0
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second / np.sqrt((first @ first) * (second @ second)))
