"""How the propensity, take-up and the outcome are to be modelled."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np

from jaxenc.data.study import Study
from jaxenc.errors import DataError, suggest
from jaxenc.estimation.glm import CLIP
from jaxenc.estimation.scores import Predictions

LEARNERS = ("auto", "glm", "boosted")
OutcomeModel = Literal["direct", "through-takeup"]


def check_choice(argument: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse a ``value`` that is not one of the ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{argument} is {value!r}, which is not known. {suggest(value, choices)}")


def _check_learner(argument: str, learner: Any) -> None:
    if isinstance(learner, str):
        check_choice(argument, learner, LEARNERS)
    elif isinstance(learner, type):
        raise DataError(
            f"{argument} is the class {learner.__name__}. Pass an instance: {learner.__name__}()."
        )
    elif not (hasattr(learner, "fit") and (hasattr(learner, "predict") or hasattr(learner, "predict_proba"))):
        raise DataError(
            f"{argument} is a {type(learner).__name__}, which has no fit and predict methods. "
            'Pass "auto", "glm", "boosted" or a scikit-learn estimator.'
        )


@dataclass(frozen=True, kw_only=True)
class Nuisance:
    """The learner of each nuisance: "auto", "glm", "boosted" or a scikit-learn estimator.

    ``outcome_model="direct"`` regresses the outcome within each arm, which assumes nothing about who takes
    the treatment. "through-takeup" is the paper's μ₀ + p·τ, which needs treatment to be unconfounded.
    Propensities are kept at least ``clip`` from 0 and 1.
    """

    propensity: Any = "auto"
    takeup: Any = "auto"
    outcome: Any = "auto"
    outcome_model: OutcomeModel = "direct"
    clip: float = CLIP

    def __post_init__(self) -> None:
        for role in ("propensity", "takeup", "outcome"):
            _check_learner(f"The {role} learner", getattr(self, role))
        check_choice("outcome_model", self.outcome_model, get_args(OutcomeModel))
        if not isinstance(self.clip, Real) or not 0 < self.clip <= 0.1:
            raise DataError(f"clip is {self.clip!r}. Give a number above 0 and at most 0.1, such as {CLIP}.")


def as_nuisance(nuisance: Any) -> Nuisance:
    """The settings that a ``nuisance=`` argument stands for. Ready predictions leave the defaults."""
    if isinstance(nuisance, Nuisance):
        return nuisance
    if isinstance(nuisance, Predictions):
        return Nuisance()
    _check_learner("nuisance", nuisance)
    return Nuisance(propensity=nuisance, takeup=nuisance, outcome=nuisance)


def per_row(study: Study, values: Any, what: str, *, arms: bool = False, chance: bool = False) -> np.ndarray:
    """The user's numbers for the study's rows, checked. They may cover the dropped rows too."""
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be numbers, but: {error}") from error
    shape = (2, study.rows) if arms else (study.rows,)
    if array.shape == (*shape[:-1], study.input_rows):
        array = array[..., study.kept]
    elif array.ndim == 0 and not arms:
        array = np.full(shape, array)
    if array.shape != shape:
        order = ": first without encouragement, then with it" if arms else ", one number for each row"
        raise DataError(f"{what} has the shape {array.shape}, but the study needs {shape}{order}.")
    wrong = ~((array >= 0) & (array <= 1)) if chance else ~np.isfinite(array)
    if wrong.any():
        wanted = "chances from 0 to 1" if chance else "finite numbers"
        raise DataError(f"{what} holds {array[wrong][0]:g} ({wrong.sum():,} such values). Give {wanted}.")
    return array


def checked_predictions(study: Study, given: Predictions) -> Predictions:
    """The user's own predictions as float64 arrays over the study's rows."""
    return Predictions(
        per_row(study, given.propensity, "Predictions.propensity", chance=True),
        per_row(study, given.takeup, "Predictions.takeup", arms=True, chance=True),
        per_row(study, given.outcome, "Predictions.outcome", arms=True),
    )
