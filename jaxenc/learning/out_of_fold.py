"""Cross-validated policies, with intervals that allow for the folds having trained each other."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxenc.estimation.averages import FULL, Detail, Scored, difference, performance, possible_ranges
from jaxenc.estimation.loops import joined_over_rows
from jaxenc.estimation.performance import Estimate, Performance


class OutOfFoldPolicy(NamedTuple):
    """One procedure's policies, each trained without one fold."""

    probability: np.ndarray  # each row's chances under the policy that did not see it
    by_fold: np.ndarray | float = 0.0  # every fold's policy's chances, stacked; 0 if it is not learned
    shift: np.ndarray | None = None  # the final policy's chances less those of the folds that saw the row
    moved: bool = False  # whether ``probability`` includes that shift

    @classmethod
    def of(cls, by_fold: np.ndarray, fold: np.ndarray) -> "OutOfFoldPolicy":
        """From each fold's policy, and each row's ``fold``."""
        return cls(np.ascontiguousarray(by_fold[fold, ..., np.arange(len(fold))].T, float), by_fold)

    def unmoved(self) -> "OutOfFoldPolicy":
        """The folds' own policies."""
        return OutOfFoldPolicy(
            self.probability - self.shift if self.moved else self.probability, self.by_fold
        )


def _wider(figure: Estimate, extra: Estimate) -> Estimate:
    """The figure with the variance of ``extra`` added to its own, and its interval scaled to match."""
    if not figure.se > 0:
        return figure
    ratio = float(np.hypot(figure.se, extra.se)) / figure.se
    low, high = (figure.estimate + (end - figure.estimate) * ratio for end in (figure.low, figure.high))
    return Estimate(figure.estimate, figure.se * ratio, low, high)


def _widen(figures: Performance, extra: Performance, ends: np.ndarray) -> Performance:
    """``ends`` holds the range that the value can take, and that of the gain."""
    of_gaps = np.ptp(ends, axis=1)[:, None] * [-1, 1]
    return replace(
        figures,
        value=_wider(figures.value, extra.gain).within(*ends[0]),
        gain=_wider(figures.gain, extra.gain).within(*ends[1]),
        groups={label: _widen(one, extra.groups[label], ends) for label, one in figures.groups.items()},
        gaps={pair: _widen(gap, extra.gaps[pair], of_gaps) for pair, gap in figures.gaps.items()},
    )


def _spanning(figures: Performance, other: Performance) -> Performance:
    """The figures with every interval stretched to hold the ``other`` figures' too."""
    stretched: dict[str, Any] = {
        name: replace(one, low=min(one.low, also.low), high=max(one.high, also.high))
        for (name, one), also in zip(figures.estimates().items(), other.estimates().values(), strict=True)
    }
    groups = {label: _spanning(one, other.groups[label]) for label, one in figures.groups.items()}
    gaps = {pair: _spanning(one, other.gaps[pair]) for pair, one in figures.gaps.items()}
    return Performance(**stretched, groups=groups, gaps=gaps)


def measure(
    scores: Scored, policy: OutOfFoldPolicy, minus: OutOfFoldPolicy | None = None, detail: Detail = FULL
) -> Performance:
    """A policy's figures, or their paired differences from another's.

    Noise in one fold's outcomes steers the policy that scores another fold, and the other way round, so the
    folds' errors are correlated. The usual standard error ignores that, and finds targeting in pure noise
    about twice as often as it should. The covariance is the variance of gain × the part of the policy that is
    linear in the training noise. For a threshold on Gaussian noise, that part's variance is the variance
    between the K folds' policies divided by arccos((K − 2)/(K − 1)). It vanishes for a stable policy.
    """
    if policy.shift is not None and (policy.moved or minus is None):
        # The shift comes from training rows, so an interval must hold both with it and without it.
        folds_own = policy.unmoved()
        final = folds_own._replace(probability=folds_own.probability + policy.shift)
        without, shifted = (
            measure(scores, folds_own, minus and minus.unmoved(), detail),
            measure(scores, final, minus, detail),
        )
        return _spanning(shifted, without) if policy.moved else _spanning(without, shifted)
    if minus is None:
        figures, by_fold = performance(scores, policy.probability, detail), np.asarray(policy.by_fold)
    else:
        figures = difference(scores, policy.probability, minus.probability, detail)
        by_fold = np.asarray(policy.by_fold - minus.by_fold)
    if not by_fold.ndim:
        return figures
    folds = len(by_fold)
    spread = joined_over_rows(partial(np.std, axis=0, ddof=1, dtype=float), by_fold)
    spread /= np.sqrt(np.arccos((folds - 2) / (folds - 1)))
    if by_fold.ndim > 2:
        # Where the folds swap one arm for another, their errors are those of the difference between the two.
        departures = by_fold - by_fold.mean(axis=0)
        furthest = np.abs(departures).sum(axis=1).argmax(axis=0)
        spread = spread * np.where(OutOfFoldPolicy.of(departures, furthest).probability < 0, -1, 1)
    value, _, _, gain, _ = possible_ranges(scores.study, paired=minus is not None)
    return _widen(
        figures, performance(scores, spread, Detail(("gain",), detail.groups, False)), np.stack([value, gain])
    )


def advantage(scores: Scored, policy: OutOfFoldPolicy, other: OutOfFoldPolicy) -> Estimate:
    """A policy's value less another's."""
    return measure(scores, policy, other, Detail(("value",), groups=False)).value
