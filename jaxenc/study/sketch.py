"""Recognising rows that were seen before, from a summary that holds none of them.

Each row is hashed into one of some buckets, and only the buckets' counts are kept. Those of two independent
samples differ as chance has them differ. Samples that share rows have counts that agree too well.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxenc.errors import DataError
from jaxenc.files import words
from jaxenc.study.study import Study

ROWS_TO_A_BUCKET, MOST_BUCKETS = 4, 16_384
SIGNIFICANCE_LEVEL = 1e-5
"""The chance of taking new rows for old ones."""


def _mixed(state: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64. Stored sketches depend on it, so it is not left to a library."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state ^ (state >> np.uint64(31))


def _bits(values: np.ndarray) -> np.ndarray:
    """Numbers as integers, at a precision that survives any form of file."""
    with np.errstate(over="ignore"):
        return np.nan_to_num(values + 0.0, nan=np.inf).astype(np.float32).view(np.uint32).astype(np.uint64)


def _column_bits(study: Study, name: str) -> np.ndarray:
    table = study._table
    if (kind := table.kind(name)) != "category":
        return _bits(table.quantities(name, kind))
    labels = table.labels(name)
    return np.array([*map(words.checksum, labels.keys), 0], np.uint64)[labels.codes]


def sketch(study: Study, columns: Sequence[str], buckets: int | None = None) -> np.ndarray:
    """How many rows fall in each bucket, by their arm, take-up, outcome and ``columns``."""
    buckets = buckets or min(max(study.rows // ROWS_TO_A_BUCKET, 1), MOST_BUCKETS)
    state = np.zeros(study.rows, np.uint64)
    for line in (study.arm, study.treated, study.outcome):
        state = _mixed(state + _bits(line) + np.uint64(1))
    for name in columns:
        state = _mixed(state + _column_bits(study, name))
    bucket = (state % np.uint64(buckets)).astype(np.intp)
    return np.bincount(bucket[study.has_outcome], minlength=buckets).astype(np.int32)


def shares_rows(study: Study, columns: Sequence[str], earlier: np.ndarray) -> bool:
    """Whether many of the study's rows are among those of an ``earlier`` sketch.

    Between independent samples, Pearson's statistic is near its degrees of freedom. This tests its low tail.
    """
    try:
        own = sketch(study, columns, len(earlier))
    except DataError:
        return False
    totals = own + earlier.astype(float)
    own, totals = own[totals > 0], totals[totals > 0]
    share, freedom = own.sum() / totals.sum(), len(totals) - 1
    if freedom < 1 or share == 1:
        return False
    spread = totals * share * (1 - share)
    statistic = ((own - totals * share) ** 2 / spread).sum()
    # Small counts skew each term, so the statistic is matched to a gamma by its mean and variance.
    variance = (2 + np.maximum(1 - 6 * share * (1 - share), 0) / spread).sum()
    return bool(special.gammainc(freedom**2 / variance, statistic * freedom / variance) < SIGNIFICANCE_LEVEL)
