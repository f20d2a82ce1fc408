"""The propensity of a stratified design: the share encouraged in each stratum."""

from typing import NamedTuple

import numpy as np

from jaxenc.estimation.moments import Sample

# A stratum is small if chance alone would put all of it in one arm more often than this.
CHANCE = 1e-3
# Past this share of small strata's rows in one-arm strata, the design cannot have fixed the counts.
MOST_ONE_ARMED = 0.1


class Shares(NamedTuple):
    """Each row's propensity under the design."""

    propensity: np.ndarray
    borrowed: (
        np.ndarray
    )  # rows whose small stratum has one arm, and which take the other small strata's share


def stratum_shares(encouraged: np.ndarray, strata: np.ndarray, sample: Sample) -> Shares:
    """The weighted share encouraged in each row's stratum.

    It is taken from all rows, since given a stratum's counts it is the exact chance, even in a matched pair.
    A small stratum may hold one arm by luck, which is no lack of overlap, so it borrows from the others.
    """
    weights = sample.weights
    mass, hits = np.bincount(strata, weights), np.bincount(strata, weights * encouraged)
    share = hits / np.maximum(mass, 1e-300)
    unit = np.arange(len(strata)) if sample.cluster is None else sample.cluster
    cells = np.unique((unit.astype(np.int64) * len(mass) + strata) * 2 + encouraged.astype(np.int64))
    units, winners = (np.bincount(cells // 2 % len(mass), count, len(mass)) for count in (None, cells % 2))
    overall = winners.sum() / units.sum()
    small = overall**units + (1 - overall) ** units > CHANCE
    unlucky = small & ((winners == 0) | (winners == units))
    nobody = np.zeros(len(strata), bool)
    if not unlucky.any():
        return Shares(share[strata], nobody)
    pooled = hits[small].sum() / mass[small].sum()
    if not 0 < winners[small].sum() < units[small].sum():
        return Shares(np.where(small, hits.sum() / mass.sum(), share)[strata], small[strata])
    if mass[unlucky].sum() <= MOST_ONE_ARMED * mass[small].sum():
        return Shares(np.where(unlucky, pooled, share)[strata], unlucky[strata])
    # The beta-binomial chance given the stratum's other units. Strata that fix the arm drive it to 0 or 1.
    likeness = _intraclass_correlation(units[small], winners[small])
    others, other_winners = units[strata] - 1, winners[strata] - encouraged
    chance = (likeness * other_winners + (1 - likeness) * pooled) / (likeness * others + 1 - likeness)
    return Shares(np.where(small[strata], chance, share[strata]), nobody)


def _intraclass_correlation(units: np.ndarray, winners: np.ndarray) -> float:
    """The correlation between the arms of two units in one stratum, kept within [0, 1)."""
    share, pairs = winners.sum() / units.sum(), (units * (units - 1)).sum()
    products = (winners - units * share) ** 2 - winners * (1 - share) ** 2 - (units - winners) * share**2
    return float(np.clip(products.sum() / max(pairs, 1) / (share * (1 - share)), 0.0, 0.999))
