"""A propensity that the data bear out. One that they contradict is set aside and estimated afresh."""

from dataclasses import replace

import numpy as np

from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.scores import Predictions


def is_stated(crossfit: CrossFit) -> bool:
    """Whether the propensity is the user's own."""
    return crossfit.study.propensity is not None or crossfit._supplied is not None


def estimated_afresh(crossfit: CrossFit) -> CrossFit:
    """The same rows and folds, with the propensity's learner chosen by cross-validation.

    A column of wrong propensities may still tell who was likelier to be encouraged, so it is a covariate.
    """
    study, roles = crossfit.study, crossfit.study.roles
    column = study.settings()["propensity"]
    if isinstance(column, str) and column not in roles.covariates and np.ptp(study.column(column)):
        study = study.take(np.arange(study.rows)).replace(
            propensity=None, covariates=[*roles.covariates, column], features=roles.features
        )
    nuisance = replace(crossfit.nuisance, propensity="auto")
    return CrossFit(study._with(propensity=None), nuisance=nuisance, folds=crossfit.folds, seed=crossfit.seed)


def nuisance_for(crossfit: CrossFit, rows: np.ndarray) -> object:
    """The ``nuisance`` argument for a study of some of the rows."""
    supplied = crossfit._supplied
    return crossfit.nuisance if supplied is None else Predictions(*(line[..., rows] for line in supplied))
