"""Pseudo-outcomes of a study's effects and their precisions, with as little noise as the design allows.

Each is the residual-on-residual form of Nie and Wager's R-learner. It has the conditional mean of the doubly
robust score, and gives little weight to a row whose arm was all but certain.
"""

from typing import NamedTuple

import numpy as np

from jaxenc.effect_model.regression import WeightedTargets
from jaxenc.effect_model.shrinkage import totals_by
from jaxenc.estimation.arms import any_arm, lifts
from jaxenc.estimation.linalg import eigh
from jaxenc.estimation.moments import Array, Sample, namespace, product
from jaxenc.estimation.scores import Predictions

TAIL = 0.02
"""This share of the outcome's residuals is pulled in. It changes what is learned, and no reported figure."""
BANDS = np.array([-2.0, -1.3, -0.7, -0.25, 0.25, 0.7, 1.3, 2.0], np.float32)
"""The outcome's noise is estimated in these bands of the standardised baseline,"""
BAND_PRIOR, QUIETEST = 50, 0.15
"""drawn towards the overall level as if by so many rows, and never taken as below this share of it."""


class Observed(NamedTuple):
    """A study's rows, with predictions that were cross-fitted from those rows alone."""

    encouraged: Array  # the study's assignment, as a policy
    treated: Array  # [n]
    outcome: Array  # [n]
    predictions: Predictions
    sample: Sample
    response: Array | None = None  # [n] the inverse probability of having an outcome; zero if it is blank


def _mean(values: Array, weights: Array) -> Array:
    return (weights * values).sum() / (weights.sum(dtype=values.dtype) + 1e-30)


def _winsorised(values: Array, present: Array) -> Array:
    xp = namespace(values)
    sizes = xp.sort(xp.where(present, xp.abs(values), 0))
    most = sizes[len(sizes) - 1 - (TAIL * present.sum()).astype(int)]
    # With few events nearly every residual is tiny, and the large ones are the events. So nothing is pulled
    # in below three standard deviations, reckoned without the few largest.
    capped = xp.minimum(xp.abs(values), sizes[-min(5, len(sizes))])
    most = xp.maximum(most, 3 * xp.sqrt(_mean(capped**2, present)))
    return xp.clip(values, -most, most)


class Residuals(NamedTuple):
    """What the covariates do not predict of each row. The outcome's are in units of ``unit``."""

    encouragement: Array  # R − e: [n], or with several arms [arms − 1, n]
    takeup: Array  # T − E[T | X]
    choice: Array  # T − E[T | X, R]: the part of take-up that the person chose
    outcome: Array  # Y − E[Y | X]
    level: Array  # Y about its mean
    unit: Array
    sample: Sample  # of the outcomes
    everyone: Array  # [n] the weights of take-up, which is known where the outcome is not

    @classmethod
    def of(cls, observed: Observed) -> "Residuals":
        """The residuals in float32. They are formed first, so a large level costs the outcome no digits."""
        encouraged, treated, outcome, (chance, takeup, expected), (everyone, cluster), response = observed
        weights = everyone if response is None else everyone * response
        xp = namespace(outcome, chance)
        residual = outcome - expected[0] - any_arm(chance * lifts(expected))
        level = outcome - _mean(outcome, weights)
        size = _mean(xp.abs(residual), weights) + 1e-3 * _mean(xp.abs(level), weights)
        unit = xp.where(size > 0, size, 1)
        lines = (
            encouraged - chance,
            treated - takeup[0] - any_arm(chance * lifts(takeup)),
            treated - takeup[0] - any_arm(encouraged * lifts(takeup)),
            residual / unit,
            level / unit,
            weights / _mean(weights, weights > 0),
            everyone / _mean(everyone, everyone > 0),
        )
        encouragement, takeup, choice, residual, level, weights, everyone = (
            xp.asarray(one, "float32") for one in lines
        )
        return cls(encouragement, takeup, choice, residual, level, unit, Sample(weights, cluster), everyone)

    def targets(self, response: Array, exposure: Array) -> WeightedTargets:
        """R-learner targets for f in response = exposure·f(X) + noise."""
        weights, cluster = self.sample
        return WeightedTargets(weights * exposure**2, weights * exposure * response, cluster)

    @property
    def of_everyone(self) -> "Residuals":
        """The same rows, weighted for take-up."""
        return self._replace(sample=self.sample._replace(weights=self.everyone))

    def normal_equations(self, response: Array, keep: Array = True) -> tuple[Array, Array]:
        """Those of the several arms' average effects on a ``response``, scaled to be precisions."""
        weights = self.sample.weights * keep
        weighted = self.encouragement * weights[None, :]
        gram, moment = product(weighted, self.encouragement.T), product(weighted, response)
        spread = self.targets(response, any_arm(self.encouragement)).where(keep)
        noise = spread.standardised().error ** 2 * spread.precision.sum() + 1e-12
        return gram / noise, moment / noise

    def average_effect(self, response: Array) -> Array:
        """What the arms' average effects explain of each row's ``response``, by least squares."""
        if self.encouragement.ndim == 1:
            return self.encouragement * self.slope(response, self.encouragement)
        gram, moment = self.normal_equations(response)
        spectrum, directions = eigh(gram)
        slopes = product(directions, product(moment, directions) / (spectrum + 1e-6 * spectrum.max() + 1e-30))
        return product(slopes, self.encouragement)

    def slope(self, response: Array, exposure: Array, keep: Array = True) -> Array:
        """The weighted least-squares slope of ``response`` on ``exposure``, in the rows to ``keep``."""
        precision, moment, _ = self.targets(response, exposure).where(keep)
        return moment.sum() / (precision.sum() + 1e-6)

    def baseline(self) -> WeightedTargets:
        """Targets for the mean outcome, which tells who has most to gain and whose outcome is noisiest."""
        level = self.level - self.average_effect(self.outcome)
        return self.targets(_winsorised(level, self.sample.weights > 0), namespace(level).ones_like(level))

    def precision_weighted(self, baseline: Array) -> "Residuals":
        """The same rows with the wildest outcomes pulled in, and weighted by the outcome's precision."""
        xp, weights = namespace(baseline), self.sample.weights
        average = self.average_effect(self.outcome)
        noise, present = self.outcome - average, weights > 0
        band = (baseline[:, None] > BANDS[None, :]).sum(axis=1)
        squares = _winsorised(noise, present) ** 2
        squares /= _mean(squares, weights) + 1e-30
        total, count = (totals_by(band, line, len(BANDS) + 1) for line in (weights * squares, weights))
        spread = xp.sqrt(xp.maximum((total + BAND_PRIOR) / (count + BAND_PRIOR), QUIETEST))[band]
        return self._replace(
            outcome=average + spread * _winsorised(noise / spread, present),
            sample=self.sample._replace(weights=weights / spread**2),
        )

    def efficacy_by_choice(self, responsiveness: Array, keep: Array) -> WeightedTargets:
        """Targets for efficacy that also compare those who chose the treatment with those who did not.

        That comparison is several times sharper than the experiment's, and may be confounded. Its level is
        moved to the experiment's, so it misleads only if the confounding varies from person to person.
        """
        induced = any_arm(self.encouragement * responsiveness)
        bias = self.slope(self.outcome, self.choice, keep) - self.slope(self.outcome, induced, keep)
        return self.targets(self.outcome - bias * self.choice, induced + self.choice)
