"""Finding the rows for which the study (almost) never shows one of the arms.

A model's own propensities cannot be trusted to say: a penalty or a straight line smooths over a sharp rule.
So models, out of sample, and single covariates only rank the rows. The verdict comes from counting the arms
at each end of a ranking.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from jaxenc.data.study import Study

# The share of the study that may rest on extrapolation, with a warning: where the arm is rare, where it is
# absent, and within any one group.
MOST_RARE = 0.1
MOST_ABSENT = 0.01
MOST_IN_A_GROUP = 0.25
SHORTEST_RUN = 20
HISTOGRAM_BINS = 20


class Unseen(NamedTuple):
    """For each arm and row, [2, n], whether rows like it were seen in that arm rarely, or not at all."""

    rare: np.ndarray
    absent: np.ndarray  # a subset of rare

    def union(self, other: "Unseen") -> "Unseen":
        """The rows that either flags."""
        return Unseen(self.rare | other.rare, self.absent | other.absent)

    def excess(self, study: Study, needed: np.ndarray | float = 1.0) -> str | None:
        """Who rests on an unseen arm, in words, if too many do. ``needed`` [2, n] is each arm's use."""
        rare, absent = ((flags * needed).sum(axis=0) * study.weights for flags in self)
        overall = rare.mean()
        by_group = np.bincount(study.group, rare) / np.bincount(study.group, study.weights)
        if overall <= MOST_RARE and by_group.max() > MOST_IN_A_GROUP:
            return f"{by_group.max():.0%} of the group {study.group_labels[by_group.argmax()]!r}"
        return f"{overall:.0%} of the study" if overall > MOST_RARE or absent.mean() > MOST_ABSENT else None


def beyond_bounds(propensity: np.ndarray, bounds: tuple[float, float]) -> Unseen:
    """The rows whose stated propensity is itself too extreme."""
    rare = np.stack([propensity > bounds[1] + 1e-9, propensity < bounds[0] - 1e-9])
    return Unseen(rare, np.stack([propensity >= 1, propensity <= 0]))


def in_tails(
    study: Study,
    rows: np.ndarray,
    propensities: Sequence[np.ndarray],
    matrix: np.ndarray,
    bounds: tuple[float, float],
) -> Unseen:
    """The ``rows`` that lack an arm at an end of one of the ``propensities``, or of a matrix column."""
    rare, absent = np.zeros((2, 2, study.rows), bool)
    clusters = None if study.cluster is None else study.cluster[rows]
    arms = [(study.encouraged[rows] == 0, 1 - bounds[1]), (study.encouraged[rows] == 1, bounds[0])]
    for arm, (seen, clip) in enumerate(arms):
        if seen.all() or not seen.any():
            continue
        for propensity in propensities:
            chance = propensity if arm else 1 - propensity
            rare[arm, rows] |= _rare(chance, seen, clusters, clip) | _clipped(chance, seen, clusters, clip)
            absent[arm, rows] |= _absent(chance, seen, clusters, clip)
        in_arm = np.zeros((study.rows, 1), bool)
        in_arm[rows[seen]] = True
        for direction, extreme, start in ((1, np.min, np.inf), (-1, np.max, -np.inf)):
            short = extreme(matrix, axis=0, where=in_arm, initial=start) != extreme(matrix, axis=0)
            for column in np.flatnonzero(short):
                absent[arm, rows] |= _absent(direction * matrix[rows, column], seen, clusters, clip)
    return Unseen(rare | absent, absent)


def _units(among: np.ndarray, clusters: np.ndarray | None) -> int:
    return int(among.sum()) if clusters is None else len(np.unique(clusters[among]))


def _clipped(chance: np.ndarray, seen: np.ndarray, clusters: np.ndarray | None, clip: float) -> np.ndarray:
    """The rows that a model itself gives less than ``clip`` chance of an arm, if the counts bear it out."""
    tail = chance < clip
    return tail & (_units(tail, clusters) >= SHORTEST_RUN and seen[tail].mean() < 2 * clip)


def _rare(ranking: np.ndarray, seen: np.ndarray, clusters: np.ndarray | None, clip: float) -> np.ndarray:
    """The lowest-ranked rows, among which an arm is ``seen`` less than twice as often as ``clip``."""
    _, place, counts = np.unique(ranking, return_inverse=True, return_counts=True)
    tail = optimize.isotonic_regression(np.bincount(place, seen) / counts, weights=counts).x[place] < 2 * clip
    if not tail.any():
        return tail
    # Any tail has a few rows without the arm by luck, so its rate must be shown to be below a workable one.
    # A tail that holds much of the study is no such accident, and needs less proof.
    workable, size = max(5 * clip, tail.mean() * seen.mean() / 2), _units(tail, clusters)
    return tail & (special.bdtr(round(size * seen[tail].mean()), size, workable) < 1e-3)


def _absent(ranking: np.ndarray, seen: np.ndarray, clusters: np.ndarray | None, clip: float) -> np.ndarray:
    """The rows ranked below all that were ``seen`` in an arm, if only a rule can explain them.

    A smooth tail also ends in such a run. A rule gives a very long one, or a cliff where it ends.
    """
    run = ranking < ranking[seen].min()
    length = _units(run, clusters)
    if length < SHORTEST_RUN:
        return np.zeros_like(run)
    last = min(2 * int(run.sum()), len(run)) - 1
    window = ranking <= np.partition(ranking, last)[last]
    units, hits = _units(window, clusters), _units(window & seen, clusters)
    # Fisher's exact test: the chance that the run misses the arm, were the window all alike.
    chance = np.prod(np.maximum(1 - hits / (units - np.arange(length)), 0.0))
    return run & (length * clip >= 5 or chance < 1e-6)


def histogram(study: Study, propensity: np.ndarray) -> pd.DataFrame:
    """The rows of each arm in equal bins of the propensity."""
    edges = np.arange(HISTOGRAM_BINS + 1) / HISTOGRAM_BINS
    arms = {"encouraged": study.encouraged == 1, "not_encouraged": study.encouraged == 0}
    counts = {name: np.histogram(propensity[arm], edges)[0] for name, arm in arms.items()}
    return pd.DataFrame({"low": edges[:-1], "high": edges[1:], **counts})
