"""What the model of responsiveness misses, estimated without bias on a broad basis of the covariates.

A mean of efficacy errs by the product of what the models of responsiveness and of efficacy both miss. That
is as large as the alignment itself where they shrink a real shape away, and no first-order standard error
shows it. Regressing the first model's residuals on a basis, without shrinkage and leaving out each row's own
cluster, removes the part of that product which the basis spans. It is the second-order influence function
of Robins, Li, Tchetgen Tchetgen and van der Vaart, written as a correction to each row's weight.
"""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np
from scipy import sparse, stats

from jaxenc.auditing.forecast import columns_of, described_by
from jaxenc.estimation.influence import Subpopulation
from jaxenc.study.study import Study

NOISE = 0.2
"""The basis stops where its noise would add this share to the variance of a mean efficacy."""
MOST_TERMS, MOST_CELLS = 200, 40_000_000
WAVES, WAVES_BEFORE_PAIRS = 16, 2
FEWEST_IN_A_LEVEL = 20


def _terms(study: Study, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Functions of the covariates, the plainest first: cosines of each one's rank, and products of two."""
    angles, lines = [], []
    for column in columns_of(study, described_by(study)):
        values = study.covariate_matrix[rows, column]
        counts = np.unique(values, return_counts=True)[1]
        if len(rows) - counts.max() >= FEWEST_IN_A_LEVEL:
            angle = (np.pi * (stats.rankdata(values) - 0.5) / len(rows)).astype(np.float32)
            angles.append((angle, len(counts)))
            lines.append(np.cos(angle) - np.cos(angle).mean())
            yield lines[-1]
    for wave in range(2, WAVES + 1):
        yield from (np.cos(wave * angle) for angle, distinct in angles if distinct > wave)
        if wave == WAVES_BEFORE_PAIRS:
            yield from (one * other for one, other in combinations(lines, 2))


def missed(study: Study, groups: dict[str, Subpopulation], residual: np.ndarray) -> np.ndarray:
    """Each row's prediction of ``residual`` from a series regression on the other units of its group.

    ``residual`` is that of the model of responsiveness, as a share of the group's responsiveness.
    """
    found = np.zeros(study.rows)
    for group in groups.values():
        found[group.rows] = _leave_one_out(study, group, residual)
    return found


def _leave_one_out(study: Study, group: Subpopulation, residual: np.ndarray) -> np.ndarray:
    share, rows = group.weights / group.weights.sum(), group.rows
    errors = share * (residual[rows] - share @ residual[rows])
    noise = float(errors @ errors)
    size = min(NOISE / noise, MOST_TERMS, MOST_CELLS / len(rows), len(rows) / 10) if noise > 1e-20 else 0
    if not (terms := list(islice(_terms(study, rows), int(size)))):
        return np.zeros(len(rows))
    basis = np.stack(terms, axis=1, dtype=float)
    basis -= share @ basis
    spectrum, axes = np.linalg.eigh(basis.T @ (basis * share[:, None]))
    kept = spectrum > 1e-6 * spectrum.max()
    basis = basis @ (axes[:, kept] / np.sqrt(spectrum[kept]))
    if (cluster := group.sample.cluster) is None:
        own = errors * np.einsum("ik,ik->i", basis, basis)
    else:
        totals = sparse.csr_array((errors, (cluster, np.arange(len(rows))))) @ basis
        own = np.einsum("ik,ik->i", basis, totals[cluster])
    return basis @ (errors @ basis) - own
