"""The effect model: responsiveness, efficacy and gain as blends of candidates, weighed on held-out rows.

It has one member for each quarter of the rows, fitted without that quarter. The members' held-out
predictions weigh the candidates, and the members' mean is the model's prediction. The kernels are pure: they
take NumPy arrays on the host, and run under ``jit`` and ``vmap`` in sweeps.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from jaxenc.effect_model.blend import blend
from jaxenc.effect_model.inputs import Inputs
from jaxenc.effect_model.readings import Observed, Residuals
from jaxenc.effect_model.regression import Columns, Readings, Regression, regress
from jaxenc.effect_model.terms import CUTS
from jaxenc.estimation.folds import QUARTERS
from jaxenc.estimation.loops import map_stacked
from jaxenc.estimation.moments import Array, namespace, product

PRIOR = np.array([0.1, 0.3, 0.3, 0.3])
"""The prior weights of the constant, dense, sparse and non-linear candidates of one regression."""
ROUTES = ("direct", "product", "product, with take-up as chosen")
GAIN_PRIOR = np.array([[0.1, 0.07, 0.07, 0.1], [0.12, 0.05, 0.05, 0.05], [0.01, 0.12, 0.12, 0.14]])
"""The same for each route to the gain: a regression of it, or responsiveness times one of efficacy."""
FAVOURED = 0.08
"""The prior chance that the gain follows predicted responsiveness, and that it follows the baseline."""
FAINTEST = 0.5
"""The gain is taken as the same for everyone if its predictions vary by less than this many standard errors
of the average effect. Where it is the same, they seldom vary by a third of one."""
_NORMAL_DECILES = np.tile(ndtri(np.arange(1, CUTS + 1) / (CUTS + 1)), (2, 1)).astype(np.float32)


class Predicted(NamedTuple):
    """Effects for each row. Efficacy and gain are in the outcome's units, net of the cost of treatment."""

    responsiveness: Array
    efficacy: Array
    gain: Array
    as_chosen: Array  # efficacy about its mean, if choosing the treatment is as good as random


class Profile(NamedTuple):
    """One member's models of responsiveness and the baseline, which the data show far more sharply than the
    gain. Their standardised predictions are two more columns for the models of the gain."""

    regressions: Regression  # stacked over the two
    weights: Array  # [2, 4] of the candidates
    bounds: Array  # [2] the least and the most responsiveness
    centre: Array  # [2]
    spread: Array  # [2]

    def blended(self, candidates: Array) -> Array:
        """Responsiveness and the baseline, [2, n], from the candidates' [2, 4, n] predictions."""
        xp = namespace(candidates)
        responsiveness, baseline = (self.weights[:, :, None] * candidates).sum(axis=1)
        return xp.stack([xp.clip(responsiveness, *self.bounds), baseline])

    def extend(self, inputs: Inputs, blended: Array) -> Inputs:
        """The inputs with the two columns added."""
        xp = namespace(blended)
        columns = xp.clip((blended - self.centre[:, None]) / self.spread[:, None], -4, 4)
        return inputs._replace(columns=xp.concatenate([inputs.columns, columns]))


def _candidates(regressions: Regression, inputs: Inputs) -> Array:
    return map_stacked(lambda regression: regression.predict(inputs), regressions)


def _about_constant(candidates: Array) -> Array:
    return candidates - candidates[:1]


def _efficacies(candidates: Array) -> Array:
    """Of the routes' [3, 4, n] predictions, the [8, n] that are of efficacy."""
    return candidates[1:].reshape(GAIN_PRIOR[1:].size, -1)


def _as_gains(candidates: Array, responsiveness: Array) -> Array:
    """The routes' [3, 4, n] predictions as [12, n] gains."""
    xp = namespace(candidates)
    gains = xp.concatenate([candidates[:1], candidates[1:] * responsiveness[None, None, :]])
    return gains.reshape(GAIN_PRIOR.size, -1)


def held_out(by_member: Array, quarter: Array) -> Array:
    """Each row's entry from the member that did not see it: [members, ..., n] to [..., n]."""
    own = quarter[None, :] == np.arange(QUARTERS)[:, None]
    return (by_member * own.reshape(QUARTERS, *[1] * (by_member.ndim - 2), -1)).sum(axis=0)


class Ensemble(NamedTuple):
    """A fitted model. The first three fields are stacked over the members."""

    profiles: Profile
    routes: Regression  # then stacked over the ROUTES
    shifts: Array  # [members, 2] what brings mean efficacy and gain to those of the member's rows
    gain_weights: Array  # [12]
    efficacy_weights: Array  # [8]
    as_chosen_weights: Array  # [4]
    unit: Array  # of the outcome
    cost: Array  # of treatment, in that unit
    varies: Array  # whether the data show that the gain differs between people
    readings: Readings  # of the gain, in the rows that it was fitted to

    def by_member(self, inputs: Inputs) -> Predicted:
        """Each member's predictions, [members, n]."""

        def member(fitted: tuple[Profile, Regression, Array]) -> Predicted:
            profile, routes, shift = fitted
            blended = profile.blended(_candidates(profile.regressions, inputs))
            candidates = _candidates(routes, profile.extend(inputs, blended))
            efficacy = shift[0] + product(self.efficacy_weights, _efficacies(candidates))
            gain = shift[1] + product(self.gain_weights, _as_gains(candidates, blended[0]))
            efficacy, gain = efficacy - self.cost, gain - self.varies * self.cost * blended[0]
            as_chosen = product(self.as_chosen_weights, _about_constant(candidates[-1]))
            return Predicted(blended[0], *(self.unit * line for line in (efficacy, gain, as_chosen)))

        return map_stacked(member, (self.profiles, self.routes, self.shifts))


def _stack(xp: Any, *trees: Any) -> Any:
    return jax.tree.map(lambda *arrays: xp.stack(arrays), *trees)


def _fit_profiles(
    inputs: Inputs, known: Columns, residuals: Residuals, quarter: Array, training: Array
) -> tuple[Profile, Array]:
    """Each member's profile, and its [members, 2, n] predictions."""
    xp, weights = namespace(inputs.columns), residuals.sample.weights
    targets = residuals.readings(residuals.takeup, residuals.encouragement), residuals.baseline()

    def member(keep: Array) -> tuple[Regression, Array]:
        fitted = map_stacked(lambda one: regress(inputs, known, one.where(keep)), _stack(xp, *targets))
        return fitted, _candidates(fitted, inputs)

    regressions, candidates = map_stacked(member, training)
    unseen = held_out(candidates, quarter)
    blends = map_stacked(lambda pair: blend(pair[0], pair[1], PRIOR), (unseen, _stack(xp, *targets)))
    bounds = _responsiveness_bounds(product(blends[0], unseen[0]), targets[0])

    def summarise(fitted: tuple[Regression, Array]) -> tuple[Profile, Array]:
        profile = Profile(fitted[0], blends, bounds, None, None)
        blended, share = profile.blended(fitted[1]), weights / weights.sum()
        centre = product(blended, share)
        # The floor keeps a prediction that is constant but for rounding from being blown up into a column.
        spread = xp.sqrt(product((blended - centre[:, None]) ** 2, share)) + 1e-3
        return profile._replace(centre=centre, spread=spread), blended

    return map_stacked(summarise, (regressions, candidates))


def _responsiveness_bounds(unseen: Array, readings: Readings) -> Array:
    """Stop a regression overshooting zero, unless held-out rows confirm that some people are put off."""
    xp = namespace(unseen)
    direction = xp.where(readings.moment.sum() >= 0, 1, -1)
    contrary = readings.where(direction * unseen < 0)
    found = contrary.standardised()
    confirmed = (-direction * found.mean > 2.33 * found.error) & ((contrary.precision > 0).sum() >= 30)
    ends = xp.stack([xp.minimum(direction, 0), xp.maximum(direction, 0)])
    return xp.where(confirmed, np.array([-1, 1]), ends).astype(unseen.dtype)


def fit_effects(
    inputs: Inputs, cuts: Array, levels: int, observed: Observed, quarter: Array, cost: float = 0.0
) -> Ensemble:
    """Fit the model. ``quarter`` deals the rows, by cluster, into four, and a row of weight zero is absent.

    ``cuts`` are those of the inputs' ``Scaling``, and every code is below ``levels``. ``cost`` is that of
    treatment, signed as the outcome is.
    """
    xp, count = namespace(inputs.columns, observed.outcome), len(inputs.columns)
    raw = Residuals.of(observed)
    others = (quarter[None, :] != np.arange(QUARTERS)[:, None]) & (raw.sample.weights > 0)[None, :]
    # With too few clusters to leave any out, a member sees them all.
    training = others | ~others.any(axis=1, keepdims=True)
    known = Columns(cuts, xp.full(count, -np.log(count), "float32"), levels)
    profiles, blended = _fit_profiles(inputs, known, raw, quarter, training)

    baseline = (blended[:, 1] - profiles.centre[:, 1:]) / profiles.spread[:, 1:]
    residuals = raw.steadied(held_out(baseline, quarter))
    direct = residuals.readings(residuals.outcome, residuals.encouragement)
    ordinary = (1 - 2 * FAVOURED) / count
    chances = xp.asarray([ordinary] * count + [max(FAVOURED, ordinary)] * 2, "float32")
    known = Columns(xp.concatenate([cuts, _NORMAL_DECILES]), xp.log(chances), levels)

    def member(own: tuple[Profile, Array, Array]) -> tuple[Regression, Array, Array]:
        profile, predicted, keep = own
        extended, responsiveness = profile.extend(inputs, predicted), predicted[0]
        by_route = _stack(
            xp,
            direct,
            residuals.readings(residuals.outcome, residuals.encouragement * responsiveness),
            residuals.efficacy_by_choice(responsiveness, keep),
        )
        routes = map_stacked(lambda one: regress(extended, known, one.where(keep)), by_route)
        candidates = _candidates(routes, extended)
        return routes, candidates, _as_gains(candidates, responsiveness)

    routes, candidates, gains = map_stacked(member, (profiles, blended, training))
    unseen, share = held_out(gains, quarter), direct.standardised().share
    weights = blend(unseen, direct, GAIN_PRIOR.ravel())
    cost = xp.asarray(cost / raw.unit, gains.dtype)
    predicted = (product(weights, gains) - cost * blended[:, 0]).mean(axis=0)
    spread = xp.sqrt(product((predicted - product(predicted, share)) ** 2, share))
    varies = spread > FAINTEST * direct.standardised().error
    weights = xp.where(varies, weights, np.arange(len(weights)) == 0)

    efficacy_weights = blend(unseen[len(PRIOR) :], direct, GAIN_PRIOR[1:].ravel())

    def shift(own: tuple[Array, Array, Array]) -> Array:
        """Pulling in wild outcomes and weighting by precision both move the means. That of the gain decides a
        policy that has no budget."""
        candidates, responsiveness, keep = own
        efficacy, prompted = (
            product(efficacy_weights, _efficacies(candidates)),
            raw.encouragement * responsiveness,
        )
        gain = product(weights, _as_gains(candidates, responsiveness)) - varies * cost * responsiveness
        return xp.stack(
            [
                raw.slope(raw.outcome - prompted * efficacy, prompted, keep),
                raw.slope(
                    raw.outcome - cost * raw.takeup - raw.encouragement * gain, raw.encouragement, keep
                ),
            ]
        )

    shifts = map_stacked(shift, (candidates, blended[:, 0], training))
    chosen = residuals.efficacy_by_choice(held_out(blended[:, 0], quarter), True)
    as_chosen = _about_constant(held_out(candidates[:, -1], quarter))
    as_chosen_weights = blend(as_chosen + chosen.standardised().mean, chosen, PRIOR)
    net = residuals.readings(residuals.outcome - cost * residuals.takeup, residuals.encouragement)
    return Ensemble(
        profiles, routes, shifts, weights, efficacy_weights, as_chosen_weights, raw.unit, cost, varies, net
    )
