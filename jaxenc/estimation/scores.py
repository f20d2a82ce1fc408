"""Per-row scores under each arm, and the differentiable estimators that average them."""

from typing import Literal, NamedTuple

from jaxenc.estimation.moments import Array, Moments, Sample, estimate, namespace

Estimator = Literal["doubly-robust", "direct", "inverse-propensity"]


class Predictions(NamedTuple):
    """Out-of-fold nuisance predictions. Index 0 is without encouragement and index 1 is with it."""

    propensity: Array  # [n] chance of being encouraged
    takeup: Array  # [2, n] chance of taking the treatment
    outcome: Array  # [2, n] expected outcome


class Scores(NamedTuple):
    """What each row would give under each arm, plus noise of mean zero."""

    value: Array  # [2, n] the outcome in its own units and sign, net of costs
    takeup: Array  # [2, n]


def arm_scores(
    encouraged: Array, observed: Array, propensity: Array, predicted: Array, estimator: Estimator
) -> Array:
    """Scores of one observed quantity under both arms, [2, n]: m_r + 1[R=r]·(Y − m_r)/e_r.

    The residual is subtracted, as in the paper's main text. Its appendix has the other sign.
    """
    if estimator == "direct":
        return predicted
    xp = namespace(encouraged, observed, propensity, predicted)
    inverse = xp.stack([(1 - encouraged) / (1 - propensity), encouraged / propensity])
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
    treatment_cost: float = 0.0,
    encouragement_cost: float = 0.0,
) -> Scores:
    """Scores of value and take-up. ``sign`` is −1 for an outcome to lower, which costs then add to."""
    takeup = arm_scores(encouraged, treated, predictions.propensity, predictions.takeup, estimator)
    value = arm_scores(encouraged, outcome, predictions.propensity, predictions.outcome, estimator)
    cost = treatment_cost * takeup + namespace(takeup).asarray([[0.0], [encouragement_cost]])
    return Scores(value - sign * cost, takeup)


def mean_under(arms: Array, member: Array | None = None) -> Moments:
    """The mean of a [2, n] score under a policy, over everyone or over each row of ``member``."""
    xp = namespace(arms, member)
    member = xp.ones((1, arms.shape[1]), bool) if member is None else member
    base, lift = (xp.broadcast_to(line[None, :], member.shape) for line in (arms[0], arms[1] - arms[0]))
    return Moments(base, lift, member, xp.eye(member.shape[0]))


def _average(arms: Array, probability: Array, weights: Array | None, member: Array | None = None) -> Array:
    weights = namespace(probability).ones(arms.shape[1]) if weights is None else weights
    return estimate(mean_under(arms, member), Sample(weights), probability)


def policy_value(scores: Scores, probability: Array, weights: Array | None = None) -> Array:
    """Mean outcome, net of costs, when each row is encouraged with ``probability``. Differentiable."""
    return _average(scores.value, probability, weights)[0]


def policy_takeup(scores: Scores, probability: Array, weights: Array | None = None) -> Array:
    """Share who take the treatment when each row is encouraged with ``probability``. Differentiable."""
    return _average(scores.takeup, probability, weights)[0]


def takeup_gap(scores: Scores, probability: Array, in_group: Array, weights: Array | None = None) -> Array:
    """Take-up among the rows ``in_group`` minus take-up among the others. Differentiable."""
    member = namespace(in_group).stack([in_group != 0, in_group == 0])
    inside, outside = _average(scores.takeup, probability, weights, member)
    return inside - outside
