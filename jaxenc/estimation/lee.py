"""Lee's (2009) bounds on an effect when encouragement changes who has an outcome."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxenc.estimation.arms import arms_in_use, lifts, with_control
from jaxenc.estimation.scores import arm_scores
from jaxenc.estimation.selection import t_statistic
from jaxenc.estimation.skew import Z
from jaxenc.study.study import Study
from jaxenc.wording.sentences import say

RESAMPLES = 100
LEAST_DIFFERENCE = 0.01


class LeeBounds(NamedTuple):
    """Bounds on a policy's gain, before costs, were everyone like those who have an outcome in either arm.

    They assume that encouragement moves everyone's response the same way, and nothing of why outcomes are
    missing. ``low`` and ``high`` add a 95% margin for sampling error to ``least`` and ``most``.
    """

    least: float
    most: float
    low: float
    high: float
    response_without: float  # the share with an outcome, among the people whom the policy encourages
    response_with: float

    def to_dict(self) -> dict[str, float]:
        """The six numbers by name."""
        return self._asdict()

    def sentence(self, outcome: str, subject: str) -> str:
        """The bounds on the gain of the policy called ``subject``, in words."""
        return say("lee-bounds", bounds=self, outcome=outcome, subject=subject)


def _trimmed_means(ordered: np.ndarray, weights: np.ndarray, kept: float) -> np.ndarray:
    """The means of the lowest and of the highest share ``kept`` of ascending values."""
    mass, total = np.r_[0, np.cumsum(weights)], np.r_[0, np.cumsum(weights * ordered)]
    lowest, all_but_highest = np.interp(mass[-1] * np.array([kept, 1 - kept]), mass, total)
    return np.array([lowest, total[-1] - all_but_highest]) / (kept * mass[-1])


def arms_differ_in_response(study: Study, propensity: np.ndarray) -> bool:
    """Whether an encouragement changes the share with an outcome, by more than chance and than a trifle."""
    answered = study.has_outcome - np.average(study.has_outcome, weights=study.weights)
    changes = np.atleast_2d(
        lifts(arm_scores(study._assigned, answered, propensity, None, "inverse-propensity"))
    )
    critical = Z if len(changes) == 1 else -special.ndtri(0.025 / len(changes))
    return any(
        abs(t_statistic(study, lift)) > critical
        and abs(np.average(lift, weights=study.weights)) > LEAST_DIFFERENCE
        for lift in changes
    )


def _against_control(
    study: Study, arm: int, propensity: np.ndarray, chance: np.ndarray
) -> Callable[[Any], np.ndarray] | None:
    """One encouragement's two bounds and two rates of response, as a function of resampled counts."""
    own = with_control(propensity)[study.arm, np.arange(study.rows)]
    weights, order = study.weights * chance / own, np.argsort(study.outcome)
    answered = [order[((study.arm == one) & study.has_outcome & (weights > 0))[order]] for one in (0, arm)]

    def bounds(counts: Any) -> np.ndarray:
        mass = weights * counts
        rates = np.array([mass[rows].sum() for rows in answered]) / np.bincount(study.arm, mass)[[0, arm]]
        without, given = (
            _trimmed_means(study.outcome[rows], mass[rows], rates.min() / rate)
            for rows, rate in zip(answered, rates, strict=True)
        )
        return np.average(chance, weights=study.weights) * np.r_[given - without[::-1], rates]

    return bounds if min(map(len, answered)) >= 2 else None


def lee_bounds(study: Study, propensity: np.ndarray, probability: np.ndarray, seed: int) -> LeeBounds | None:
    """The bounds for a policy, or None if the arms do not differ in response.

    Among those whom the policy gives an arm, that arm or the control, whichever has more outcomes, is trimmed
    from either end until it has as many as the other. Several arms' bounds are added. Sampling error comes
    from a Bayesian bootstrap of the rows or clusters.
    """
    if not (study.rows_without_outcome and arms_differ_in_response(study, propensity)):
        return None
    chances = np.atleast_2d(np.clip(probability, 0, 1))
    by_arm = {arm: _against_control(study, arm, propensity, chances[arm - 1]) for arm in arms_in_use(chances)}
    parts = [one for one in by_arm.values() if one is not None]
    if not parts or len(parts) < len(by_arm):
        return None

    def bounds(counts: Any) -> np.ndarray:
        return np.sum([one(counts) for one in parts], axis=0)

    unit, rng, found = study._unit, np.random.default_rng(seed), bounds(1.0)
    error = np.std([bounds(rng.exponential(size=unit.max() + 1)[unit]) for _ in range(RESAMPLES)], 0)
    rates = found[2:] / np.average(sum(chances[arm - 1] for arm in by_arm), weights=study.weights)
    return LeeBounds(*map(float, (*found[:2], found[0] - Z * error[0], found[1] + Z * error[1], *rates)))
