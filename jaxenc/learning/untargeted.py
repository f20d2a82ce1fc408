"""Policies that learn nothing of who gains: lotteries, and giving the arms to the top of a ranking."""

import numpy as np

from jaxenc.estimation.arms import any_arm, feasible, for_each_arm
from jaxenc.estimation.ranking import Ranking
from jaxenc.learning.out_of_fold import OutOfFoldPolicy
from jaxenc.learning.training import TrainingData


def _fold_means(data: TrainingData, lines: np.ndarray) -> np.ndarray:
    weights, fold = data.study.weights, data.crossfit.fold
    totals = np.apply_along_axis(lambda line: np.bincount(fold, weights * line), -1, lines)
    return totals / np.maximum(np.bincount(fold, weights), 1e-300)


def fold_shares(data: TrainingData, chances: np.ndarray) -> np.ndarray:
    """The share of each fold that gets each encouragement: [folds], or with several [folds, arms − 1]."""
    return feasible(_fold_means(data, chances)).T


def lottery(data: TrainingData, shares: np.ndarray) -> OutOfFoldPolicy:
    """Each arm at random among those who can get it, to these ``fold_shares`` of people."""
    by_fold, fold = shares[..., None], data.crossfit.fold
    if data.allowed is None:
        return OutOfFoldPolicy(shares[fold].T, by_fold)
    by_fold = by_fold / np.maximum(_fold_means(data, data.allowed).T, 1e-12)[..., None] * data.allowed
    total = np.stack([*map(any_arm, by_fold)])
    return OutOfFoldPolicy.of(by_fold / for_each_arm(np.maximum(total, 1), by_fold), fold)


def top_of(data: TrainingData, values: np.ndarray, shares: np.ndarray) -> OutOfFoldPolicy:
    """The same ``fold_shares`` of people, from the highest ``values``. Their arms are drawn by lot."""
    fold, mix = data.crossfit.fold, lottery(data, shares).probability
    rate, reachable = any_arm(shares[fold].T), any_arm(mix) > 0
    ranking = Ranking.of(np.where(reachable, values, -np.inf), data.study.weights, fold)
    return OutOfFoldPolicy(ranking.top(rate) * (mix / np.where(reachable, any_arm(mix), 1)))
