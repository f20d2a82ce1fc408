"""Per-row scores under each arm, and the differentiable estimators that average them."""

from typing import Any, Literal, NamedTuple

import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation.arms import lifts, with_control, without_control
from jaxenc.estimation.moments import Array, Moments, Sample, estimate, namespace

Estimator = Literal["doubly-robust", "direct", "inverse-propensity"]


class Predictions(NamedTuple):
    """Out-of-fold nuisance predictions. Index 0 is without encouragement, and the other arms follow."""

    propensity: Array  # [n] chance of being encouraged; with several arms, [arms − 1, n] of getting each
    takeup: Array  # [arms, n] chance of taking the treatment
    outcome: Array  # [arms, n] expected outcome


class Scores(NamedTuple):
    """What each row would give under each arm, plus noise of mean zero."""

    value: Array  # [arms, n] the outcome in its own units and sign, net of costs
    takeup: Array  # [arms, n]

    def _matching(self, *arrays: Any) -> tuple[Any, ...]:
        """These scores and then the ``arrays``, all over the same rows."""
        return self, *arrays


def arm_scores(
    encouraged: Array, observed: Array, propensity: Array, predicted: Array, estimator: Estimator
) -> Array:
    """Scores of one observed quantity under each arm, [arms, n]: m_r + 1[R=r]·(Y − m_r)/e_r.

    ``encouraged`` is the study's assignment as a policy.
    The residual is subtracted, as in the paper's main text. Its appendix has the other sign.
    """
    if estimator == "direct":
        return predicted
    inverse = with_control(encouraged) / with_control(propensity)
    if estimator == "inverse-propensity":
        return inverse * observed[None, :]
    return predicted + inverse * (observed[None, :] - predicted)


def make_scores(
    encouraged: Array,
    treated: Array,
    outcome: Array,
    predictions: Predictions,
    *,
    estimator: Estimator = "doubly-robust",
    sign: float = 1.0,
    treatment_cost: Array = 0.0,
    encouragement_cost: Array = 0.0,
) -> Scores:
    """Scores of value and take-up. ``sign`` is −1 for an outcome to lower, which costs then add to."""
    takeup = arm_scores(encouraged, treated, predictions.propensity, predictions.takeup, estimator)
    value = arm_scores(encouraged, outcome, predictions.propensity, predictions.outcome, estimator)
    offered = with_control(namespace(takeup).zeros_like(without_control(takeup)) + encouragement_cost, 0.0)
    cost = treatment_cost * takeup + offered
    return Scores(value - sign * cost, takeup)


def mean_under(arms: Array, member: Array | None = None) -> Moments:
    """The mean of an [arms, n] score under a policy, over everyone or over each row of ``member``."""
    xp = namespace(arms, member)
    member = xp.ones((1, arms.shape[1]), bool) if member is None else member
    base, lift = (xp.broadcast_to(line[None], (len(member), *line.shape)) for line in (arms[0], lifts(arms)))
    return Moments(base, lift, member, xp.eye(member.shape[0]))


def _average(arms: Array, probability: Array, weights: Array | None, member: Array | None = None) -> Array:
    if len(arms) > 2 and np.shape(probability) != (len(arms) - 1, arms.shape[1]):
        raise DataError(
            f"probability has shape {np.shape(probability)}. With {len(arms)} arms, give the chance of each "
            f"encouragement for each row: {(len(arms) - 1, arms.shape[1])}."
        )
    weights = namespace(probability).ones(arms.shape[1]) if weights is None else weights
    return estimate(mean_under(arms, member), Sample(weights), probability)


def policy_value(scores: Scores, probability: Array, weights: Array | None = None) -> Array:
    """Mean outcome, net of costs, when each row is encouraged with ``probability``. Differentiable."""
    scores, probability, weights = scores._matching(probability, weights)
    return _average(scores.value, probability, weights)[0]


def policy_takeup(scores: Scores, probability: Array, weights: Array | None = None) -> Array:
    """Share who take the treatment when each row is encouraged with ``probability``. Differentiable."""
    scores, probability, weights = scores._matching(probability, weights)
    return _average(scores.takeup, probability, weights)[0]


def takeup_gap(scores: Scores, probability: Array, in_group: Array, weights: Array | None = None) -> Array:
    """Take-up among the rows ``in_group`` minus take-up among the others. Differentiable."""
    scores, probability, in_group, weights = scores._matching(probability, in_group, weights)
    member = namespace(in_group).stack([in_group != 0, in_group == 0])
    inside, outside = _average(scores.takeup, probability, weights, member)
    return inside - outside
