"""Cross-validated policies, with intervals that allow for the folds having trained each other."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxenc.data.study import Study
from jaxenc.estimation.performance import Estimate, Performance, difference, performance
from jaxenc.estimation.scores import Scores


class Rehearsal(NamedTuple):
    """One procedure's policies, each trained without one fold."""

    probability: np.ndarray  # [n] each row's chance under the policy that did not see it
    by_fold: np.ndarray | float = 0.0  # [folds, n] every policy's chances; 0 for a policy that is not learned


def _wider(figure: Estimate, extra: Estimate) -> Estimate:
    if not figure.se > 0:
        return figure
    ratio = float(np.hypot(figure.se, extra.se)) / figure.se
    reach = (figure.high - figure.estimate) * ratio
    return Estimate(figure.estimate, figure.se * ratio, figure.estimate - reach, figure.estimate + reach)


def _widen(figures: Performance, extra: Performance) -> Performance:
    return replace(
        figures,
        value=_wider(figures.value, extra.gain),
        gain=_wider(figures.gain, extra.gain),
        groups={label: _widen(group, extra.groups[label]) for label, group in figures.groups.items()},
        gaps={pair: _widen(gap, extra.gaps[pair]) for pair, gap in figures.gaps.items()},
    )


def measure(study: Study, scores: Scores, policy: Rehearsal, minus: Rehearsal | None = None) -> Performance:
    """A policy's figures, or their paired differences from another's.

    Noise in one fold's outcomes steers the policy that scores another fold, and the other way round, so the
    folds' errors are correlated. The usual standard error ignores that, and finds targeting in pure noise
    about twice as often as it should. The covariance is the variance of gain × the part of the policy that is
    linear in the training noise. For a threshold on Gaussian noise, that part's variance is the variance
    between the K folds' policies divided by arccos((K − 2)/(K − 1)). It vanishes for a stable policy.
    """
    if minus is None:
        figures, by_fold = performance(study, scores, policy.probability), np.asarray(policy.by_fold)
    else:
        figures = difference(study, scores, policy.probability, minus.probability)
        by_fold = np.asarray(policy.by_fold - minus.by_fold)
    if not by_fold.ndim:
        return figures
    folds = len(by_fold)
    spread = by_fold.std(axis=0, ddof=1, dtype=float) / np.sqrt(np.arccos((folds - 2) / (folds - 1)))
    return _widen(figures, performance(study, scores, spread))
