"""Weighing candidates by their loss on rows that they did not see."""

import numpy as np

from jaxenc.effect_model.regression import WeightedTargets
from jaxenc.effect_model.shrinkage import softmax
from jaxenc.estimation.loops import repeat
from jaxenc.estimation.moments import Array, namespace, product

OWN_LOSS = 0.5
"""The share of the objective that is the candidates' own loss. The rest is the blend's."""
STEPS = 60


def blend(held_out: Array, targets: WeightedTargets, prior: np.ndarray, inflation: Array = 1.0) -> Array:
    """Weights for the candidates whose [m, n] held-out predictions these are, by Q-aggregation.

    The weights minimise a mix of the blend's squared loss and the candidates' own, as log-likelihoods, plus
    their divergence from the ``prior`` weights. Stacking alone would fit the noise in the losses, and picking
    the best would throw away candidates that the data cannot tell from it. The noise is taken to be
    ``inflation`` times as large as the targets show.
    """
    xp = namespace(held_out)
    share, residual, mean, error = targets.standardised()
    residual, error = residual / inflation, error * inflation
    predicted, log_prior = (held_out - mean) / error, xp.asarray(np.log(prior), held_out.dtype)
    gram, moment = product(predicted * share[None, :], predicted.T), product(predicted, residual)
    sizes = xp.diagonal(gram)
    distances = xp.maximum(sizes[:, None] + sizes[None, :] - 2 * gram, 0)

    def descend(_: int, logits: Array) -> Array:
        weights = softmax(logits)
        target = log_prior + moment - OWN_LOSS * sizes / 2 - (1 - OWN_LOSS) * product(gram, weights)
        # The farther apart the candidates in play, the more curved the loss, and the shorter a safe step.
        pace = 1 / (1 + product(product(distances, weights), weights))
        return logits + pace * (target - target.max() - logits)

    return softmax(repeat(STEPS, descend, log_prior))
