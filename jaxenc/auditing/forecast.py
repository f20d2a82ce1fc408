"""The effect model's predictions for a study's own rows, in the two forms that the audit needs."""

from typing import NamedTuple

import numpy as np

from jaxenc.effect_model.fitting import EffectFitter, predict
from jaxenc.effect_model.model import Predicted
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.pseudo_outcomes import PseudoOutcome, cell_means
from jaxenc.progress import track
from jaxenc.study.study import Study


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
    names = {*study.roles.covariates, *study.roles.features} - {*study.roles.groups}
    return [name for name in study.covariate_encoder.columns if name in names]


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


def forecasts(crossfit: CrossFit) -> dict[str, Forecast]:
    """Out-of-fold and sequential predictions of each effect in ``Predicted``, by its name."""
    fitter, fold = EffectFitter(crossfit), crossfit.fold
    out_of_fold = np.array(fitter.out_of_fold())
    sequential = np.where(fold == crossfit.folds - 1, out_of_fold, np.nan)
    for k in track(range(1, crossfit.folds - 1), "Predicting each fold from those before it"):
        rows = np.flatnonzero(fold == k)
        sequential[:, rows] = predict(fitter.fit_where(fold < k), fitter.inputs.take(rows))
    lines = zip(Predicted._fields, out_of_fold, sequential, strict=True)
    return {name: Forecast(crossed, ordered, "effect model") for name, crossed, ordered in lines}


def at_group_levels(crossfit: CrossFit, forecast: Forecast, pseudo: PseudoOutcome) -> Forecast:
    """A forecast of how an effect varies, moved to the level that its pseudo-outcome shows in each group."""
    study, fold = crossfit.study, crossfit.fold
    left, weights = pseudo.training - forecast.out_of_fold, study.weights * pseudo.precision

    def levels(trains: np.ufunc) -> np.ndarray:
        by_fold = [group_levels(left, study.group, weights * trains(fold, k)) for k in range(crossfit.folds)]
        return np.array(by_fold)[fold, study.group]

    return forecast._replace(
        out_of_fold=forecast.out_of_fold + levels(np.not_equal),
        sequential=forecast.sequential + levels(np.less),
    )
