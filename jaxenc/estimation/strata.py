"""The propensity of a stratified design: the share encouraged in each stratum."""

import numpy as np

from jaxenc.estimation.moments import Sample

# A stratum is small if chance alone would put all of it in one arm more often than this.
CHANCE = 1e-3
# Past this share of small strata's rows in one-arm strata, the design cannot have fixed the counts.
MOST_ONE_ARMED = 0.1


def stratum_shares(
    encouraged: np.ndarray, strata: np.ndarray, sample: Sample
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted share encouraged in each row's stratum, and a mask of the rows that borrowed theirs.

    It is taken from all rows, since given a stratum's counts it is the exact chance, even in a matched pair.
    A small stratum may hold one arm by luck, which is no lack of overlap, so it borrows from the others.
    """
    weights = sample.weights
    mass, hits = np.bincount(strata, weights), np.bincount(strata, weights * encouraged)
    share = hits / np.maximum(mass, 1e-300)
    unit = np.arange(len(strata)) if sample.cluster is None else sample.cluster
    cells = np.unique((unit.astype(np.int64) * len(mass) + strata) * 2 + encouraged.astype(np.int64))
    units, successes = (np.bincount(cells // 2 % len(mass), count, len(mass)) for count in (None, cells % 2))
    overall = successes.sum() / units.sum()
    small = overall**units + (1 - overall) ** units > CHANCE
    unlucky = small & ((successes == 0) | (successes == units))
    nobody = np.zeros(len(strata), bool)
    if not unlucky.any():
        return share[strata], nobody
    pooled = hits[small].sum() / mass[small].sum()
    if not 0 < successes[small].sum() < units[small].sum():
        return np.where(small, hits.sum() / mass.sum(), share)[strata], small[strata]
    if mass[unlucky].sum() <= MOST_ONE_ARMED * mass[small].sum():
        return np.where(unlucky, pooled, share)[strata], unlucky[strata]
    # The beta-binomial chance given the stratum's other units. Strata that fix the arm drive it to 0 or 1.
    rho = _intraclass_correlation(units[small], successes[small])
    others, other_successes = units[strata] - 1, successes[strata] - encouraged
    chance = (rho * other_successes + (1 - rho) * pooled) / (rho * others + 1 - rho)
    return np.where(small[strata], chance, share[strata]), nobody


def _intraclass_correlation(units: np.ndarray, successes: np.ndarray) -> float:
    """The correlation between the arms of two units in one stratum, kept within [0, 1)."""
    share, pairs = successes.sum() / units.sum(), (units * (units - 1)).sum()
    products = (
        (successes - units * share) ** 2 - successes * (1 - share) ** 2 - (units - successes) * share**2
    )
    return float(np.clip(products.sum() / max(pairs, 1) / (share * (1 - share)), 0.0, 0.999))
