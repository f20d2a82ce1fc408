"""Finding the rows for which the study (almost) never shows one of the arms.

A model's own propensities cannot be trusted to say: a penalty or a straight line smooths over a sharp rule.
So models only rank the rows, out of sample, and the verdict comes from counting the arms in each tail.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from jaxenc.data.study import Study

# The share of the study that may rest on extrapolation, with a warning: where the arm is rare, where it is
# absent, and within any one group.
MOST_RARE = 0.05
MOST_ABSENT = 0.01
MOST_IN_A_GROUP = 0.25
HISTOGRAM_BINS = 20


class Unseen(NamedTuple):
    """For each arm and row, [2, n], whether rows like it were seen in that arm rarely, or not at all."""

    rare: np.ndarray
    absent: np.ndarray  # a subset of rare

    def union(self, other: "Unseen") -> "Unseen":
        """The rows that either flags."""
        return Unseen(self.rare | other.rare, self.absent | other.absent)

    def reliance(self, study: Study, needed: np.ndarray | float = 1.0) -> float:
        """The share of the study whose figures rest on an unseen arm, given each arm's [2, n] use."""
        return float(np.average((self.rare * needed).sum(axis=0), weights=study.weights))

    def excess(self, study: Study, needed: np.ndarray | float = 1.0) -> str | None:
        """Who rests on an unseen arm, in words, if they are too many for an estimate to stand."""
        overall = self.reliance(study, needed)
        absent = np.average((self.absent * needed).sum(axis=0), weights=study.weights)
        if overall > MOST_RARE or absent > MOST_ABSENT:
            return f"{overall:.0%} of the study"
        lacking = np.bincount(study.group, study.weights * (self.rare * needed).sum(axis=0))
        by_group = lacking / np.bincount(study.group, study.weights)
        if study.group_labels and by_group.max() > MOST_IN_A_GROUP:
            return f"{by_group.max():.0%} of the group {study.group_labels[by_group.argmax()]!r}"
        return None


def beyond_bounds(propensity: np.ndarray, bounds: tuple[float, float]) -> Unseen:
    """The rows whose stated propensity is itself too extreme."""
    rare = np.stack([propensity > bounds[1] + 1e-9, propensity < bounds[0] - 1e-9])
    return Unseen(rare, np.stack([propensity >= 1, propensity <= 0]))


def in_tails(study: Study, rows: np.ndarray, ranking: np.ndarray, bounds: tuple[float, float]) -> Unseen:
    """The ``rows`` at either end of an out-of-sample ``ranking`` by propensity that lack an arm."""
    rare, absent = np.zeros((2, 2, study.rows), bool)
    units = rows if study.cluster is None else study.cluster[rows]
    encouraged = study.encouraged[rows]
    rare[0, rows], absent[0, rows] = _lower_tail(-ranking, 1 - encouraged, units, 1 - bounds[1])
    rare[1, rows], absent[1, rows] = _lower_tail(ranking, encouraged, units, bounds[0])
    return Unseen(rare, absent)


def _lower_tail(
    ranking: np.ndarray, seen: np.ndarray, units: np.ndarray, clip: float
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest-ranked rows among which an arm is ``seen`` rarely, and those among which it is absent."""
    _, place, counts = np.unique(ranking, return_inverse=True, return_counts=True)
    rate = optimize.isotonic_regression(np.bincount(place, seen) / counts, weights=counts).x[place]
    rare, absent, nobody = rate < 2 * clip, rate == 0, np.zeros(len(seen), bool)
    if not rare.any():
        return nobody, nobody
    # Any tail has a few rows without the arm by luck. The more of the study a tail holds, the further
    # from a workable rate it need not be shown to lie.
    workable = min(max(5 * clip, rare.mean() * seen.mean()), seen.mean() / 2)
    size = len(np.unique(units[rare]))
    if special.bdtr(round(size * seen[rare].mean()), size, workable) > 0.005:
        return nobody, nobody
    # A smooth tail also ends in a run without the arm. A rule gives a long run, or a cliff after it.
    run = len(np.unique(units[absent]))
    after = np.argsort(ranking, kind="stable")[absent.sum() : 2 * absent.sum()]
    ruled_out = run * clip >= 5 or len(np.unique(units[after][seen[after] == 1])) >= 20
    return rare, absent if ruled_out else nobody


def histogram(study: Study, propensity: np.ndarray) -> pd.DataFrame:
    """The rows of each arm in equal bins of the propensity."""
    edges = np.arange(HISTOGRAM_BINS + 1) / HISTOGRAM_BINS
    arms = {"encouraged": study.encouraged == 1, "not_encouraged": study.encouraged == 0}
    counts = {name: np.histogram(propensity[arm], edges)[0] for name, arm in arms.items()}
    return pd.DataFrame({"low": edges[:-1], "high": edges[1:], **counts})
