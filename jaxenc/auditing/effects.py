"""Responsiveness, efficacy and the encouragement score: their signals, and a prediction for each person.

Efficacy and the score are in the outcome's own units and sign, net of the cost of treatment. The cost of
encouragement is the same for everyone, so it enters only where someone is chosen.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxenc.auditing.forecast import Forecast, Signal, at_group_levels, forecasts
from jaxenc.auditing.influence import Population, Statistic, cell_means, centred
from jaxenc.data.study import Study
from jaxenc.effect_model.effects import STRONG_F
from jaxenc.errors import DataError
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.nuisance import check_choice, per_row
from jaxenc.estimation.scores import arm_scores

Efficacy = Literal["auto", "instrument", "unconfounded"]
EFFECTS = ("responsiveness", "efficacy", "score")
# Below this fraction of their group's responsiveness, people's efficacy comes more and more from the model.
UNRESPONSIVE = 1 / 3


def is_strong(first_stage: Statistic) -> bool:
    """Whether an effect on take-up is far enough from zero to divide by."""
    return first_stage.value**2 > STRONG_F * first_stage.se**2


class Reading(NamedTuple):
    """One reading of efficacy τ, as the moment E[instrument · (outcome − τ · exposure) | X] = 0."""

    outcome: np.ndarray
    exposure: np.ndarray
    instrument: np.ndarray
    signal: Signal
    score: np.ndarray  # the most precise signal of the encouragement score that this reading allows
    extrapolated: np.ndarray  # the rows about whose efficacy the data say next to nothing


@dataclass(frozen=True, eq=False)
class Effects:
    """Everything that the audit knows of each row."""

    crossfit: CrossFit
    chosen: str  # the key of the reading that the figures use
    readings: dict[str, Reading]
    signals: dict[str, Signal]  # for each of EFFECTS
    forecasts: dict[str, Forecast]  # for each of EFFECTS
    unidentified: np.ndarray  # the rows of groups whose efficacy cannot be estimated

    @property
    def study(self) -> Study:
        """The study that the effects belong to."""
        return self.crossfit.study

    def predicted(self, effect: str) -> np.ndarray:
        """Each row's out-of-fold prediction, NaN for an efficacy that cannot be estimated."""
        values = self.forecasts[effect].out_of_fold
        return np.where(self.unidentified, np.nan, values) if effect == "efficacy" else values

    def table(self) -> pd.DataFrame:
        """One row for each row of the study, indexed by its position in the input."""
        study = self.study
        group = (
            {"group": pd.Categorical.from_codes(study.group, study.group_labels)}
            if study.group_labels
            else {}
        )
        return pd.DataFrame(
            {
                **group,
                **{effect: self.predicted(effect) for effect in EFFECTS},
                "extrapolated": self.readings[self.chosen].extrapolated,
            },
            index=pd.Index(study.kept, name="row"),
        )


def supplied_effects(study: Study, effects: Any) -> dict[str, Forecast]:
    """The user's own predictions, checked, and made net of the cost of treatment like ours."""
    if effects is None:
        return {}
    if not isinstance(effects, Mapping | pd.DataFrame):
        raise DataError(
            f"effects is a {type(effects).__name__}. Give a dict or a DataFrame with any of the keys "
            f"{', '.join(EFFECTS)}, such as effects={{'score': model.effect(X)}}."
        )
    given = {}
    for name, values in effects.items():
        check_choice("A key of effects", name, EFFECTS)
        values = study.column(values) if isinstance(values, str) else values
        # EconML answers with a column where the outcome was given as one.
        values = np.ravel(values) if np.shape(values)[1:] == (1,) else values
        given[name] = per_row(study, values, f"effects[{name!r}]")
    if np.abs(given.get("responsiveness", 0.0)).max() > 2:
        raise DataError(
            f"effects['responsiveness'] reaches {np.abs(given['responsiveness']).max():g}. Give changes in "
            "the chance of take-up, from −1 to 1, not percentage points."
        )
    if "efficacy" in given:
        given["efficacy"] = given["efficacy"] - study.sign * study.treatment_cost
    return {name: Forecast(values, values, "supplied") for name, values in given.items()}


def _calibrated(crossfit: CrossFit, predicted: np.ndarray, takeup: np.ndarray) -> np.ndarray:
    """Predicted responsiveness, moved to each group's true level and shrunk to the spread that holds up."""
    group, weights = crossfit.study.group, crossfit.study.weights
    cell = group * crossfit.folds + crossfit.fold
    spread = centred(predicted, cell, weights)
    variance = cell_means(spread**2, group, weights)
    slope = cell_means(spread * takeup, group, weights) / np.where(variance > 0, variance, 1.0)
    return cell_means(takeup, group, weights)[group] + np.clip(slope, 0.0, 2.0)[group] * spread


def _instrument_reading(
    study: Study, score: np.ndarray, takeup: np.ndarray, responsiveness: np.ndarray, weak: np.ndarray
) -> Reading:
    """Efficacy as the conditional Wald ratio, by the score of Wang and Tchetgen Tchetgen (2018).

    That score divides by responsiveness. Here the divisor's inverse tapers to zero with the responsiveness,
    and the regression weights each row by its square, so nothing is unstable where it is near zero.
    """
    level, mean_score = (
        cell_means(line, study.group, study.weights)[study.group] for line in (takeup, score)
    )
    level = np.where(weak, 1.0, level)
    ratio, floor = mean_score / level, UNRESPONSIVE * np.abs(level)
    usable = ~weak & (np.abs(responsiveness) > floor / 4)
    signal = ratio + usable * (score - ratio * takeup) / np.where(usable, responsiveness, 1.0)
    return Reading(
        outcome=score,
        exposure=takeup,
        instrument=~weak * level * responsiveness / np.maximum(responsiveness**2, floor**2),
        signal=Signal(signal, usable * responsiveness**2),
        score=score,
        extrapolated=weak | (np.abs(responsiveness) < floor),
    )


def _unconfounded_reading(crossfit: CrossFit, takeup: np.ndarray, responsiveness: np.ndarray) -> Reading:
    """Efficacy as the contrast between treated and untreated people with the same covariates."""
    study, predictions, clip = crossfit.study, crossfit.predictions, crossfit.nuisance.clip
    chance = predictions.takeup[0] + predictions.propensity * (predictions.takeup[1] - predictions.takeup[0])
    clipped = np.clip(chance, clip, 1 - clip)
    means = np.stack([crossfit.predict(study.outcome, train=study.treated == taken) for taken in (0, 1)])
    untreated, treated = arm_scores(study.treated, study.outcome, clipped, means, "doubly-robust")
    cost, ones = study.sign * study.treatment_cost, np.ones(study.rows)
    contrast, predicted = treated - untreated - cost, means[1] - means[0] - cost
    return Reading(
        outcome=contrast,
        exposure=ones,
        instrument=ones,
        signal=Signal(contrast, clipped * (1 - clipped)),
        score=predicted * takeup + responsiveness * (contrast - predicted),
        extrapolated=chance != clipped,
    )


def estimate_effects(
    crossfit: CrossFit, groups: dict[str, Population], chosen: str, supplied: dict[str, Forecast]
) -> Effects:
    """Learn whichever of the three effects the user did not supply."""
    study, scores, found = crossfit.study, crossfit.scores(), dict(supplied)
    takeup = scores.takeup[1] - scores.takeup[0]
    score = scores.value[1] - scores.value[0] + study.sign * study.encouragement_cost
    # With both factors supplied, the score is their product and there is nothing left to learn.
    learned = {} if {"responsiveness", "efficacy"} <= set(found) else forecasts(crossfit)
    responsiveness = found["responsiveness"] = (learned | found)["responsiveness"]
    if "score" in found and study.treatment_cost:
        net = found["score"].out_of_fold - study.sign * study.treatment_cost * responsiveness.out_of_fold
        found["score"] = Forecast(net, net, "supplied")

    weak = ~np.array([is_strong(group.mean(takeup)) for group in groups.values()])[study.group]
    calibrated = _calibrated(crossfit, responsiveness.out_of_fold, takeup)
    readings = {
        "instrument": _instrument_reading(study, score, takeup, calibrated, weak),
        "unconfounded": _unconfounded_reading(crossfit, takeup, calibrated),
    }
    signals = {"responsiveness": Signal(takeup), "efficacy": readings[chosen].signal, "score": Signal(score)}
    unidentified = weak & (chosen == "instrument") & ("efficacy" not in found)
    if "efficacy" not in found:
        found["efficacy"] = (
            learned["efficacy"]
            if chosen == "instrument"
            else at_group_levels(crossfit, learned["as_chosen"], signals["efficacy"])
        )

    if not supplied and chosen == "instrument":
        found["score"] = learned["gain"]
    elif "score" not in found:
        efficacy = found["efficacy"]
        product = (
            responsiveness.out_of_fold * efficacy.out_of_fold,
            responsiveness.sequential * efficacy.sequential,
        )
        found["score"] = Forecast(*product, "responsiveness × efficacy")
        if unidentified.any():
            direct = learned["gain"]
            found["score"] = Forecast(
                np.where(unidentified, direct.out_of_fold, product[0]),
                np.where(unidentified, direct.sequential, product[1]),
                f"{direct.learner} where the first stage is weak",
            )
    return Effects(crossfit, chosen, readings, signals, found, unidentified)
