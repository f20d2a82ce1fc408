"""Turning a model's scores or labels into chances, and telling when its own chances need that."""

from collections.abc import Callable

import numpy as np
from scipy import special

from jaxenc.estimation.learners import Predictor, Task

SPLITS = 3
FEWEST_UNITS = 2 * SPLITS
"""Rows, or clusters, that must show each of the two values."""
CERTAIN = 1e-3


def log_odds(chance: np.ndarray) -> np.ndarray:
    """Log odds that stay moderate at 0 and 1."""
    return special.logit(np.clip(chance, 0.01, 0.99))


def splits(task: Task, rows: np.ndarray) -> np.ndarray | None:
    """A split for each of ``rows``, with clusters whole and both values in each. None if one is too rare."""
    cluster = task.sample.cluster
    unit = np.arange(len(rows)) if cluster is None else np.unique(cluster[rows], return_inverse=True)[1]
    share = np.bincount(unit, task.target[rows] == task.target[rows].max()) / np.bincount(unit)
    if min((share > 0).sum(), (share < 1).sum()) < FEWEST_UNITS:
        return None
    order = np.lexsort((np.random.default_rng(task.seed).random(len(share)), share))
    return np.argsort(order)[unit] % SPLITS


def _regression(task: Task, rows: np.ndarray, matrix: np.ndarray) -> Predictor:
    """The GLM of the target on another ``matrix``, which has one line for each of ``rows``."""
    target, known = task.target[rows], np.ones(len(rows), bool)
    model = Task(task.name, matrix, target, known, task.sample_of(rows), task.seed).glm(np.arange(len(rows)))
    return lambda matrix: model.predict(matrix.T)


def calibrated(
    train: Callable[[np.ndarray], Predictor], task: Task, rows: np.ndarray, split: np.ndarray
) -> Predictor:
    """Chances from the scores of a model, which ``train`` fits to the rows that it is given.

    They come from a logistic regression on its out-of-sample scores. That sees the covariates too: a label
    alone says too little of a chance to remove confounding.
    """
    scorers = [train(rows[split != k]) for k in range(SPLITS)]
    score = np.empty(len(rows))
    for k, scorer in enumerate(scorers):
        score[split == k] = task.predict(scorer, rows[split == k])
    low, high = np.quantile(score, [0.001, 0.999])

    def inputs(matrix: np.ndarray, score: np.ndarray) -> np.ndarray:
        scaled = (np.clip(score, low, high) - low) / ((high - low) or 1.0)
        return np.column_stack([matrix, scaled.astype(matrix.dtype)])

    chance = _regression(task, rows, inputs(task.matrix[rows], score))
    return lambda matrix: np.mean([chance(inputs(matrix, scorer(matrix))) for scorer in scorers], axis=0)


def recalibrated(task: Task, rows: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Platt scaling: the predictions for ``rows`` after regressing the target on their log odds."""
    matrix = log_odds((predicted - task.levels[0]) / np.ptp(task.levels))[:, None]
    return _regression(task, rows, matrix)(matrix)


def falsely_certain(task: Task, rows: np.ndarray, predicted: np.ndarray) -> bool:
    """Whether what the out-of-sample predictions for ``rows`` all but rule out happens too often."""
    miss = np.abs(task.target[rows] - predicted) / np.ptp(task.levels)
    wrong = int((miss > 1 - CERTAIN).sum())
    certain = wrong + int((miss < CERTAIN).sum())
    return wrong > 0 and (certain == len(rows) or special.bdtrc(wrong - 1, certain, CERTAIN) < 0.01)
