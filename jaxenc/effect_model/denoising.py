"""What a policy takes from the effect model: the scores to train on, and whether a linear rule will do."""

from typing import NamedTuple

from jaxenc.effect_model.inputs import Inputs
from jaxenc.effect_model.model import Ensemble, Predicted, held_out
from jaxenc.effect_model.regression import WeightedTargets, covariances
from jaxenc.effect_model.shrinkage import totals_by
from jaxenc.estimation.arms import with_control
from jaxenc.estimation.folds import QUARTERS
from jaxenc.estimation.linalg import eigh
from jaxenc.estimation.loops import map_stacked
from jaxenc.estimation.moments import Array, namespace, product
from jaxenc.estimation.scores import Scores

ALL_ROWS = QUARTERS
LEAST_LOSS, CLEARLY = 0.06, 1.0
"""A linear rule is given up if it is predicted to lose this share of the advantage over a lottery, and the
held-out rows confirm a loss by this many standard errors."""


class Denoised(NamedTuple):
    """Predicted effects for a split's rows. Line q comes from the member that did not see quarter q, and line
    ``ALL_ROWS`` from the whole model."""

    gain: Array  # [5, n] or [5, arms − 1, n], net of all costs
    responsiveness: Array
    takeup: Array | None = None  # [n] without encouragement. Only a price that is paid on take-up needs it

    @classmethod
    def of(cls, by_member: Predicted) -> "Denoised":
        """From the members' predictions."""
        xp = namespace(by_member.gain)
        gain, responsiveness = (
            xp.concatenate([lines, lines.mean(axis=0, keepdims=True)], dtype="float32")
            for lines in (by_member.gain, by_member.responsiveness)
        )
        return cls(gain, responsiveness)

    def scores(self, line: Array) -> Scores:
        """One ``line`` of predictions as ``Scores``. Without encouragement the value is zero."""
        xp = namespace(*self, line)
        value, takeup = (with_control(xp.asarray(lines)[line], 0.0) for lines in self[:2])
        return Scores(value, takeup if self.takeup is None else takeup + self.takeup[None, :])


def _ranks(values: Array, share: Array) -> Array:
    xp = namespace(values)
    order = xp.argsort(values, stable=True)
    return (xp.cumsum(share[order]) - share[order] / 2)[xp.argsort(order)] - 0.5


def nonlinear_lead(
    gains: Array, features: Inputs, levels: int, targets: WeightedTargets, quarter: Array
) -> tuple[Array, Array]:
    """How much better the predicted gain ranks people than the nearest linear rule does.

    ``gains`` is each member's [4, n] prediction from the ``features`` alone, and ``targets`` are the rows'
    own. A ranking's advantage is its gain over a lottery, averaged over all budgets. The result is the share
    of it that the linear rule is predicted to lose, and the z-score of that loss on held-out rows.
    """
    xp = namespace(gains, features.columns)
    share, residual, _, _ = targets.standardised()
    gram, centre, scale = covariances(features.columns, share)
    scaled = (features.columns - centre[:, None]) / scale[:, None]
    spectrum, directions = eigh(gram)
    inverse = product(directions / (xp.maximum(spectrum, 0) + 1e-3)[None, :], directions.T)

    def project(gain: Array) -> Array:
        left = gain
        for _ in range(2 if len(features.codes) else 1):
            left = left - product(product(inverse, product(scaled, share * left)), scaled)
            for codes in features.codes:
                total, mass = (totals_by(codes, line, levels) for line in (share * left, share))
                left = left - (total / (mass + 1e-30))[codes]
        return gain - left

    centred = gains - product(gains, share)[:, None]
    centred = (centred / (xp.abs(centred).max() + 1e-30)).astype(share.dtype)
    predicted, linear = held_out(centred, quarter), held_out(map_stacked(project, centred), quarter)
    ranks = _ranks(predicted, share)
    change = ranks - _ranks(linear, share)
    lost = product(change, share * predicted) / (product(ranks, share * predicted) + 1e-30)
    return lost, product(change, residual) / xp.sqrt(product(change**2, share) + 1e-30)


def needs_nonlinear_policy(
    model: Ensemble, gains: Array, features: Inputs, levels: int, quarter: Array
) -> Array:
    """Whether a policy should be non-linear, from the rows to which the model was fitted.

    ``features`` are their inputs with only what a policy sees left showing, and ``gains`` what each member
    predicts from them.
    """
    if gains.ndim == 2:
        lost, z = nonlinear_lead(gains, features, levels, model.targets, quarter)
        return model.varies & (lost > LEAST_LOSS) & (z > CLEARLY)
    by_arm = gains.transpose(1, 0, 2), model.targets
    lost, z = map_stacked(lambda arm: nonlinear_lead(arm[0], features, levels, arm[1], quarter), by_arm)
    # Each arm's test has only a part of the rows, so one arm's word is enough.
    return model.varies & (lost.mean() > LEAST_LOSS) & (z.max() > CLEARLY)
