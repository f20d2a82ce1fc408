"""The effect model: responsiveness, efficacy and gain as blends of candidates, weighed on held-out rows.

It has one member for each quarter of the rows, fitted without that quarter. The members' held-out
predictions weigh the candidates, and the members' mean is the model's prediction. The kernels are pure: they
take NumPy arrays on the host, and run under ``jit`` and ``vmap`` in sweeps.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from jaxenc.effect_model.blend import blend
from jaxenc.effect_model.inputs import Inputs
from jaxenc.effect_model.patterns import Patterns, fit_patterns, pooled_averages
from jaxenc.effect_model.readings import Observed, Residuals
from jaxenc.effect_model.regression import DesignColumns, Regression, WeightedTargets, regress
from jaxenc.effect_model.terms import CUTS
from jaxenc.estimation.arms import any_arm, for_each_arm
from jaxenc.estimation.folds import QUARTERS
from jaxenc.estimation.loops import joined_over_rows, map_stacked
from jaxenc.estimation.moments import Array, combined, namespace, product

PRIOR = np.array([0.1, 0.3, 0.3, 0.3])
"""The prior weights of the constant, dense, sparse and non-linear candidates of one regression."""
ROUTES = ("direct", "product", "product, with take-up as chosen")
GAIN_PRIOR = np.array([[0.1, 0.07, 0.07, 0.1], [0.12, 0.05, 0.05, 0.05], [0.01, 0.12, 0.12, 0.14]])
"""The same for each route to the gain: a regression of it, or responsiveness times one of efficacy."""
FAVOURED = 0.08
"""The prior chance that the gain follows predicted responsiveness, and that it follows the baseline."""
LEAST_SPREAD = 0.5
"""The gain is taken as the same for everyone if its predictions vary by less than this many standard errors
of the average effect. Where it is the same, they seldom vary by a third of one."""
_NORMAL_DECILES = np.tile(ndtri(np.arange(1, CUTS + 1) / (CUTS + 1)), (2, 1)).astype(np.float32)


class Predicted(NamedTuple):
    """Effects for each row. Efficacy and gain are in the outcome's units, net of the cost of treatment.

    With several arms, responsiveness and gain have an axis for them. Efficacy is the same in all.
    """

    responsiveness: Array
    efficacy: Array
    gain: Array
    as_chosen: Array  # efficacy about its mean, if choosing the treatment is as good as random


class Auxiliary(NamedTuple):
    """One member's models of responsiveness and the baseline, which the data show far more sharply than the
    gain. Their standardised predictions are two more columns for the models of the gain."""

    regressions: Regression  # stacked over the patterns of responsiveness, and then the baseline
    patterns: Patterns
    weights: Array  # [2, 4] of the candidates
    bounds: Array  # [2] the least and the most responsiveness; with several arms, [2, arms − 1, 1]
    centre: Array  # [2]
    spread: Array  # [2]

    def blended(self, candidates: Array) -> tuple[Array, Array]:
        """Responsiveness, and its [2, n] mean over the arms and the baseline, from the candidates'."""
        xp, by_arm = namespace(candidates), self.patterns.by_arm(candidates[:-1])
        responsiveness = (for_each_arm(self.weights[0][:, None], by_arm) * by_arm).sum(axis=0)
        responsiveness = xp.clip(responsiveness, *self.bounds)
        baseline = (self.weights[1][:, None] * candidates[-1]).sum(axis=0)
        return responsiveness, xp.stack([xp.atleast_2d(responsiveness).mean(axis=0), baseline])

    def extend(self, inputs: Inputs, blended: Array) -> Inputs:
        """The inputs with the two columns added."""
        xp = namespace(blended)
        columns = xp.clip((blended - self.centre[:, None]) / self.spread[:, None], -4, 4)
        return inputs._replace(columns=xp.concatenate([inputs.columns, columns]))


def _candidates(regressions: Regression, inputs: Inputs) -> Array:
    def predict(*some: Array) -> Array:
        return map_stacked(lambda regression: regression.predict(Inputs(*some)), regressions)

    return joined_over_rows(predict, *inputs)


def _about_constant(candidates: Array) -> Array:
    return candidates - candidates[:1]


def _efficacies(candidates: Array) -> Array:
    """Of the routes' predictions, the [8, n] that are of efficacy."""
    return candidates[-2:].reshape(GAIN_PRIOR[1:].size, -1)


def _as_gains(candidates: Array, patterns: Patterns, responsiveness: Array) -> Array:
    """The routes' predictions as [12, n] or [12, arms − 1, n] gains."""
    direct = patterns.by_arm(candidates[:-2])
    products = for_each_arm(_efficacies(candidates), direct) * responsiveness[None]
    return namespace(candidates).concatenate([direct, products])


def held_out(by_member: Array, quarter: Array) -> Array:
    """Each row's entry from the member that did not see it: [members, ..., n] to [..., n]."""
    own = quarter[None, :] == np.arange(QUARTERS)[:, None]
    return (by_member * own.reshape(QUARTERS, *[1] * (by_member.ndim - 2), -1)).sum(axis=0)


class Ensemble(NamedTuple):
    """A fitted model. The first five fields are stacked over the members."""

    auxiliaries: Auxiliary
    routes: Regression  # then stacked over the ROUTES, of which the first has one for each of its patterns
    patterns: Patterns
    efficacy_shifts: Array  # what brings mean efficacy to that of the member's rows
    gain_shifts: Array  # and each arm's mean gain
    gain_weights: Array  # [12]
    efficacy_weights: Array  # [8]
    as_chosen_weights: Array  # [4]
    unit: Array  # of the outcome
    cost: Array  # of treatment, in that unit
    varies: Array  # whether the data show that the gain differs between people
    targets: WeightedTargets  # pseudo-outcomes of each arm's gain, in the rows that it was fitted to

    def by_member(self, inputs: Inputs) -> Predicted:
        """Each member's predictions, stacked."""

        def member(fitted: tuple[Any, ...]) -> Predicted:
            auxiliary, routes, patterns, efficacy_shift, gain_shift = fitted
            responsiveness, blended = auxiliary.blended(_candidates(auxiliary.regressions, inputs))
            candidates = _candidates(routes, auxiliary.extend(inputs, blended))
            efficacy = efficacy_shift + product(self.efficacy_weights, _efficacies(candidates))
            gain = gain_shift + combined(self.gain_weights, _as_gains(candidates, patterns, responsiveness))
            efficacy, gain = efficacy - self.cost, gain - self.varies * self.cost * responsiveness
            as_chosen = product(self.as_chosen_weights, _about_constant(candidates[-1]))
            return Predicted(responsiveness, *(self.unit * line for line in (efficacy, gain, as_chosen)))

        return map_stacked(member, self[:5])


def _stack(xp: Any, *trees: Any) -> Any:
    return jax.tree.map(lambda *arrays: xp.stack(arrays), *trees)


class _Fitting(NamedTuple):
    """What a member's regressions share."""

    inputs: Inputs
    design: DesignColumns
    doses: bool

    def effect_and(
        self, residuals: Residuals, response: Array, keep: Array, *others: WeightedTargets
    ) -> tuple[Patterns, Regression]:
        """Regressions of encouragement's effect on a ``response`` and then of ``others``, stacked."""
        xp, fit = namespace(response, keep), partial(regress, self.inputs, self.design)
        if residuals.encouragement.ndim == 1:
            others = residuals.targets(response, residuals.encouragement), *others
        rest = map_stacked(lambda one: fit(one.where(keep)), _stack(xp, *others))
        if residuals.encouragement.ndim == 1:
            return Patterns(), rest
        patterns, own = fit_patterns(self.inputs, fit, residuals, response, keep, self.doses)
        return patterns, jax.tree.map(lambda *arrays: xp.concatenate(arrays), own, rest)


def _blend_effects(unseen: Array, residuals: Residuals, response: Array, prior: np.ndarray) -> Array:
    """Weights for held-out predictions of an effect. Several arms' are judged by the response they imply."""
    exposure = residuals.encouragement
    if exposure.ndim == 1:
        return blend(unseen, residuals.targets(response, exposure), prior)
    average = residuals.average_effect(response)
    implied = (unseen * exposure[None]).sum(axis=1) - average[None, :]
    # Their noise is judged as the arms' common effect would see it: what a cluster shares may well cancel.
    common = residuals.targets(response - average, any_arm(exposure))
    inflation = common.standardised().error / common._replace(cluster=None).standardised().error
    targets = residuals.targets(response - average, namespace(response).ones_like(response))
    return blend(implied, targets._replace(cluster=None), prior, inflation)


def _by_arm(residuals: Residuals, response: Array, effects: Array) -> WeightedTargets:
    """Targets for each encouragement's effect, less the others' ``effects``. Several are stacked."""
    exposure = residuals.encouragement
    if exposure.ndim == 1:
        return residuals.targets(response, exposure)
    left = response - any_arm(exposure * effects)
    return map_stacked(lambda own: residuals.targets(left + own[0] * own[1], own[0]), (exposure, effects))


def _fit_auxiliaries(
    fitting: _Fitting, residuals: Residuals, quarter: Array, training: Array
) -> tuple[Auxiliary, tuple[Array, Array]]:
    """Each member's models of responsiveness and the baseline, and their ``blended`` predictions."""
    xp, weights, everyone = namespace(fitting.inputs.columns), residuals.everyone, residuals.of_everyone
    baseline = residuals.baseline()

    def member(keep: Array) -> tuple[Regression, Patterns, Array, Array]:
        patterns, fitted = fitting.effect_and(everyone, residuals.takeup, keep, baseline)
        candidates = _candidates(fitted, fitting.inputs)
        return fitted, patterns, candidates, patterns.by_arm(candidates[:-1])

    regressions, patterns, candidates, by_arm = map_stacked(member, training, heavy=True)
    unseen = held_out(by_arm, quarter)
    own = _blend_effects(unseen, everyone, residuals.takeup, PRIOR)
    blends = xp.stack([own, blend(held_out(candidates[:, -1], quarter), baseline, PRIOR)])
    moved = combined(own, unseen)
    targets = _by_arm(everyone, residuals.takeup, moved)
    if moved.ndim == 1:
        bounds = _responsiveness_bounds(moved, targets)
    else:
        bounds = map_stacked(lambda arm: _responsiveness_bounds(*arm), (moved, targets)).T[:, :, None]

    def summarise(fitted: tuple[Regression, Patterns, Array]) -> tuple[Auxiliary, tuple[Array, Array]]:
        auxiliary = Auxiliary(*fitted[:2], blends, bounds, None, None)
        (responsiveness, blended), share = auxiliary.blended(fitted[2]), weights / weights.sum()
        centre = product(blended, share)
        # The floor keeps a prediction that is constant but for rounding from being blown up into a column.
        spread = xp.sqrt(product((blended - centre[:, None]) ** 2, share)) + 1e-3
        return auxiliary._replace(centre=centre, spread=spread), (responsiveness, blended)

    return map_stacked(summarise, (regressions, patterns, candidates))


def _responsiveness_bounds(unseen: Array, targets: WeightedTargets) -> Array:
    """Stop a regression overshooting zero, unless held-out rows confirm that some people are put off."""
    xp = namespace(unseen)
    direction = xp.where(targets.moment.sum() >= 0, 1, -1)
    contrary = targets.where(direction * unseen < 0)
    found = contrary.standardised()
    confirmed = (-direction * found.mean > 2.33 * found.error) & ((contrary.precision > 0).sum() >= 30)
    ends = xp.stack([xp.minimum(direction, 0), xp.maximum(direction, 0)])
    return xp.where(confirmed, np.array([-1, 1]), ends).astype(unseen.dtype)


def fit_effects(
    inputs: Inputs,
    cuts: Array,
    levels: int,
    observed: Observed,
    quarter: Array,
    cost: float = 0.0,
    doses: bool = False,
) -> Ensemble:
    """Fit the model. ``quarter`` deals the rows, by cluster, into four, and a row of weight zero is absent.

    ``cuts`` are those of the inputs' ``Scaling``, and every code is below ``levels``. ``cost`` is that of
    treatment, signed as the outcome is. ``doses`` says that several encouragements are in rising order.
    """
    xp, count = namespace(inputs.columns, observed.outcome), len(inputs.columns)
    raw = Residuals.of(observed)
    others = (quarter[None, :] != np.arange(QUARTERS)[:, None]) & (raw.everyone > 0)[None, :]
    # With too few clusters to leave any out, a member sees them all.
    training = others | ~others.any(axis=1, keepdims=True)
    design = DesignColumns(cuts, xp.full(count, -np.log(count), "float32"), levels)
    auxiliaries, (moved, blended) = _fit_auxiliaries(_Fitting(inputs, design, doses), raw, quarter, training)

    baseline = (blended[:, 1] - auxiliaries.centre[:, 1:]) / auxiliaries.spread[:, 1:]
    residuals = raw.precision_weighted(held_out(baseline, quarter))
    ordinary = (1 - 2 * FAVOURED) / count
    chances = xp.asarray([ordinary] * count + [max(FAVOURED, ordinary)] * 2, "float32")
    design = DesignColumns(xp.concatenate([cuts, _NORMAL_DECILES]), xp.log(chances), levels)

    def member(own: tuple[Auxiliary, Array, Array, Array]) -> tuple[Regression, Patterns, Array, Array]:
        auxiliary, responsiveness, predicted, keep = own
        extended = auxiliary.extend(inputs, predicted)
        patterns, routes = _Fitting(extended, design, doses).effect_and(
            residuals,
            residuals.outcome,
            keep,
            residuals.targets(residuals.outcome, any_arm(residuals.encouragement * responsiveness)),
            residuals.efficacy_by_choice(responsiveness, keep),
        )
        candidates = _candidates(routes, extended)
        return routes, patterns, candidates[-2:], _as_gains(candidates, patterns, responsiveness)

    routes, patterns, candidates, gains = map_stacked(
        member, (auxiliaries, moved, blended, training), heavy=True
    )
    unseen = held_out(gains, quarter)
    overall = residuals.targets(residuals.outcome, any_arm(residuals.encouragement)).standardised()
    weights = _blend_effects(unseen, residuals, residuals.outcome, GAIN_PRIOR.ravel())
    cost = xp.asarray(cost / raw.unit, gains.dtype)
    predicted = xp.atleast_2d((map_stacked(partial(combined, weights), gains) - cost * moved).mean(axis=0))
    spread = xp.sqrt(
        product((predicted - product(predicted, overall.share)[:, None]) ** 2, overall.share).mean()
    )
    varies = spread > LEAST_SPREAD * overall.error
    weights = xp.where(varies, weights, np.arange(len(weights)) == 0)

    efficacy_weights = _blend_effects(
        unseen[len(PRIOR) :], residuals, residuals.outcome, GAIN_PRIOR[1:].ravel()
    )

    def shift(own: tuple[Array, Array, Array, Array]) -> tuple[Array, Array]:
        """The intercepts that restore a member's mean efficacy and gain, which winsorising and precision
        weights both move. Mean gain decides a policy that has no budget."""
        candidates, gains, responsiveness, keep = own
        efficacy = product(efficacy_weights, _efficacies(candidates))
        induced = any_arm(raw.encouragement * responsiveness)
        gain = combined(weights, gains) - varies * cost * responsiveness
        left = raw.outcome - cost * raw.takeup - any_arm(raw.encouragement * gain)
        return (
            raw.slope(raw.outcome - induced * efficacy, induced, keep),
            raw.slope(left, raw.encouragement, keep)
            if gain.ndim == 1
            else pooled_averages(*raw.normal_equations(left, keep), doses)[:, None],
        )

    efficacy_shifts, gain_shifts = map_stacked(shift, (candidates, gains, moved, training))
    chosen = residuals.efficacy_by_choice(held_out(moved, quarter), True)
    as_chosen = _about_constant(held_out(candidates[:, -1], quarter))
    as_chosen_weights = blend(as_chosen + chosen.standardised().mean, chosen, PRIOR)
    net_gain = combined(weights, unseen) - cost * held_out(moved, quarter)
    net = _by_arm(residuals, residuals.outcome - cost * residuals.takeup, net_gain)
    members = auxiliaries, routes, patterns, efficacy_shifts, gain_shifts
    return Ensemble(*members, weights, efficacy_weights, as_chosen_weights, raw.unit, cost, varies, net)
