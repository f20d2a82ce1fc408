"""One effect in several arms, as a sum of patterns across the arms, so that they learn from each other.

The first pattern is common to all, in proportion to their average effects. Each of the others belongs to one
arm or, among doses, to one dose and all above it. Each pattern's dependence on the covariates is one shrunken
regression, so an arm departs from the rest, or a dose from the one below, only as far as the data show.
With two arms there is one pattern, and it is the effect itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxenc.effect_model.inputs import Inputs
from jaxenc.effect_model.readings import Residuals
from jaxenc.effect_model.regression import Regression, WeightedTargets
from jaxenc.effect_model.shrinkage import softmax
from jaxenc.estimation.linalg import eigh
from jaxenc.estimation.loops import map_stacked, scan_stacked
from jaxenc.estimation.moments import Array, namespace, product

PASSES = 2
"""Of backfitting. In the second, the common pattern gives back what belongs to one arm."""
SPREADS = np.geomspace(0.3, 100, 12)
"""Prior standard deviations of the arms' average effects about their trend, in standard errors."""


def _own_patterns(count: int, doses: bool) -> np.ndarray:
    return np.triu(np.ones((count, count), np.float32)) if doses else np.eye(count, dtype=np.float32)


def pooled_averages(gram: Array, moment: Array, doses: bool) -> Array:
    """The arms' average effects, drawn together as far as their spread says; doses, towards a straight line.

    ``gram`` and ``moment`` are precisions. This is the posterior mean over the SPREADS.
    """
    xp, count = namespace(gram), len(moment)
    own, unit = _own_patterns(count, doses), xp.trace(gram) / count + 1e-30
    trend = np.stack([np.ones(count), np.linspace(-1, 1, count)][: 1 + doses]).astype(np.float32)
    gram, moment = gram / unit, moment / xp.sqrt(unit)

    def given(spread: Array) -> tuple[Array, Array]:
        prior = xp.concatenate([float(SPREADS[-1]) * trend, spread * own])
        spectrum, directions = eigh(product(product(prior, gram), prior.T))
        signal, precision = product(product(prior, moment), directions), 1 + xp.maximum(spectrum, 0)
        mean = product(product(directions, signal / precision), prior)
        return mean, 0.5 * (signal**2 / precision - xp.log(precision)).sum()

    means, evidence = map_stacked(given, xp.asarray(SPREADS, gram.dtype))
    return product(softmax(evidence), means) / xp.sqrt(unit)


class Patterns(NamedTuple):
    """How some regressions add up to the effect in each arm. With two arms both fields are None."""

    loadings: Array | None = None  # [patterns, arms − 1]
    averages: Array | None = None  # [arms − 1]

    def by_arm(self, candidates: Array) -> Array:
        """From the regressions' [patterns, 4, n] predictions to [4, n] or [4, arms − 1, n] effects."""
        if self.loadings is None or self.averages is None:
            return candidates[0]
        varying = product(self.loadings.T, (candidates - candidates[:, :1]).transpose(1, 0, 2))
        return varying + self.averages[None, :, None]


def fit_patterns(
    inputs: Inputs,
    regress: Callable[[WeightedTargets], Regression],
    residuals: Residuals,
    response: Array,
    keep: Array,
    doses: bool,
) -> tuple[Patterns, Regression]:
    """The effect of each of several encouragements on a ``response``, from the rows to ``keep``."""
    xp, exposures = namespace(response, keep), residuals.encouragement
    gram, moment = residuals.normal_equations(response, keep)
    averages = pooled_averages(gram, moment, doses)
    common = xp.abs(averages) + 2 / xp.sqrt(xp.diagonal(gram) + 1e-6)
    loadings = xp.concatenate([common[None, :] / common.max(), _own_patterns(len(common), doses)])
    by_pattern = product(loadings, exposures)

    def refit(state: tuple[Array, Array], exposure: Array) -> tuple[tuple[Array, Array], Regression]:
        """Refit the pattern at the front of the queue to what the others leave, and send it to the back."""
        left, queue = state
        regression = regress(residuals.targets(left + queue[0], exposure).where(keep))
        candidates = regression.predict(inputs)
        explained = (exposure * (candidates[-1] - candidates[0])).astype(left.dtype)
        return (left + queue[0] - explained, xp.concatenate([queue[1:], explained[None]])), regression

    start = (response - product(averages, exposures)).astype(response.dtype), xp.zeros_like(by_pattern)
    regressions = scan_stacked(refit, start, xp.tile(by_pattern, (PASSES, 1)))[1]
    return Patterns(loadings, averages), jax.tree.map(lambda array: array[-len(loadings) :], regressions)
