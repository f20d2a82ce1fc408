"""Ridge regression, linear or logistic, whose penalty adapts to the data.

The same lines run on NumPy arrays for one study, with nothing to compile, and on JAX arrays under ``jit``
and ``vmap`` for sweeps.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxenc.estimation.arms import floored, with_control, without_control
from jaxenc.estimation.linalg import eigh
from jaxenc.estimation.moments import Array, Sample, cluster_totals, namespace, product
from jaxenc.estimation.scores import Predictions

CLIP = 0.01
PENALTIES = np.geomspace(1e-2, 1e8, 31)
MOST_STEPS = 12
# Newton's method squares the error at each step, so the last step leaves far less than this.
TOLERANCE = 0.02


class GLM(NamedTuple):
    """A fitted model of a target that was rescaled from [low, low + span] to [0, 1]."""

    intercept: Array
    slopes: Array  # [d]
    low: Array
    span: Array
    logistic: Array  # whether the target took two values

    def predict(self, columns: Array) -> Array:
        """The target's expectation. It never leaves the range seen, so a constant target is exact."""
        xp = namespace(columns, self.slopes)
        linear = self.intercept + product(self.slopes, columns)
        return self.low + self.span * xp.where(self.logistic, _sigmoid(linear), xp.clip(linear, 0.0, 1.0))


class _Newton(NamedTuple):
    steps: Array
    moved: Array
    intercept: Array
    slopes: Array
    linear: Array


def _sigmoid(linear: Array) -> Array:
    return 0.5 + 0.5 * namespace(linear).tanh(0.5 * linear)


def indicator_steps(columns: Array) -> Array:
    """The distance between the values of each of the [d, n] columns that takes two, and 0 for the others."""
    low, high = columns.min(axis=1, keepdims=True), columns.max(axis=1, keepdims=True)
    return (high - low)[:, 0] * ((columns == low) | (columns == high)).all(axis=1)


def _has_few_pairs(columns: Array) -> bool:
    """Whether every product of two of the [d, n] columns would fit in a cache."""
    return len(columns) * columns.size <= 2**19


def _scatter(columns: Array, centre: Array, mass: Array) -> Array:
    """The weighted sums of products of the centred columns, [d, d]."""
    if sparse.issparse(columns):
        return ((columns * mass) @ columns.T).toarray() - mass.sum() * np.outer(centre, centre)
    if namespace(columns, mass) is jnp and _has_few_pairs(columns):
        # The folds share these products, which makes all their sums one matrix product.
        pairs = (columns[:, None, :] * columns[None, :, :]).reshape(-1, columns.shape[1])
        return product(pairs, mass).reshape(len(columns), -1) - mass.sum() * jnp.outer(centre, centre)
    scaled = (columns - centre[:, None]) * namespace(mass).sqrt(mass)[None, :]
    return product(scaled, scaled.T)


def ridge_slopes(
    gram: Array, moment: Array, total: Array = 1.0, rows: Array = 0.0, known: Array = True
) -> Array:
    """Ridge slopes, averaged over the penalties in proportion to each one's marginal likelihood.

    If the noise is ``known``, ``gram`` and ``moment`` are in units of its precision. If not, it is estimated
    from the ``total`` sum of squares of so many ``rows``. Averaging, unlike picking the best, is continuous
    in the data: float32 and float64 then agree.
    """
    xp = namespace(gram)
    spectrum, basis = eigh(gram)
    spectrum, rotated = xp.maximum(spectrum, 0.0)[None, :], product(moment, basis)[None, :]
    penalty = xp.asarray(PENALTIES, gram.dtype)[:, None]
    slopes = rotated / (spectrum + penalty)
    explained = (rotated * slopes).sum(axis=1)
    unexplained = xp.maximum(1 - explained / xp.maximum(total, 1e-30), 1e-6)
    fit = xp.where(known, explained, -xp.maximum(rows - 1, 0.0) * xp.log(unexplained))
    evidence = 0.5 * (fit - xp.log1p(spectrum / penalty).sum(axis=1))
    posterior = xp.exp(evidence - evidence.max())
    return product(basis, product(posterior / posterior.sum(), slopes))


def _iterate(step: Callable[[_Newton], _Newton], state: _Newton) -> _Newton:
    def unfinished(state: _Newton) -> Array:
        return (state.steps < MOST_STEPS) & (state.moved > TOLERANCE)

    if namespace(state.linear) is jnp:
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def fit_glm(columns: Array, target: Array, weights: Array, steps: Array, inflation: Array = 1.0) -> GLM:
    """Fit ``target`` on [d, n] ``columns``, dense or sparse: logistic if it takes two values, else linear.

    A row with weight zero is absent. Neither the target's units nor a column's affect the fit. An indicator
    is scaled by its entry in ``steps``, since standardising would let a rare level escape the penalty.
    ``inflation`` is the design effect: how many rows carry the information of one independent row.
    """
    xp = namespace(columns, target, weights)
    present = weights > 0
    low = xp.where(present, target, xp.inf).min()
    span = xp.where(present, target, -xp.inf).max() - low
    logistic = (~present | (target == low) | (target - low == span)).all()
    unit = xp.where(present, target - low, 0.0) / xp.where(span > 0, span, 1.0)
    share = weights / weights.sum()
    rows = 1 / (share @ share) / inflation
    variance = product(columns * columns, share) - product(columns, share) ** 2
    scale = xp.where(steps > 0, steps / 2, xp.sqrt(xp.where(variance > 1e-5, variance, 1.0)))
    total = rows * (share @ (unit - share @ unit) ** 2)

    def step(state: _Newton) -> _Newton:
        chance = _sigmoid(state.linear)
        curvature = xp.where(logistic, xp.maximum(chance * (1 - chance), 1e-5), 1.0)
        pull = rows * share * xp.where(logistic, curvature * state.linear + unit - chance, unit)
        mass = rows * share * curvature
        centre, level = product(columns, mass) / mass.sum(), pull.sum() / mass.sum()
        gram = _scatter(columns, centre, mass) / (scale[:, None] * scale[None, :])
        moment = product(columns, pull - level * mass) / scale
        slopes = ridge_slopes(gram, moment, total, rows, logistic) / scale
        intercept = level - product(slopes, centre)
        linear = intercept + product(slopes, columns)
        moved = xp.sqrt(mass @ (linear - state.linear) ** 2 / mass.sum())
        return _Newton(
            state.steps + 1, xp.where(logistic & (span > 0), moved, 0.0), intercept, slopes, linear
        )

    # Starting from chances of 1/4 and 3/4 keeps the curvature high, so that no step overshoots.
    zero = xp.zeros((), unit.dtype)
    fitted = _iterate(step, _Newton(0, zero + xp.inf, zero, xp.zeros_like(scale), 1.1 * (2 * unit - 1)))
    return GLM(fitted.intercept, fitted.slopes, low, span, logistic)


def design_effect(target: Array, sample: Sample) -> Array:
    """How much clustering inflates the variance of the target's mean.

    Ignoring it would let a model memorise a few large clusters and take that for evidence.
    """
    if sample.cluster is None:
        return 1.0
    xp, weights = namespace(target, *sample), sample.weights
    error = weights * (target - (weights * target).sum() / weights.sum())
    within = (error**2).sum()
    return xp.maximum(
        (cluster_totals(error[None, :], sample) ** 2).sum() / xp.where(within > 0, within, 1), 1.0
    )


def clip_bounds(encouraged: Array, weights: Array, clip: float = CLIP) -> tuple[Array, Array]:
    """The least and the greatest propensity. They widen where an arm is rare throughout the study."""
    xp = namespace(encouraged, weights)
    share = (weights * encouraged).sum() / weights.sum()
    return xp.minimum(clip, share / 10), 1 - xp.minimum(clip, (1 - share) / 10)


def clip_propensity(
    propensity: Array, encouraged: Array, weights: Array, clip: float = CLIP, possible: Array | None = None
) -> Array:
    """Propensities with every arm's kept from zero, except where the [arms, n] ``possible`` rules it out."""
    xp = namespace(propensity, encouraged, weights)
    if propensity.ndim == 1 and possible is None:
        return xp.clip(propensity, *clip_bounds(encouraged, weights, clip))
    share = (with_control(encouraged) * weights[None, :]).sum(axis=1, keepdims=True) / weights.sum()
    least = xp.minimum(clip, share / 10)
    least = least if possible is None else xp.where(possible, least, 1e-12)
    return without_control(floored(with_control(propensity), least))


def training_rows(outside: Array, wanted: Array) -> Array:
    """The ``wanted`` rows outside a fold. A tiny sample may have none, and then all that are there serve."""
    return outside & (wanted | ~(outside & wanted).any())


def cross_fit_glm(
    covariates: Array,
    encouraged: Array,
    treated: Array,
    outcome: Array,
    weights: Array,
    fold: Array,
    *,
    folds: int,
    propensity: Array | None = None,
    cluster: Array | None = None,
) -> Predictions:
    """Predict each row's nuisances from the other folds. Pure: runs under ``jit`` and ``vmap``.

    ``covariates`` is [n, d]. ``encouraged`` is the assignment as a policy. A row with weight zero trains
    nothing. ``propensity``, if known, is a number or one for each row. Either way it comes back clipped.
    """
    in_arm = with_control(jnp.asarray(encouraged, float))
    arms = len(in_arm)
    # Two arms need one model of the propensity. More get one each, and their chances are then normalised.
    assigned = in_arm[:0] if propensity is not None else in_arm[1:] if arms == 2 else in_arm
    targets = jnp.concatenate(
        [jnp.repeat(jnp.stack([treated, outcome]), arms, axis=0), assigned], dtype=float
    )
    wanted = jnp.concatenate([in_arm, in_arm, jnp.ones_like(assigned)]) > 0
    weights, fold, columns = jnp.asarray(weights, float), jnp.asarray(fold), jnp.asarray(covariates, float).T
    spread = columns.std(axis=1, keepdims=True)
    columns = (columns - columns.mean(axis=1, keepdims=True)) / jnp.where(spread > 0, spread, 1.0)
    steps = indicator_steps(columns)

    def predict(target: Array, known: Array, held_out: Array) -> Array:
        sample = Sample(weights * training_rows(~held_out & (weights > 0), known), cluster)
        fitted = fit_glm(columns, target, sample.weights, steps, design_effect(target, sample))
        return jnp.where(held_out, fitted.predict(columns), 0.0)

    def by_fold(model: tuple[Array, Array]) -> Array:
        masks = fold[None, :] == jnp.arange(folds)[:, None]
        at_once = folds if _has_few_pairs(columns) else None
        return reduce(jnp.add, jax.lax.map(partial(predict, *model), masks, batch_size=at_once))

    predicted = jax.lax.map(by_fold, (targets, wanted))
    takeup, expected, chances = jnp.split(predicted, [arms, 2 * arms])
    encouraged = without_control(in_arm)
    if propensity is None:
        propensity = chances[0] if arms == 2 else chances[1:] / chances.sum(axis=0, keepdims=True)
    chance = clip_propensity(jnp.broadcast_to(propensity, encouraged.shape), encouraged, weights)
    return Predictions(chance, takeup, expected)
