"""The columns that the nuisance models see."""

import numpy as np

from jaxenc.study.study import Study

# A model can learn nothing of a matched pair from its other half, and thousands of pairs would swamp it.
FEWEST_IN_A_STRATUM = 20
# A GLM's time grows with the cube of its columns.
MOST_LEVELS = 800


def _level_counts(study: Study, fewest: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows in each level of a category, infinite for other columns, and which columns are wanted."""
    matrix, encoder = study.covariate_matrix, study.covariate_encoder
    counts, wanted = np.full(matrix.shape[1], np.inf), np.ones(matrix.shape[1], bool)
    kinds = encoder.kinds
    for column, place in encoder.slices.items():
        if kinds[column] == "category":
            counts[place] = matrix[:, place].sum(axis=0, dtype=float)
        if column in study.roles.strata:
            wanted[place] = counts[place] >= fewest
    return counts, wanted


def merged_levels(study: Study) -> int:
    """How many of the rarest levels the nuisance models cannot tell apart."""
    counts, wanted = _level_counts(study, FEWEST_IN_A_STRATUM)
    return max(int(np.isfinite(counts[wanted]).sum()) - MOST_LEVELS, 0)


def covariates(study: Study, *, strata: bool = True) -> np.ndarray:
    """The covariate matrix, less the indicators of tiny strata, or of all strata, and of surplus levels."""
    counts, keep = _level_counts(study, FEWEST_IN_A_STRATUM if strata else study.rows + 1)
    levels = np.flatnonzero(keep & np.isfinite(counts))
    keep[levels[np.argsort(-counts[levels], kind="stable")[MOST_LEVELS:]]] = False
    return study.covariate_matrix if keep.all() else study.covariate_matrix[:, keep]
