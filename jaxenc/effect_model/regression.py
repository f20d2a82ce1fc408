"""The four candidate regressions of one noisy effect: constant, dense, sparse and non-linear."""

from typing import NamedTuple

import numpy as np

from jaxenc.effect_model import terms
from jaxenc.effect_model.inputs import Inputs
from jaxenc.effect_model.shrinkage import pooled_levels, sparse_slopes, totals_by
from jaxenc.estimation.glm import ridge_slopes
from jaxenc.estimation.loops import summed_over_rows
from jaxenc.estimation.moments import Array, namespace, product

CANDIDATES = ("constant", "dense", "sparse", "non-linear")
STRAIGHT = 16
"""The non-linear learner keeps a slope for this many columns."""
NEGLIGIBLE = 3e-4
"""A term this small beside the whole fit is dropped, which spares predictions most of their work."""
RIDGE_UNIT = 100.0
"""Puts a column's precision where the GLM's grid of penalties expects it: that of 10,000 rows."""


class WeightedTargets(NamedTuple):
    """Each row's pseudo-outcome of an effect, stored as its precision and as precision × pseudo-outcome.

    In this form a row that says nothing, such as one who is not expected to respond, needs no division.
    """

    precision: Array  # [n], up to a common factor. A row of zero precision is absent
    moment: Array  # [n]
    cluster: Array | None = None  # [n] integers below n

    def where(self, keep: Array) -> "WeightedTargets":
        """The same targets with zero precision outside the rows that ``keep`` marks."""
        return self._replace(precision=self.precision * keep, moment=self.moment * keep)

    def standardised(self) -> "Standardised":
        """The same evidence in standard errors of the mean. They allow for clusters, and for no less noise
        than independent rows have."""
        xp = namespace(self.precision, self.moment)
        total = xp.maximum(self.precision.sum(), 1e-30)
        share, mean = self.precision / total, self.moment.sum() / total
        residual = self.moment / total - share * mean
        variance = (residual**2).sum()
        if self.cluster is not None:
            variance = xp.maximum(variance, (totals_by(self.cluster, residual, len(residual)) ** 2).sum())
        # An effect that is the same in every row leaves only rounding, which is no evidence.
        error = xp.maximum(xp.sqrt(variance), 1e-5 * xp.abs(mean) + 1e-9)
        return Standardised(share, residual / error, mean, error)


class Standardised(NamedTuple):
    """Centred targets, scaled to make ``residual @ column`` the z-score of a column of unit variance."""

    share: Array  # [n] each row's share of the precision
    residual: Array  # [n]
    mean: Array
    error: Array  # the mean's standard error


class DesignColumns(NamedTuple):
    """What a regression knows of its columns before it sees an outcome."""

    cuts: Array  # [d, CUTS] where each may step
    log_prior: Array  # [d] the log of the chance that it is the one that matters
    levels: int  # every code is below this


class Regression(NamedTuple):
    """The fitted candidates. All but the constant share the effects of the categories' levels."""

    intercepts: Array  # [4]
    slopes: Array  # [4, d]
    levels: Array  # [c, levels]
    nonlinear: Array  # [k] the places of the non-linear learner's columns
    cuts: Array  # [k, CUTS]
    form: Array  # its quadratic form in their basis

    def predict(self, inputs: Inputs) -> Array:
        """Each candidate's predictions, [4, n]."""
        xp = namespace(inputs.columns, self.slopes)
        quadratic = terms.quadratic(self.form, xp.asarray(inputs.columns)[self.nonlinear], self.cuts)
        pooled = xp.take_along_axis(self.levels, inputs.codes, axis=1).sum(axis=0)
        rest = xp.stack([xp.zeros_like(quadratic), pooled, pooled, pooled + quadratic])
        return self.intercepts[:, None] + product(self.slopes, inputs.columns) + rest


def covariances(columns: Array, share: Array) -> tuple[Array, Array, Array]:
    """The weighted covariances of [d, n] columns once each is scaled, with their means and their scales."""
    return _scaled(*summed_over_rows(_sums, columns, share))


def _sums(columns: Array, share: Array) -> tuple[Array, Array]:
    weighted = columns * namespace(columns).sqrt(share)[None, :]
    return product(weighted, weighted.T), product(columns, share)


def _scaled(products: Array, centre: Array) -> tuple[Array, Array, Array]:
    xp, gram = namespace(products), products - centre[:, None] * centre[None, :]
    scale = xp.sqrt(xp.maximum(xp.diagonal(gram), terms.LEAST_VARIANCE))
    return gram / (scale[:, None] * scale[None, :]), centre, scale


def regress(inputs: Inputs, design: DesignColumns, targets: WeightedTargets) -> Regression:
    """Fit every candidate to the targets. It takes NumPy arrays, or runs under ``jit`` and ``vmap``."""
    xp, log_prior = namespace(inputs.columns, targets.moment), design.log_prior
    share, residual, mean, error = targets.standardised()
    if xp is np and share.any():
        present = np.flatnonzero(share)
        inputs, share, residual = inputs.take(present), share[present], residual[present]
    gram, centre, scale = covariances(inputs.columns, share)
    scaled = (inputs.columns - centre[:, None]) / scale[:, None]

    # The levels are fitted to what the slopes leave, and then every candidate to what the levels leave.
    levels = [xp.zeros((0, design.levels), share.dtype)]
    if len(inputs.codes):
        left = residual - share * product(sparse_slopes(gram, product(scaled, residual), log_prior), scaled)
    for codes in inputs.codes:
        effect = pooled_levels(*(totals_by(codes, line, design.levels) for line in (share, left)))
        effect -= product(effect[codes], share)
        residual, left = residual - share * effect[codes], left - share * effect[codes]
        levels.append(effect[None, :])

    moment, size = product(scaled, residual), RIDGE_UNIT * xp.exp(0.5 * (log_prior - log_prior.min()))
    dense = size * ridge_slopes(gram * size[:, None] * size[None, :], moment * size).astype(gram.dtype)
    sparse = sparse_slopes(gram, moment, log_prior)

    curved = residual - share * product(sparse, scaled)
    order = terms.screen(scaled, curved, product(scaled, curved) + sparse, log_prior)
    nonlinear, straight = order[: terms.NONLINEAR], order[:STRAIGHT]
    columns, cuts = inputs.columns[nonlinear], xp.asarray(design.cuts)[nonlinear]
    chosen = terms.likely_terms(columns, cuts, share, (residual, curved), log_prior[nonlinear])

    def sums(lines: Array, columns: Array, share: Array, residual: Array) -> tuple[Array, Array, Array]:
        values = xp.concatenate([lines, chosen.values(columns, cuts)])
        return *_sums(values, share), product(values, residual)

    *products, moment = summed_over_rows(sums, inputs.columns[straight], columns, share, residual)
    priors = xp.concatenate([log_prior[straight] + float(np.log(terms.LINE)), chosen.log_prior])
    gram, centres, scales = _scaled(*products)
    found = sparse_slopes(gram, moment / scales, priors)
    found = xp.where(found**2 > NEGLIGIBLE**2 * (found**2).sum(), found, 0) / scales
    kept = product(found[: len(straight)], xp.eye(len(order), dtype=found.dtype)[straight])

    slopes = xp.stack([xp.zeros_like(dense), dense / scale, sparse / scale, kept])
    offsets = xp.concatenate([product(slopes[:-1], centre), product(found, centres)[None]])
    form = chosen.form(found[len(straight) :])
    return Regression(
        mean - error * offsets, error * slopes, error * xp.concatenate(levels), nonlinear, cuts, error * form
    )
