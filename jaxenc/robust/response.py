"""Whose outcome is recorded, with the treatment and without it.

The treatment's effect compares those who took it with those who did not, and taking it often changes who
answers. So response is modelled for each, where the ordinary estimator models it for each arm.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from jaxenc.estimation.crossfit import CrossFit
from jaxenc.robust.surface import Surface, make_basis
from jaxenc.study.study import Study

# A cell with no outcome is taken never to have one if that would otherwise be as unlikely as this.
COINCIDENCE = 1e-3


class ResponseModel(NamedTuple):
    """Index 0 is for going without the treatment and index 1 for taking it."""

    chance: np.ndarray  # [2, n] of having an outcome, kept away from zero
    never: np.ndarray  # [2, n] where people like the row never, or almost never, have one
    weights: np.ndarray  # [n] how many people's outcomes each row stands for: none if its own is blank
    unidentified: np.ndarray  # [n] ``never``, for what the row did

    @classmethod
    def full(cls, rows: int) -> "ResponseModel":
        """That of a study in which everyone has an outcome."""
        never = np.broadcast_to(False, (2, rows))
        return cls(np.broadcast_to(1.0, (2, rows)), never, np.broadcast_to(1.0, rows), never[0])


def fit_response(
    study: Study, crossfit: CrossFit, cell: np.ndarray | None, fit: Callable[..., Surface]
) -> ResponseModel:
    """``fit(basis, target, rows, binary=)`` fits a surface to some of the study's rows."""
    if not study.rows_without_outcome:
        return ResponseModel.full(study.rows)
    matrix = np.column_stack([study.covariate_matrix, study.encouraged]).astype(float)
    answered, clip = study.has_outcome * 1.0, crossfit.nuisance.clip
    basis = make_basis(matrix, answered[None, :], cell)
    flagged = crossfit.unidentified.rows | _silent_cells(study, cell)
    chance, never = np.ones((2, study.rows)), np.zeros((2, study.rows), bool)
    for arm in (0, 1):
        took = study.treated == arm
        if answered[took].all():
            continue
        chance[arm] = fit(basis, answered, took, binary=True).predict(basis.terms)
        # The flags describe what each row did. A tree carries them to like rows that did the other thing.
        alike = DecisionTreeClassifier(random_state=0).fit(matrix[took], flagged[took]).predict(matrix)
        never[arm] = np.where(took, flagged, alike) | (chance[arm] < clip)
    chance, own = np.maximum(chance, clip), (study.treated.astype(int), np.arange(study.rows))
    return ResponseModel(chance, never, answered / chance[own], never[own])


def _silent_cells(study: Study, cell: np.ndarray | None) -> np.ndarray:
    """The rows of cells that have no outcome in an arm. A smooth model would not find one amid the others."""
    if cell is None:
        return np.zeros(study.rows, bool)
    place = 2 * cell + study.encouraged.astype(int)
    by_chance = (study.rows_without_outcome / study.rows) ** np.bincount(place)
    return ((np.bincount(place, study.has_outcome) == 0) & (by_chance < COINCIDENCE))[place]
