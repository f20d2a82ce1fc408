"""Responsiveness, efficacy and the encouragement score: pseudo-outcomes, and a prediction for each person.

Efficacy and the score are in the outcome's own units and sign, net of the cost of treatment. The cost of
encouragement is the same for everyone, so it enters only where someone is chosen.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxenc.auditing.forecast import Forecast, at_group_levels, forecasts
from jaxenc.auditing.misfit import missed
from jaxenc.effect_model.effects import STRONG_F
from jaxenc.errors import DataError, check_choice
from jaxenc.estimation.averages import events_are_sized
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.influence import Statistic, Subpopulation, group_populations
from jaxenc.estimation.inputs import per_row
from jaxenc.estimation.pseudo_outcomes import PseudoOutcome, cell_means, centred
from jaxenc.estimation.response import completed
from jaxenc.estimation.scores import Scores, arm_scores
from jaxenc.estimation.skew import score_jumps
from jaxenc.study.study import Study

Efficacy = Literal["auto", "instrument", "unconfounded"]
EFFECTS = ("responsiveness", "efficacy", "score")
# Below this fraction of their group's responsiveness, people's efficacy comes more and more from the model.
UNRESPONSIVE = 1 / 3


def is_strong(first_stage: Statistic) -> bool:
    """Whether an effect on take-up is far enough from zero to divide by."""
    return first_stage.value**2 > STRONG_F * first_stage.se**2


def lifts(crossfit: CrossFit) -> tuple[PseudoOutcome, PseudoOutcome]:
    """The doubly robust pseudo-outcomes of responsiveness and of the encouragement score, in that order."""
    study, scored, zero = crossfit.study, crossfit.scored(), np.zeros(crossfit.study.rows)

    def score(of: Scores) -> np.ndarray:
        return of.value[1] - of.value[0] + study.sign * study.encouragement_cost

    of_outcome, of_takeup = (arms[1] - arms[0] for arms in scored.jumps)
    winsorised = score(crossfit.split()[1]) if study._has_wild_outcomes else None
    unmeasured = zero if scored.unidentified is None else scored.unidentified.mean(axis=0)
    unmeasured = unmeasured if events_are_sized(study) else zero + 1
    return (
        PseudoOutcome(scored.scores.takeup[1] - scored.scores.takeup[0], np.stack([zero, of_takeup])),
        PseudoOutcome(score(scored.scores), np.stack([of_outcome, zero]), winsorised, unmeasured),
    )


class Identification(NamedTuple):
    """One way to identify efficacy τ, as the moment E[instrument · (outcome − τ · exposure) | X] = 0."""

    outcome: PseudoOutcome
    exposure: PseudoOutcome
    instrument: np.ndarray
    uncorrected: np.ndarray  # the instrument as the model of responsiveness alone would have it
    unseen: np.ndarray  # from 0 to 1, how much of each row's efficacy the moment leaves to the model
    efficacy: PseudoOutcome  # the target of a regression of τ on the covariates
    score: PseudoOutcome  # the most precise one for the encouragement score that these assumptions allow
    extrapolated: np.ndarray  # the rows about whose efficacy the data say next to nothing


@dataclass(frozen=True, eq=False)
class AuditedEffects:
    """Each row's pseudo-outcomes and predicted effects, from which every table of the audit is computed."""

    crossfit: CrossFit
    groups: dict[str, Subpopulation]
    chosen: str  # the identification that the figures use: "instrument" or "unconfounded"
    identifications: dict[str, Identification]
    pseudo_outcomes: dict[str, PseudoOutcome]  # for each of EFFECTS
    forecasts: dict[str, Forecast]  # for each of EFFECTS
    unidentified: np.ndarray  # the rows of groups whose efficacy cannot be estimated
    unmeasured: np.ndarray  # the rows of groups with too few outcomes to show any effect on them

    @property
    def study(self) -> Study:
        """The study that the effects belong to."""
        return self.crossfit.study

    def predicted(self, effect: str) -> np.ndarray:
        """Each row's out-of-fold prediction, NaN for an efficacy that cannot be estimated."""
        values = self.forecasts[effect].out_of_fold
        if effect != "efficacy":
            return values
        learned = self.forecasts[effect].learner != "supplied"
        return np.where(self.unidentified | (self.unmeasured & learned), np.nan, values)

    @property
    def gain(self) -> PseudoOutcome:
        """The pseudo-outcome of what encouraging does to the outcome, net of both costs."""
        return self.pseudo_outcomes["score"] - self.study.sign * self.study.encouragement_cost

    def table(self) -> pd.DataFrame:
        """One row for each row of the study, indexed by its position in the input."""
        study, extrapolated = self.study, self.identifications[self.chosen].extrapolated
        predicted = {name: self.predicted(name) for name in EFFECTS}
        table = pd.DataFrame(predicted, index=pd.Index(study.kept, name="row"))
        if study.group_labels:
            table.insert(0, "group", pd.Categorical.from_codes(study.group, study.group_labels))
        return table.assign(extrapolated=extrapolated | self.unmeasured | self.crossfit.unidentified.rows)


def given_effects(study: Study, effects: Any) -> dict[str, Any]:
    """The user's own predictions by name, each a Series or an array. A column's blanks are kept."""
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
        if isinstance(values, str):
            values = study.column(values, blanks=bool(study.rows_without_outcome))
        # EconML answers with a column where the outcome was given as one.
        if np.shape(values)[1:] == (1,):
            values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.ravel(values)
        given[name] = values
    return given


def supplied_effects(study: Study, effects: dict[str, Any]) -> dict[str, Forecast]:
    """The user's own predictions, checked, and made net of the cost of treatment like ours."""
    given = {name: per_row(study, values, f"effects[{name!r}]") for name, values in effects.items()}
    if np.abs(given.get("responsiveness", 0.0)).max() > 2:
        raise DataError(
            f"effects['responsiveness'] reaches {np.abs(given['responsiveness']).max():g}. Give changes in "
            "the chance of take-up, from −1 to 1, not percentage points."
        )
    if "efficacy" in given:
        given["efficacy"] = given["efficacy"] - study.sign * study.treatment_cost
    return {name: Forecast(values, values, "supplied") for name, values in given.items()}


def _calibrated(crossfit: CrossFit, predicted: np.ndarray, takeup: np.ndarray) -> np.ndarray:
    """Predicted responsiveness, recalibrated in each group by regressing the ``takeup`` scores on it."""
    group, weights = crossfit.study.group, crossfit.study.weights
    cell = group * crossfit.folds + crossfit.fold
    spread = centred(predicted, cell, weights)
    variance = cell_means(spread**2, group, weights)
    slope = cell_means(spread * takeup, group, weights) / np.where(variance > 0, variance, 1.0)
    return cell_means(takeup, group, weights)[group] + np.clip(slope, 0.0, 2.0)[group] * spread


def _by_instrument(
    study: Study,
    groups: dict[str, Subpopulation],
    score: PseudoOutcome,
    takeup: PseudoOutcome,
    responsiveness: np.ndarray,
    weak: np.ndarray,
) -> Identification:
    """Efficacy as the conditional Wald ratio, by the score of Wang and Tchetgen Tchetgen (2018).

    That score divides by responsiveness. Here the divisor's inverse tapers to zero with the responsiveness,
    and the regression weights each row by its square, so nothing is unstable where it is near zero.
    """
    level, mean_score = (
        cell_means(line.training, study.group, study.weights)[study.group] for line in (takeup, score)
    )
    level = np.where(weak, 1.0, level)
    ratio, floor = mean_score / level, UNRESPONSIVE * np.abs(level)
    usable = ~weak & (np.abs(responsiveness) > floor / 4)
    efficacy = (score - takeup * ratio) * (usable / np.where(usable, responsiveness, 1.0)) + ratio
    inverse = ~weak * responsiveness / np.maximum(responsiveness**2, floor**2)
    excess = missed(study, groups, inverse * (takeup.values - responsiveness))
    return Identification(
        outcome=score,
        exposure=takeup,
        instrument=level * inverse * (1 - excess),
        uncorrected=level * inverse,
        unseen=1 - inverse * responsiveness,
        efficacy=replace(efficacy, precision=usable * responsiveness**2),
        score=score,
        extrapolated=weak | (np.abs(responsiveness) < floor),
    )


def _by_unconfoundedness(
    crossfit: CrossFit,
    groups: dict[str, Subpopulation],
    score: PseudoOutcome,
    takeup: PseudoOutcome,
    responsiveness: np.ndarray,
    weak: np.ndarray,
) -> Identification:
    """Efficacy as the contrast between treated and untreated people with the same covariates."""
    study, predictions, clip = crossfit.study, crossfit.predictions, crossfit.nuisance.clip
    chance = predictions.takeup[0] + predictions.propensity * (predictions.takeup[1] - predictions.takeup[0])
    clipped, response = np.clip(chance, clip, 1 - clip), crossfit.response_weights()
    arms = [(study.treated == taken) & study.has_outcome for taken in (0, 1)]
    compared = all(rows.any() for rows in arms)
    means = np.stack([crossfit.predict(study.training_outcome, train=a if compared else None) for a in arms])
    cost, ones = study.sign * study.treatment_cost, np.ones(study.rows)

    def contrast_of(outcome: np.ndarray) -> np.ndarray:
        filled = completed(study.treated, outcome, means, response)
        untreated, treated = arm_scores(study.treated, filled, clipped, means, "doubly-robust")
        return treated - untreated - cost

    seen = np.nan_to_num(study.training_outcome)
    jumps = score_jumps(study.treated, study.treated, seen, clipped, crossfit.sample, response).value
    contrast = PseudoOutcome(
        contrast_of(study.outcome),
        np.stack([jumps[1] - jumps[0], 0 * ones]),
        contrast_of(study.training_outcome) if study._has_wild_outcomes else None,
        score.unmeasured if compared else ones,
        clipped * (1 - clipped),
    )
    predicted = means[1] - means[0] - cost
    level = np.where(weak, 1.0, cell_means(takeup.values, study.group, study.weights)[study.group])
    shortfall = level * missed(study, groups, ~weak * (takeup.values - responsiveness) / level)
    return Identification(
        outcome=contrast,
        exposure=PseudoOutcome(ones),
        instrument=ones,
        uncorrected=ones,
        unseen=0 * ones,
        efficacy=contrast,
        score=takeup * predicted + (contrast - predicted) * (responsiveness + shortfall),
        extrapolated=chance != clipped,
    )


def estimate_effects(crossfit: CrossFit, chosen: str, supplied: dict[str, Forecast]) -> AuditedEffects:
    """Learn whichever of the three effects the user did not supply."""
    study, found, (takeup, score) = crossfit.study, dict(supplied), lifts(crossfit)
    # With both factors supplied, the score is their product and there is nothing left to learn.
    learned = {} if {"responsiveness", "efficacy"} <= set(found) else forecasts(crossfit)
    responsiveness = found["responsiveness"] = (learned | found)["responsiveness"]
    if "score" in found and study.treatment_cost:
        net = found["score"].out_of_fold - study.sign * study.treatment_cost * responsiveness.out_of_fold
        found["score"] = Forecast(net, net, "supplied")

    groups = group_populations(study)
    weak = ~np.array([is_strong(group.mean(takeup)) for group in groups.values()])[study.group]
    calibrated = _calibrated(crossfit, responsiveness.out_of_fold, takeup.values)
    identifications = {
        "instrument": _by_instrument(study, groups, score, takeup, calibrated, weak),
        "unconfounded": _by_unconfoundedness(crossfit, groups, score, takeup, calibrated, weak),
    }
    pseudo_outcomes = {"responsiveness": takeup, "efficacy": identifications[chosen].efficacy, "score": score}
    unidentified = weak & (chosen == "instrument") & ("efficacy" not in found)
    if "efficacy" not in found:
        found["efficacy"] = learned["efficacy"]
        if chosen != "instrument":
            found["efficacy"] = at_group_levels(crossfit, learned["as_chosen"], pseudo_outcomes["efficacy"])

    if not supplied and chosen == "instrument":
        found["score"] = learned["gain"]
    elif "score" not in found:
        product = [one * other for one, other in zip(responsiveness[:2], found["efficacy"][:2], strict=True)]
        found["score"] = Forecast(product[0], product[1], "responsiveness × efficacy")
        if unidentified.any():
            direct = learned["gain"]
            found["score"] = Forecast(
                np.where(unidentified, direct.out_of_fold, product[0]),
                np.where(unidentified, direct.sequential, product[1]),
                f"{direct.learner} where the first stage is weak",
            )
    unmeasured = ~np.array([group.measures(score) for group in groups.values()])[study.group]
    return AuditedEffects(
        crossfit, groups, chosen, identifications, pseudo_outcomes, found, unidentified, unmeasured
    )
