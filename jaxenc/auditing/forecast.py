"""Predicting an effect for each person from its noisy doubly robust score."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxenc.auditing.influence import cell_means, centred
from jaxenc.data.study import Study
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.learners import MOST_CELLS, Custom, Task, fit
from jaxenc.estimation.moments import Sample
from jaxenc.estimation.selection import SPLITS, Contest
from jaxenc.progress import track

FEWEST_ROWS_FOR_OWN_SLOPES = 200
MOST_COLUMNS = 400


class Signal(NamedTuple):
    """Each row's effect plus noise of mean zero, and the relative precision of that reading."""

    values: np.ndarray
    precision: np.ndarray | float = 1.0


class Forecast(NamedTuple):
    """Predictions of an effect that owe nothing to the predicted row's own outcome.

    Two folds that each train the other's model are dependent, which about doubles the variance of a test on
    out-of-fold predictions when there is nothing to find. Tests therefore use ``sequential``, in which each
    fold is predicted from the folds before it alone, and the first is NaN.
    """

    out_of_fold: np.ndarray
    sequential: np.ndarray
    learner: str


def columns_of(study: Study, names: list[str]) -> np.ndarray:
    """Where the named covariates lie in the study's covariate matrix."""
    places = np.arange(study.covariate_matrix.shape[1])
    return np.concatenate([places[:0], *(places[study.covariate_encoder.slices[name]] for name in names)])


def described_by(study: Study) -> list[str]:
    """The covariates and features, without the group."""
    names = {*study.roles.covariates, *study.roles.features} - {study.roles.group}
    return [name for name in study.covariate_encoder.columns if name in names]


def with_group_slopes(study: Study) -> np.ndarray:
    """The covariates, and a copy for each large group but the largest.

    Without the copies a linear model would give every group the same alignment of take-up with efficacy.
    """
    matrix, shared = study.covariate_matrix, columns_of(study, described_by(study))
    sizes = np.bincount(study.group)
    others = [
        code for code in np.argsort(-sizes, kind="stable")[1:] if sizes[code] >= FEWEST_ROWS_FOR_OWN_SLOPES
    ]
    room = min(MOST_COLUMNS, 5 * MOST_CELLS // study.rows) // max(len(shared), 1)
    return np.hstack(
        [matrix, *(matrix[:, shared] * (study.group == code)[:, None] for code in others[:room])]
    )


def group_levels(values: np.ndarray, group: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each group's mean, shrunk towards the overall one by DerSimonian and Laird's random-effects rule.

    A clear difference survives whole. One that could be chance would otherwise decide whom to encourage.
    """
    mass = np.bincount(group, weights)
    overall = weights @ values / mass.sum() if mass.any() else 0.0
    noise = np.bincount(group, (weights * (values - overall)) ** 2)
    seen, levels = noise > 0, np.full(len(mass), overall)
    if seen.sum() > 1:
        means, precision = cell_means(values, group, weights)[seen], mass[seen] ** 2 / noise[seen]
        excess = precision @ (means - np.average(means, weights=precision)) ** 2 - (len(means) - 1)
        room = precision.sum() - precision @ precision / precision.sum()
        if excess > 0 and room > 0:
            levels[seen] += (means - overall) / (1 + room / excess / precision)
    return levels


def forecast(
    crossfit: CrossFit, name: str, signal: Signal, matrix: np.ndarray, *, blind: bool = False
) -> Forecast:
    """Regress a signal on ``matrix`` with the study's outcome learner, around each group's level.

    A ``blind`` forecast has one mean for all groups. It is never tested, so it skips the sequential fits.
    """
    study, fold = crossfit.study, crossfit.fold
    weights = study.weights * signal.precision
    cell = np.zeros_like(study.group) if blind else study.group
    task = Task(
        name,
        matrix,
        centred(signal.values, cell, weights),
        weights > 0,
        Sample(weights, study.cluster),
        crossfit.seed,
    )
    choice = crossfit.nuisance.outcome
    if not isinstance(choice, str) and Custom(choice).classifies:
        choice = "auto"
    learner = Contest.of(task, (fold + crossfit.folds * crossfit.quarter) % SPLITS).choose(choice)

    def predict(train: np.ndarray, held_out: np.ndarray) -> np.ndarray:
        train = train & task.known
        level = group_levels(signal.values, cell, weights * train)[cell]
        if not train.any() or not matrix.shape[1]:
            return level[held_out]
        rest = replace(task, target=signal.values - level)
        return level[held_out] + rest.predict(
            fit(learner, rest, np.flatnonzero(train)), np.flatnonzero(held_out)
        )

    out_of_fold, sequential = np.empty(study.rows), np.full(study.rows, np.nan)
    for k in track(range(crossfit.folds), f"Predicting {name}"):
        held_out = fold == k
        out_of_fold[held_out] = predict(~held_out, held_out)
        if k == crossfit.folds - 1:
            sequential[held_out] = out_of_fold[held_out]
        elif k > 0 and not blind:
            sequential[held_out] = predict(fold < k, held_out)
    return Forecast(out_of_fold, sequential, learner.name)
