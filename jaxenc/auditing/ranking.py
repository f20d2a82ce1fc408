"""The audit's ranking of people, and the budgets at which it is tried."""

import numpy as np

from jaxenc.data.study import Study
from jaxenc.estimation.ranking import Ranking


def rank_by_score(study: Study, score: np.ndarray, cell: np.ndarray) -> Ranking:
    """Rank by predicted benefit net of costs.

    Cells must not mix folds: each fold has its own model, whose level is negatively related to the fold's
    own outcomes.
    """
    return Ranking.of(study.sign * score - study.encouragement_cost, study.weights, cell)


def budget_grid(budget: float) -> list[float]:
    """Budgets from 0 to 1 in steps of 0.05, and ``budget`` itself."""
    return sorted({budget, *(step / 20 for step in range(21) if abs(step / 20 - budget) > 1e-9)})
