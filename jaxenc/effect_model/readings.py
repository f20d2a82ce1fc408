"""From a study's rows to readings of its effects, with as little noise as the design allows.

Each is the residual-on-residual form of Nie and Wager's R-learner. It has the conditional mean of the doubly
robust score, and gives little weight to a row whose arm was all but certain.
"""

from typing import NamedTuple

import numpy as np

from jaxenc.effect_model.regression import Readings
from jaxenc.effect_model.shrinkage import totals_by
from jaxenc.estimation.moments import Array, Sample, namespace
from jaxenc.estimation.scores import Predictions

TAIL = 0.02
"""This share of the outcome's residuals is pulled in. It changes what is learned, and no reported figure."""
BANDS = np.array([-2.0, -1.3, -0.7, -0.25, 0.25, 0.7, 1.3, 2.0], np.float32)
"""The outcome's noise is estimated in these bands of the standardised baseline,"""
BAND_PRIOR, QUIETEST = 50, 0.15
"""drawn towards the overall level as if by so many rows, and never taken as below this share of it."""


class Observed(NamedTuple):
    """A study's rows, with predictions that were cross-fitted from those rows alone."""

    encouraged: Array  # [n]
    treated: Array  # [n]
    outcome: Array  # [n]
    predictions: Predictions
    sample: Sample


def _mean(values: Array, weights: Array) -> Array:
    return (weights * values).sum() / (weights.sum(dtype=values.dtype) + 1e-30)


def _winsorised(values: Array, present: Array) -> Array:
    xp = namespace(values)
    sizes = xp.sort(xp.where(present, xp.abs(values), 0))
    most = sizes[len(sizes) - 1 - (TAIL * present.sum()).astype(int)]
    # With few events nearly every residual is tiny, and the large ones are the signal. So nothing is pulled
    # in below three standard deviations, reckoned without the few largest.
    tamed = xp.minimum(xp.abs(values), sizes[-min(5, len(sizes))])
    most = xp.maximum(most, 3 * xp.sqrt(_mean(tamed**2, present)))
    return xp.clip(values, -most, most)


class Residuals(NamedTuple):
    """What the covariates do not predict of each row. The outcome's are in units of ``unit``."""

    encouragement: Array  # R − e
    takeup: Array  # T − E[T | X]
    choice: Array  # T − E[T | X, R]: the part of take-up that the person chose
    outcome: Array  # Y − E[Y | X]
    level: Array  # Y about its mean
    unit: Array
    sample: Sample

    @classmethod
    def of(cls, observed: Observed) -> "Residuals":
        """The residuals in float32. They are formed first, so a large level costs the outcome no digits."""
        encouraged, treated, outcome, (chance, takeup, expected), (weights, cluster) = observed
        xp = namespace(outcome, chance)
        surprise = outcome - expected[0] - chance * (expected[1] - expected[0])
        level = outcome - _mean(outcome, weights)
        size = _mean(xp.abs(surprise), weights) + 1e-3 * _mean(xp.abs(level), weights)
        unit = xp.where(size > 0, size, 1)
        lines = (
            encouraged - chance,
            treated - takeup[0] - chance * (takeup[1] - takeup[0]),
            treated - takeup[0] - encouraged * (takeup[1] - takeup[0]),
            surprise / unit,
            level / unit,
            weights / _mean(weights, weights > 0),
        )
        encouragement, takeup, choice, surprise, level, weights = (
            xp.asarray(one, "float32") for one in lines
        )
        return cls(encouragement, takeup, choice, surprise, level, unit, Sample(weights, cluster))

    def readings(self, response: Array, exposure: Array) -> Readings:
        """Readings of f in response = exposure·f(X) + noise."""
        weights, cluster = self.sample
        return Readings(weights * exposure**2, weights * exposure * response, cluster)

    def slope(self, response: Array, exposure: Array, keep: Array = True) -> Array:
        """The same f as one number, from the rows that ``keep`` marks."""
        precision, moment, _ = self.readings(response, exposure).where(keep)
        return moment.sum() / (precision.sum() + 1e-6)

    def baseline(self) -> Readings:
        """Readings of the mean outcome, which tells who has most to gain and whose outcome is noisiest."""
        level = self.level - self.encouragement * self.slope(self.outcome, self.encouragement)
        return self.readings(_winsorised(level, self.sample.weights > 0), namespace(level).ones_like(level))

    def steadied(self, baseline: Array) -> "Residuals":
        """The same rows with the wildest outcomes pulled in, and weighted by the outcome's precision."""
        xp, weights = namespace(baseline), self.sample.weights
        average = self.encouragement * self.slope(self.outcome, self.encouragement)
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

    def efficacy_by_choice(self, responsiveness: Array, keep: Array) -> Readings:
        """Readings of efficacy that also compare those who chose the treatment with those who did not.

        That comparison is several times sharper than the experiment's, and may be confounded. Its level is
        moved to the experiment's, so it misleads only if the confounding varies from person to person.
        """
        prompted = self.encouragement * responsiveness
        bias = self.slope(self.outcome, self.choice, keep) - self.slope(self.outcome, prompted, keep)
        return self.readings(self.outcome - bias * self.choice, prompted + self.choice)
