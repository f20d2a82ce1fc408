"""The non-linear learner's terms: steps, intervals, squares, hinges and products of two columns.

Each of a few columns gives some factors: its value, and whether it is above or below each decile. Every term
is a product of two factors, so one matrix product measures them all, and a fit is a quadratic form.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from jaxenc.estimation.loops import summed_over_rows
from jaxenc.estimation.moments import Array, namespace, product

NONLINEAR = 6
"""The columns that may enter other than in a straight line."""
CUTS = 9
LEAST_VARIANCE = 0.03
"""Terms are scaled as if they varied this much. Else one that few rows have could take a huge coefficient."""
LINE, STEP = 0.5, 0.25 / CUTS
WITHIN = np.array([0.1, 0.01, 0.01])
BETWEEN = np.array([0.1, 0.005, 0.003])
"""A term's prior chance, as a multiple of its column's. The products are within one column or between two,
and have no step among their factors, one, or two."""


def basis(columns: Array, cuts: Array) -> Array:
    """The constant, the [k, n] columns and their steps at [k, CUTS] cuts: [1 + k·(1 + CUTS), n]."""
    xp = namespace(columns, cuts)
    steps = (columns[:, None, :] > cuts[:, :, None]).reshape(-1, columns.shape[1])
    return xp.concatenate([xp.ones_like(columns[:1]), columns, steps], dtype=columns.dtype)


def quadratic(form: Array, columns: Array, cuts: Array) -> Array:
    """bᵀ·``form``·b at each row's ``basis`` b. The host works out only the steps that it uses, each once."""
    if namespace(form, columns, cuts) is not np:
        base = basis(columns, cuts)
        return (product(form, base) * base).sum(axis=0)
    lines = 1 + len(columns)
    used = np.flatnonzero((form.any(axis=0) | form.any(axis=1))[lines:])
    steps, kept = _Steps.of(cuts, used), np.concatenate([np.arange(lines), lines + used])
    base, copies = steps.basis(columns), steps.copies(lines)
    return np.einsum("ij,ij->j", (copies.T @ form[kept][:, kept] @ copies) @ base, base)


class _Steps(NamedTuple):
    """Some steps, with those that repeat taken once. A column of few values has the same cut many times."""

    column: np.ndarray
    cut: np.ndarray
    places: np.ndarray  # of the steps that were asked for, among these

    @classmethod
    def of(cls, cuts: np.ndarray, wanted: np.ndarray) -> "_Steps":
        column, cut, new = wanted // CUTS, cuts.ravel()[wanted], np.ones(len(wanted), bool)
        new[1:] = (column[1:] != column[:-1]) | (cut[1:] != cut[:-1])
        return cls(column[new], cut[new], np.cumsum(new) - 1)

    def basis(self, columns: np.ndarray) -> np.ndarray:
        steps = columns[self.column] > self.cut[:, None]
        return np.concatenate([np.ones_like(columns[:1]), columns, steps], dtype=columns.dtype)

    def copies(self, lines: int) -> np.ndarray:
        """The matrix that turns this basis into the one that was asked for."""
        places = np.concatenate([np.arange(lines), lines + self.places])
        return np.eye(lines + len(self.cut), dtype=np.float32)[places]


class _Catalogue(NamedTuple):
    """Every product of the factors of k columns. Factors are the basis, and then one less each step."""

    factors: np.ndarray  # [f, basis] each as a combination of the basis
    squares: np.ndarray  # [f, basis + k] its square, in the basis followed by the columns' squares
    products: np.ndarray  # [2, pairs of columns, products] the two factors of each
    log_prior: np.ndarray  # [pairs of columns, products]


@cache
def _catalogue(count: int) -> _Catalogue:
    size = 1 + count * (1 + CUTS)
    unit = np.eye(size + count, dtype=np.float32)
    below = unit[0] - unit[1 + count : size]
    factors = np.concatenate([unit[:size], below])[:, :size]
    squares = np.concatenate([unit[:1], unit[size:], unit[1 + count : size], below])
    steps = 1 + count + np.arange(count * CUTS).reshape(count, CUTS)
    own = np.column_stack([1 + np.arange(count), steps, steps + count * CUTS])
    columns, places = np.triu_indices(count), np.divmod(np.arange(own.shape[1] ** 2), own.shape[1])
    products = np.stack([own[column][:, place] for column, place in zip(columns, places, strict=True)])
    same, stepped = (columns[0] == columns[1])[:, None], (places[0] > 0) * 1 + (places[1] > 0)
    # Within a column the order of the factors is moot, and two steps that face the same way make only a step.
    repeated = (places[0] > places[1]) | ((stepped == 2) & ((places[0] > CUTS) == (places[1] > CUTS)))
    log_prior = np.where(same, np.where(repeated, -1e4, np.log(WITHIN[stepped])), np.log(BETWEEN[stepped]))
    return _Catalogue(factors, squares, products, log_prior.astype(np.float32))


def screen(scaled: Array, residual: Array, linear: Array, log_prior: Array) -> Array:
    """The places of the columns, in order of the evidence that they matter in a line, a square or a product.

    ``scaled`` is [d, n], centred and of unit size. ``residual`` is what a linear fit leaves, in units that
    make its product with such a column a z-score. ``linear`` is the z-score of each column's slope.
    """
    xp = namespace(scaled)
    clipped = xp.clip(scaled, -2, 2)
    curved = product(clipped * residual[None, :], clipped.T) ** 2
    chances = log_prior[:, None] + xp.where(np.eye(len(scaled), dtype=bool), -1, log_prior[None, :])
    evidence = xp.maximum((0.5 * curved + chances).max(axis=1), 0.5 * linear**2 + log_prior)
    return xp.argsort(-evidence, stable=True)


class Terms(NamedTuple):
    """The terms that are worth fitting: the steps, and then some products."""

    pairs: tuple[Array, Array]  # the places of the products' two factors
    log_prior: Array  # [p]
    left: Array  # [p, basis] the two factors of each, as combinations of the basis
    right: Array

    def values(self, columns: Array, cuts: Array) -> Array:
        """The terms at [k, n] columns: [p, n]."""
        xp, base = namespace(columns, cuts), basis(columns, cuts)
        steps = base[1 + len(columns) :]
        factors = xp.concatenate([base, 1 - steps])
        return xp.concatenate([steps, factors[self.pairs[0]] * factors[self.pairs[1]]])

    def form(self, coefficients: Array) -> Array:
        """The matrix B for which the fit with these coefficients is bᵀ·B·b at the basis b."""
        return product(self.left.T * coefficients[None, :], self.right)


def likely_terms(columns: Array, cuts: Array, share: Array, residuals: Array, log_prior: Array) -> Terms:
    """Every step of the [k, n] columns, and for each pair of them the product that best fits each residual.

    A residual about the mean finds a product that is the whole story. One about a linear fit finds a product
    that hides behind a slope. ``share`` is each row's share of the precision, and ``log_prior`` is for each
    column. A product keeps the prior chance that it has among all, so having been picked earns it nothing.
    """
    xp, count = namespace(columns), len(columns)
    catalogue = _catalogue(count)

    def cross_products(columns: Array, share: Array, *residuals: Array) -> tuple[Array, list[Array]]:
        base = basis(columns, cuts)
        weighted = xp.concatenate([base, columns**2]) * xp.sqrt(share)[None, :]
        return product(weighted, weighted.T), [product(base * one[None, :], base.T) for one in residuals]

    def sums(moments: Array, combinations: np.ndarray) -> Array:
        every = product(product(combinations, moments), combinations.T)
        return every[catalogue.products[0], catalogue.products[1]]

    gram, moments = summed_over_rows(cross_products, columns, share, *residuals)
    variance = sums(gram, catalogue.squares) - sums(gram[:-count, :-count], catalogue.factors) ** 2
    first, second = np.triu_indices(count)
    # The second column is one of few: it has passed the screen, as the first has.
    partner = xp.where(first == second, 0, xp.maximum(log_prior[second] + 1, -2.5))
    prior = catalogue.log_prior + (log_prior[first] + partner)[:, None]
    taken, chosen = xp.zeros(prior.shape, bool), []
    for moment in moments:
        evidence = 0.5 * sums(moment, catalogue.factors) ** 2 / xp.maximum(variance, LEAST_VARIANCE) + prior
        chosen.append(xp.argmax(xp.where(taken, -xp.inf, evidence), axis=1))
        taken = taken | (np.arange(prior.shape[1])[None, :] == chosen[-1][:, None])
    picked = np.tile(np.arange(len(first)), len(chosen)), xp.concatenate(chosen)
    left, right = (xp.asarray(side)[picked] for side in catalogue.products)
    steps = 1 + count + np.arange(count * CUTS)
    return Terms(
        (left, right),
        xp.concatenate([xp.repeat(log_prior, CUTS) + float(np.log(STEP)), prior[picked]]),
        xp.asarray(catalogue.factors)[xp.concatenate([steps, left])],
        xp.asarray(catalogue.factors)[xp.concatenate([0 * steps, right])],
    )
