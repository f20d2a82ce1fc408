"""Bayesian regressions on sufficient statistics: few terms matter, many do, or the levels of a category do.

Each takes data as precisions, so that a coefficient's estimate is ``moment / gram`` with variance
``1 / gram``. Each returns a posterior mean, which is continuous in the data and has no penalty to tune.
"""

import jax
import numpy as np

from jaxenc.estimation.loops import repeat
from jaxenc.estimation.moments import Array, namespace, product

EFFECTS, PASSES = 8, 3
SIZES = np.array([2.0, 4.0, 10.0, 40.0])
SIZE_PRIOR = np.array([0.5, 0.3, 0.15, 0.05])
"""One term's prior standard deviations, in standard errors of the target's mean, and their chances."""
INCLUSION = 0.5
"""The prior chance that each of the ``EFFECTS`` is there at all."""
LEVEL_SIZES = np.geomspace(0.5, 500, 21)
"""The prior standard deviations of a category's random effects, in the same unit. Each is equally likely."""


def softmax(logits: Array) -> Array:
    """Weights that sum to one over the whole array."""
    weights = namespace(logits).exp(logits - logits.max())
    return weights / weights.sum()


def sparse_slopes(gram: Array, moment: Array, log_prior: Array) -> Array:
    """The sum of single effects (Wang, Sarkar, Carbonetto and Stephens 2020), fitted by coordinate ascent.

    Each effect is one of the p terms, or none. Terms that explain the data alike share it, which is what
    smooths a jump whose place is uncertain. The terms are scaled so that ``gram`` has a diagonal of about
    one, and ``log_prior`` is the log of each term's chance.
    """
    xp = namespace(gram)
    precision = xp.diagonal(gram)[None, :] + xp.asarray(SIZES[:, None] ** -2, gram.dtype)
    odds = np.log(SIZE_PRIOR / SIZES * INCLUSION / (1 - INCLUSION))
    prior = xp.asarray(odds[:, None], gram.dtype) + log_prior[None, :] - 0.5 * xp.log(precision)

    def refit_first(_: int, effects: Array) -> Array:
        residual = (moment - product(gram, effects[1:].sum(axis=0)))[None, :]
        mean = residual / precision
        log_odds = prior + 0.5 * mean * residual
        top = xp.maximum(log_odds.max(), 0)
        chance = xp.exp(xp.maximum(log_odds - top, -50))
        effect = (chance * mean).sum(axis=0) / (chance.sum() + xp.exp(-top))
        return xp.concatenate([effects[1:], effect[None, :]])

    return repeat(EFFECTS * PASSES, refit_first, xp.zeros((EFFECTS, len(moment)), gram.dtype)).sum(axis=0)


def totals_by(codes: Array, values: Array, size: int) -> Array:
    """The sum of ``values`` for each code below ``size``."""
    if namespace(codes, values) is np:
        return np.bincount(codes, values, size).astype(values.dtype)
    return jax.ops.segment_sum(values, codes, size)


def pooled_levels(precision: Array, moment: Array) -> Array:
    """Random effects: each level's estimate, drawn towards zero as far as the spread between levels says."""
    xp = namespace(precision)
    variance = xp.asarray(LEVEL_SIZES[:, None] ** 2, precision.dtype) / (precision.sum() + 1e-30)
    effects = moment[None, :] / (precision[None, :] + 1 / variance)
    evidence = 0.5 * (effects * moment[None, :] - xp.log1p(variance * precision[None, :])).sum(axis=1)
    return product(softmax(evidence), effects)
