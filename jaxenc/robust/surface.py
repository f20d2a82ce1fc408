"""One smooth regression over all rows, with the standard error of every fitted value.

Cross-fitted or tree-based predictions jump between neighbouring points, so their steepest slope says nothing
of the truth's, and they carry no error. This is a penalised regression on linear terms, bends, products and
cells, whose penalties are chosen by empirical Bayes.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.sparse import csr_array
from scipy.special import expit

KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)
MOST_BENT = 12
MOST_CROSSED = 7
ROUNDS = 12
WARM_UP_ROWS = 20_000
ROWS_AT_ONCE = 20_000


class Basis(NamedTuple):
    """Terms of a regression. Those in one block share a prior variance."""

    terms: np.ndarray  # [n, D]
    block: np.ndarray  # [D]
    floor: np.ndarray  # [D] the least prior standard deviation, so that no direction is ever taken as known


class Surface(NamedTuple):
    """A fitted regression. ``root`` is a square root of the covariance of its coefficients."""

    coefficients: np.ndarray
    root: np.ndarray
    binary: bool

    def predict(self, terms: np.ndarray) -> np.ndarray:
        index = terms @ self.coefficients
        return expit(index) if self.binary else index

    def errors(self, terms: np.ndarray) -> np.ndarray:
        """[n, D] whose row lengths are standard errors, of fitted values and of their differences alike."""
        fitted = self.predict(terms)
        return (terms @ self.root) * ((fitted * (1 - fitted))[:, None] if self.binary else 1.0)

    def limits(self, terms: np.ndarray, critical: float) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise confidence limits. A chance gets them on the scale of log odds."""
        index, margin = terms @ self.coefficients, critical * np.linalg.norm(terms @ self.root, axis=1)
        link = expit if self.binary else np.asarray
        return link(index - margin), link(index + margin)


def make_basis(matrix: np.ndarray, targets: np.ndarray, cell: np.ndarray | None = None) -> Basis:
    """Terms for the columns of ``matrix``. Those most correlated with a row of ``targets`` get the most."""
    centred = matrix - matrix.mean(axis=0)
    centred = centred[:, centred.std(axis=0) > 1e-9]
    aims = (targets - targets.mean(axis=1, keepdims=True)) / (targets.std(axis=1, keepdims=True) + 1e-12)
    ranked = np.argsort(-(np.abs(aims @ centred) / centred.std(axis=0)).max(axis=0), kind="stable")
    # Bounded, so that one outlying row cannot dominate a product.
    soft = 3 * np.tanh(centred / 3)
    blocks = [(np.ones((len(matrix), 1)), 4.0), *((column[:, None], 0.25) for column in centred.T)]
    bends = [_bends(soft[:, column]) for column in ranked[: 10 * MOST_BENT]]
    blocks += [(bend, 0.05) for bend in bends if bend.shape[1]][:MOST_BENT]
    products = [soft[:, a] * soft[:, b] for a, b in combinations(ranked[:MOST_CROSSED], 2)]
    if products:
        blocks.append((np.column_stack(products), 0.03))
    if cell is not None:
        blocks.append((np.eye(cell.max() + 1)[cell], 0.05))
    widths = [terms.shape[1] for terms, _ in blocks]
    return Basis(
        np.hstack([terms for terms, _ in blocks]),
        np.repeat(np.arange(len(blocks)), widths),
        np.repeat([floor for _, floor in blocks], widths),
    )


def _bends(column: np.ndarray) -> np.ndarray:
    knots = np.unique(np.quantile(column, KNOTS, method="nearest"))
    knots = knots[(knots > column.min()) & (knots < column.max())]
    bends = np.abs(column[:, None] - knots[None, :]) / 2
    return bends - bends.mean(axis=0)


def with_effect(basis: Basis, treated: np.ndarray | float) -> Basis:
    """The basis, followed by the same terms for the effect of the treatment."""
    terms = np.hstack([basis.terms, basis.terms])
    terms[:, len(basis.block) :] *= np.reshape(treated, (-1, 1)) - 0.5
    return Basis(
        terms,
        np.concatenate([basis.block, basis.block + basis.block.max() + 1]),
        np.concatenate([basis.floor, np.where(basis.block > 0, np.minimum(basis.floor, 0.05), basis.floor)]),
    )


def fit_surface(
    basis: Basis, target: np.ndarray, weights: np.ndarray, cluster: np.ndarray | None, *, binary: bool
) -> Surface:
    """Fit by Newton steps that alternate with updates of the prior variances."""
    weights = weights / weights.mean()
    centre, unit = (0.0, 1.0) if binary else (target.mean(), target.std() or 1.0)
    target = (target - centre) / unit
    coefficients, prior = np.zeros(len(basis.block)), np.maximum(2 * basis.floor, 0.2) ** 2
    stride = -(-len(target) // WARM_UP_ROWS)
    for every in [stride] * ROUNDS + [1] * (4 if stride > 1 else 1):
        terms, aim, weight = basis.terms[::every], target[::every], weights[::every]
        residual, curvature = _residuals(terms @ coefficients, aim, weight, binary)
        hessian, penalty = _gram(terms, weight * curvature), 1 / prior
        covariance = cho_solve(cho_factor(hessian + np.diag(penalty)), np.eye(len(prior)))
        step = covariance @ (terms.T @ (weight * residual) - penalty * coefficients)
        # A full step can overshoot where a rare level separates the outcomes.
        coefficients += step / (max(1.0, np.abs(step).max() / 2) if binary else 1.0)
        freedom = np.bincount(basis.block, 1 - np.diag(covariance) * penalty)
        variance = np.bincount(basis.block, coefficients**2) / np.maximum(freedom, 1e-6)
        prior = np.clip(variance[basis.block], basis.floor**2, 25.0)

    residual, _ = _residuals(basis.terms @ coefficients, target, weights, binary)
    root = _covariance_root(basis.terms, weights * residual, cluster, hessian, penalty)
    coefficients = coefficients * unit
    coefficients[0] += centre
    return Surface(coefficients, root * unit, binary)


def _residuals(
    index: np.ndarray, target: np.ndarray, weights: np.ndarray, binary: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The first and second derivatives of each row's log likelihood."""
    if binary:
        chance = expit(index)
        return target - chance, chance * (1 - chance)
    precision = 1 / max(np.average((target - index) ** 2, weights=weights), 1e-6)
    return (target - index) * precision, np.full(len(index), precision)


def _gram(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    total = np.zeros((terms.shape[1],) * 2)
    for start in range(0, len(terms), ROWS_AT_ONCE):
        part = terms[start : start + ROWS_AT_ONCE] * np.sqrt(weights[start : start + ROWS_AT_ONCE, None])
        total += part.T @ part
    return total


def _covariance_root(
    terms: np.ndarray, pull: np.ndarray, cluster: np.ndarray | None, hessian: np.ndarray, penalty: np.ndarray
) -> np.ndarray:
    """In each direction, the larger of the model's own variance and the cluster-robust one.

    The sandwich allows for weights and clusters, but is too small where a few rows happen to agree.
    """
    if cluster is None:
        meat = _gram(terms, pull**2)
    else:
        totals = csr_array((pull, (cluster, np.arange(len(pull))))) @ terms
        meat = totals.T @ totals
    lower = np.linalg.cholesky(hessian + np.diag(penalty))
    whiten = solve_triangular(lower, np.eye(len(penalty)), lower=True)
    inflation, directions = np.linalg.eigh(whiten @ (meat + np.diag(penalty)) @ whiten.T)
    return whiten.T @ directions * np.sqrt(np.maximum(inflation, 1.0))
