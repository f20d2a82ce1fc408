"""Naming the covariates that tell the arms apart."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxenc.study import bins
from jaxenc.study.study import Study

ROWS_TO_A_BIN = 20
MOST_BINS = 500
# A bin lacks an arm if it has less than this fraction of the arm's share in the study.
SCARCE = 0.2


def column_names(study: Study) -> list[str]:
    """The covariate behind each column of the study's matrix."""
    slices = study.covariate_encoder.slices
    return [name for name, place in slices.items() for _ in range(place.start, place.stop)]


def _binned(study: Study, rows: np.ndarray, most: int) -> Iterator[tuple[str, np.ndarray]]:
    """Each covariate on ``rows``: by its levels, or in at most about so many bins."""
    kinds = study.covariate_encoder.kinds
    for name, place in study.covariate_encoder.slices.items():
        block = study.covariate_matrix[:, place]
        if kinds[name] == "category":
            yield name, block.argmax(axis=1)[rows]
        else:
            values = np.where(block[rows, 1:].any(axis=1), np.nan, block[rows, 0])
            yield name, bins.binned(values, int(np.clip(len(rows) // ROWS_TO_A_BIN, 2, most)))


def separating(study: Study, rare: np.ndarray, at_an_end: Sequence[str]) -> tuple[str, ...]:
    """The covariates that alone account for most rows that lack an arm, [2, n], the best first.

    Those with such rows ``at_an_end`` follow, unless one of the others accounts for nearly all.
    """
    rows = bins.subsample(np.arange(study.rows))
    rare, encouraged = rare[:, rows], study.encouraged[rows]
    unit, shares = study._unit[rows], {}
    for name, cells in _binned(study, rows, MOST_BINS) if rare.any() else ():
        distinct = np.unique(cells.astype(np.int64) * study.rows + unit) // study.rows
        others = np.bincount(distinct)[cells] - 1
        found = luck = 0.0
        for arm, lacks in enumerate(rare):
            seen = (encouraged == arm) * 1.0
            found += ((bins.mean_of_others(cells, seen) < SCARCE * seen.mean()) & (others > 0))[lacks].sum()
            luck += ((1 - seen.mean()) ** others * (others > 0))[lacks].sum()
        shares[name] = (found - luck) / max(rare.sum() - luck, 1.0)
    best = max(shares.values(), default=0.0)
    named = [name for name in sorted(shares, key=lambda name: -shares[name]) if shares[name] > 0.5]
    if best > 0.9:
        return tuple(name for name in named if shares[name] > best - 0.1)
    return tuple(dict.fromkeys((*named, *at_an_end)))


def most_uneven(study: Study, propensity: np.ndarray) -> str | None:
    """The covariate that best predicts what a ``propensity`` leaves of the encouragement, if any does."""
    rows = bins.subsample(np.arange(study.rows))
    left = (study.encouraged - propensity)[rows]
    units = len(np.unique(study._unit[rows]))
    fits = {
        name: bins.correlation(bins.mean_of_others(cells, left), left)
        for name, cells in _binned(study, rows, 10)
    }
    best = max(fits, key=fits.__getitem__, default=None)
    return best if best is not None and fits[best] * np.sqrt(units) > 4 else None
