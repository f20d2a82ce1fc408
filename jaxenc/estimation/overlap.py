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

from jaxenc.estimation.separation import column_names, separating
from jaxenc.study.study import Study
from jaxenc.threads import in_parallel
from jaxenc.wording.sentences import say

# The share of the study that may rest on extrapolation, with a warning: where the arm is rare, where it is
# absent, and within any one group.
MOST_RARE = 0.1
MOST_ABSENT = 0.01
MOST_IN_A_GROUP = 0.25
SHORTEST_RUN = 20
HISTOGRAM_BINS = 20


class OverlapViolations(NamedTuple):
    """For each arm and row, [arms, n], whether rows like it were seen in that arm rarely, or not at all."""

    rare: np.ndarray
    absent: np.ndarray  # a subset of rare
    columns: tuple[str, ...] = ()
    """The covariates that set those rows apart, once ``explained``."""

    def union(self, other: "OverlapViolations") -> "OverlapViolations":
        """The rows that either flags."""
        return OverlapViolations(self.rare | other.rare, self.absent | other.absent)

    def explained(self, study: Study) -> "OverlapViolations":
        """The same rows, with the covariates that each set many of them apart."""
        if not self.rare.any():
            return self
        names, everyone = column_names(study), np.arange(study.rows)
        at_an_end = [
            names[column]
            for arm in (0, 1)
            if self.absent[arm].any()
            for column in lacking(study, everyone, study.encouraged == arm, [], study.covariate_matrix, 0)[2]
        ]
        return self._replace(columns=separating(study, self.rare, at_an_end))

    def warnings(self, study: Study) -> list[str]:
        """A warning that counts the rows without overlap, if there are any."""
        count = int(self.rare.any(axis=0).sum())
        if count and study._several_arms:
            return [
                say("rows-lack-an-arm", study=study, count=count, arms=self.arms(study), columns=self.columns)
            ]
        return [say("rows-without-overlap", study=study, count=count, columns=self.columns)] if count else []

    def arms(self, study: Study, needed: np.ndarray | float = 1.0) -> list[str]:
        """The labels of the ``needed`` arms that some rows lack, the most lacking first."""
        counts = (self.rare * needed).sum(axis=1)
        return [study.arm_labels[arm] for arm in np.argsort(-counts, kind="stable") if counts[arm]]

    def excess(self, study: Study, needed: np.ndarray | float = 1.0) -> str | None:
        """Who rests on an unseen arm, in words, if too many do. ``needed`` [arms, n] is each arm's use."""
        rare, absent = (
            np.minimum((flags * needed).sum(axis=0), 1) * study.weights for flags in (self.rare, self.absent)
        )
        overall = rare.mean()
        members = map(study._members, range(len(study.group_labels)))
        by_group = np.array([rare[own].sum() / study.weights[own].sum() for own in members] or [overall])
        if overall <= MOST_RARE and by_group.max() > MOST_IN_A_GROUP:
            return say("share-of-group", share=by_group.max(), label=study.group_labels[by_group.argmax()])
        too_many = overall > MOST_RARE or absent.mean() > MOST_ABSENT
        return say("share-of-study", share=overall) if too_many else None


def beyond_bounds(propensity: np.ndarray, bounds: tuple[float, float]) -> OverlapViolations:
    """The rows whose stated propensity is itself too extreme."""
    rare = np.stack([propensity > bounds[1] + 1e-9, propensity < bounds[0] - 1e-9])
    return OverlapViolations(rare, np.stack([propensity >= 1, propensity <= 0]))


def in_tails(
    study: Study,
    rows: np.ndarray,
    propensities: Sequence[np.ndarray],
    matrix: np.ndarray,
    bounds: tuple[float, float],
) -> OverlapViolations:
    """The ``rows`` that lack an arm at an end of one of the ``propensities``, or of a matrix column."""
    rare, absent = np.zeros((2, 2, study.rows), bool)

    def examine(arm: int) -> None:
        clip = bounds[0] if arm else 1 - bounds[1]
        chances = [propensity if arm else 1 - propensity for propensity in propensities]
        rare[arm, rows], absent[arm, rows], _ = lacking(
            study, rows, study.encouraged[rows] == arm, chances, matrix, clip
        )

    in_parallel(examine, (0, 1), study.rows)
    return OverlapViolations(rare, absent)


def lacking(
    study: Study,
    rows: np.ndarray,
    seen: np.ndarray,
    chances: Sequence[np.ndarray],
    matrix: np.ndarray,
    clip: float,
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Masks of the ``rows`` in regions where ``seen`` is rarely true, and where it is never true.

    They lie at the low end of one of the ``chances``, or at an end of a column of the study's ``matrix``.
    The columns that show any come third.
    """
    rare, absent = np.zeros((2, len(rows)), bool)
    columns: list[int] = []
    if seen.all() or not seen.any():
        return rare, absent, columns
    clusters = None if study.cluster is None else study.cluster[rows]
    for chance in chances:
        rare |= _rare(chance, seen, clusters, clip) | _clipped(chance, seen, clusters, clip)
        absent |= _absent(chance, seen, clusters, clip)
    shown = np.zeros((study.rows, 1), bool)
    shown[rows[seen]] = True
    for direction, extreme, start in ((1, np.min, np.inf), (-1, np.max, -np.inf)):
        short = extreme(matrix, axis=0, where=shown, initial=start) != extreme(matrix, axis=0)
        for column in np.flatnonzero(short):
            if (run := _absent(direction * matrix[rows, column], seen, clusters, clip)).any():
                absent |= run
                columns.append(int(column))
    return rare | absent, absent, columns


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
    """The rows with and without encouragement, in equal bins of the [n] chance of any."""
    edges = np.arange(HISTOGRAM_BINS + 1) / HISTOGRAM_BINS
    arms = {"encouraged": study.encouraged == 1, "not_encouraged": study.encouraged == 0}
    counts = {name: np.histogram(propensity[arm], edges)[0] for name, arm in arms.items()}
    return pd.DataFrame({"low": edges[:-1], "high": edges[1:], **counts})
