"""Bounds as linear forms in a policy's decisions, and bootstrap intervals around them.

A policy is a vector x: first, for each block of rows, how far it withholds the encouragement whatever the
present recommendation, and then how far it gives it. The status quo is x = 0.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxenc.estimation.moments import Sample
from jaxenc.robust.changes import Changes

DRAWS = 1000
MOST_BAGS = 1000


class Term(NamedTuple):
    """A signed mean of one quantity over some rows. A figure is a sum of terms."""

    quantity: str  # "value", "takeup" or "encouraged"
    member: np.ndarray  # [n] booleans
    way: int = 1
    level: bool = True  # False for the change from the status quo alone


Figure = tuple[Term, ...]


class StatusQuo(NamedTuple):
    """Each row's part in a quantity under the status quo, [n]. A blank outcome has a stand-in."""

    point: np.ndarray
    low: np.ndarray  # these differ from ``point`` for people who never have an outcome
    high: np.ndarray
    jumps: np.ndarray  # how they would move if the row gained an event, or lost its own


class PotentialChanges(NamedTuple):
    """Each quantity as observed, and what forcing each arm would change."""

    observed: Mapping[str, StatusQuo]
    changes: Mapping[str, Changes]


class DecisionBlocks(NamedTuple):
    """How x reaches the rows: row i is forced to arm r by x[r·size + block[i]]·force[r, i]."""

    block: np.ndarray  # [n]
    size: int
    force: np.ndarray  # [2, n]

    def imposed(self, x: np.ndarray) -> np.ndarray:
        """[2, n] how far the policy ``x`` imposes each arm on each row."""
        return x.reshape(2, -1)[:, self.block] * self.force

    def totals(self, by_row: np.ndarray) -> np.ndarray:
        """[k, 2K] the slopes in x of k sums, given each row's part in them under each arm, [2, k, n]."""
        forced = (by_row * self.force[:, None]).swapaxes(0, 1)
        totals = [np.bincount(self.block, line, self.size) for arms in forced for line in arms]
        return np.reshape(totals, (len(forced), 2 * self.size))


class Bootstrap(NamedTuple):
    """Resamples of the clusters. Beyond ``MOST_BAGS``, clusters are pooled at random and drawn together."""

    bag: np.ndarray  # [n]
    extra: np.ndarray  # [draws, bags] how many more times than once each bag is drawn
    units: float  # Kish's effective number of clusters
    seed: int


class AffineBound(NamedTuple):
    """One end of one figure's bounds: base + slopes·x, and its sampling error."""

    coefficients: np.ndarray  # [1 + 2K] the base, then the slopes
    influence: np.ndarray  # [bags, 1 + 2K]
    shortfall: np.ndarray  # [1 + 2K] variance that the model expects and the rows did not happen to show

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.coefficients[0] + x @ self.coefficients[1:]

    def covariance(self) -> np.ndarray:
        return self.influence.T @ self.influence + np.diag(self.shortfall)

    def standard_error(self, x: np.ndarray) -> np.ndarray:
        """[m] for the m policies that are the rows of ``x``."""
        full = np.column_stack([np.ones(len(x)), x])
        return np.sqrt(np.maximum(((full @ self.covariance()) * full).sum(axis=1), 0.0))


class Family(NamedTuple):
    """The policies among which one was chosen on these rows. Its interval must hold for all of them."""

    size: float
    members: np.ndarray | None  # [size, 2K], where they are few enough to list
    dimension: float  # no limit need exceed Scheffé's for so many free decisions


def make_bootstrap(sample: Sample, seed: int) -> Bootstrap:
    rng = np.random.default_rng(seed)
    unit = np.arange(len(sample.weights)) if sample.cluster is None else sample.cluster
    bags = min(unit.max() + 1, MOST_BAGS)
    picks = rng.integers(0, bags, (DRAWS, bags)) + bags * np.arange(DRAWS)[:, None]
    counts = np.bincount(picks.ravel(), minlength=DRAWS * bags).reshape(DRAWS, bags)
    bag = (rng.permutation(unit.max() + 1) % bags)[unit]
    sizes = np.bincount(bag, sample.weights)
    return Bootstrap(bag, (counts - 1).astype(np.float32), float(sizes.sum() ** 2 / (sizes**2).sum()), seed)


def term_rows(
    term: Term, effects: PotentialChanges, weights: np.ndarray, side: int
) -> tuple[np.ndarray, ...]:
    """For one end of a term: each row's signed share, its base, and its changes and their noise by arm."""
    share = term.way * weights * term.member / (weights @ term.member)
    observed, changes = effects.observed[term.quantity], effects.changes[term.quantity]
    base, change = (observed.high, changes.high) if side * term.way > 0 else (observed.low, changes.low)
    return share, term.level * base, change, changes.noise


def term_jumps(term: Term, effects: PotentialChanges, side: int, force: np.ndarray) -> np.ndarray:
    """[n] how one event more or less would move each row's score, if each arm is imposed by ``force``."""
    changes = effects.changes[term.quantity]
    jumps = changes.high_jumps if side * term.way > 0 else changes.low_jumps
    return term.level * effects.observed[term.quantity].jumps + (force * jumps).sum(axis=0)


def make_form(
    figure: Figure,
    effects: PotentialChanges,
    weights: np.ndarray,
    side: int,
    blocks: DecisionBlocks,
    bag: np.ndarray,
) -> AffineBound:
    """The lower (side −1) or upper (+1) bound of ``figure``. Each side of a gap has its own worst case."""
    bags, size = bag.max() + 1, 1 + 2 * blocks.size
    column = 1 + blocks.block[None, :] + blocks.size * np.arange(2)[:, None]
    coefficients, influence, expected = np.zeros(size), np.zeros((bags, size)), np.zeros(size)
    for term in figure:
        share, base, change, noise = term_rows(term, effects, weights, side)
        pull = share * blocks.force
        totals = np.bincount((bag * size + column).ravel(), (pull * change).ravel(), bags * size)
        totals = totals.reshape(bags, size)
        totals[:, 0] = np.bincount(bag, share * base, bags)
        coefficients += totals.sum(axis=0)
        # A group's mean is a ratio, so its totals are centred on that mean.
        influence += totals - np.outer(np.bincount(bag, np.abs(share), bags), totals.sum(axis=0))
        expected += np.bincount(column.ravel(), (pull**2 * noise).ravel(), size)
    influence *= np.sqrt(bags / max(bags - 1, 1))
    return AffineBound(coefficients, influence, np.maximum(expected - (influence**2).sum(axis=0), 0.0))


def critical_value(form: AffineBound, family: Family, bootstrap: Bootstrap, confidence: float) -> float:
    """How many standard errors cover the error of every policy in ``family`` at once.

    Where the family can be listed, this is the bootstrap quantile of the largest studentised error.
    Otherwise it is the smaller of Bonferroni's and Scheffé's limits.
    """
    alpha = 1 - confidence
    critical = min(-special.ndtri(alpha / 2 / family.size), np.sqrt(special.chdtri(family.dimension, alpha)))
    if family.members is not None:
        spread = form.standard_error(family.members)
        unit = spread.max() or 1.0
        unseen = np.random.default_rng(bootstrap.seed).standard_normal(
            (DRAWS, len(form.shortfall)), np.float32
        )
        errors = bootstrap.extra @ np.float32(form.influence / unit)
        errors += unseen * np.float32(np.sqrt(form.shortfall) / unit)
        scaled = np.column_stack([np.ones(len(spread)), family.members])
        scaled /= np.where(spread > 1e-4 * unit, spread / unit, np.inf)[:, None]
        largest = np.abs(errors @ np.float32(scaled.T)).max(axis=1)
        critical = max(np.quantile(largest, confidence), -special.ndtri(alpha / 2))
    # With few clusters the standard error is itself noisy.
    return float(-special.stdtrit(max(bootstrap.units - 1, 1), special.ndtr(-critical)))
