"""How the propensity, take-up and the outcome are to be modelled."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, get_args

from jaxenc.errors import DataError, check_choice
from jaxenc.estimation.glm import CLIP
from jaxenc.estimation.scores import Predictions

LEARNERS = ("auto", "glm", "boosted")
_PREDICTS = ("predict", "predict_proba", "final_estimator")
OutcomeModel = Literal["direct", "through-takeup"]


def _check_learner(argument: str, learner: Any) -> None:
    if isinstance(learner, str):
        check_choice(argument, learner, LEARNERS)
    elif isinstance(learner, type):
        raise DataError(
            f"{argument} is the class {learner.__name__}. Pass an instance: {learner.__name__}()."
        )
    # A stack shows its predict method only once it is fitted.
    elif not (hasattr(learner, "fit") and any(hasattr(learner, name) for name in _PREDICTS)):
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
