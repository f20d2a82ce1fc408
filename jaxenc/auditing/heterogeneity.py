"""How the predicted effects vary from person to person, and whether that variation is real."""

import math

import numpy as np
import pandas as pd

from jaxenc.auditing.budgets import budget_grid, rank_by_score
from jaxenc.auditing.decomposition import outcome_change
from jaxenc.auditing.effects import EFFECTS, AuditedEffects
from jaxenc.auditing.levels import levels_for
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.influence import Statistic, Subpopulation, everyone
from jaxenc.estimation.performance import observed_scores
from jaxenc.estimation.pseudo_outcomes import PseudoOutcome, centred
from jaxenc.estimation.ranking import Ranking
from jaxenc.estimation.skew import event_jumps
from jaxenc.study.study import Study

BINS = 30
# In standard errors. Propensities are out of fold and not sequential, which a test must allow for.
ASSIGNMENT_VARIES = 4.0


def distribution_table(effects: AuditedEffects) -> pd.DataFrame:
    """A histogram of each predicted effect in each group. The end bins hold the outer 0.5% too."""
    frames = []
    for effect in EFFECTS:
        values = effects.predicted(effect)
        if np.isnan(values).all():
            continue
        low, high = np.nanquantile(values, [0.005, 0.995])
        margin = 0.0 if high - low > 1e-6 * abs(high) else 0.05 * abs(high) or 1.0
        edges = np.linspace(low - margin, high + margin, BINS + 1)
        for label, group in effects.groups.items():
            if not np.isnan(own := values[group.rows]).any():
                mass = np.histogram(np.clip(own, edges[0], edges[-1]), edges, weights=group.weights)[0]
                cells = {"low": edges[:-1], "high": edges[1:], "share": mass / mass.sum()}
                frames.append(pd.DataFrame({"effect": effect, "group": label, **cells}))
    return pd.concat(frames, ignore_index=True)


def _slope(crossfit: CrossFit, pseudo: PseudoOutcome, predicted: np.ndarray, group: np.ndarray) -> Statistic:
    """The slope of a pseudo-outcome on its prediction, within group and fold: 1 if calibrated, 0 if noise.

    The prediction's rank is its instrument, so that a few extreme predictions cannot drown the rest.
    """
    study = crossfit.study
    precision = pseudo.precision * np.isfinite(predicted)
    cell, weights = group * crossfit.folds + crossfit.fold, study.weights * precision
    spread = centred(np.nan_to_num(predicted), cell, weights)
    rank = precision * np.round(0.5 - Ranking.of(spread, weights, cell).place, 9)
    tested = Subpopulation(study, np.flatnonzero(precision))
    return tested.mean(pseudo.centred(cell, weights) * rank) / tested.mean(rank * spread)


def calibration_table(effects: AuditedEffects) -> pd.DataFrame:
    """For each effect, whether people predicted to differ within a group do differ on held-out rows."""
    rows = []
    for name in EFFECTS:
        predicted = effects.forecasts[name].sequential
        slope = _slope(
            effects.crossfit, effects.pseudo_outcomes[name], predicted, effects.study.group
        ).estimate
        rows.append({"effect": name, **slope.columns("slope"), "real": slope.low > 0})
    return pd.DataFrame(rows)


def qini(effects: AuditedEffects, budget: float) -> tuple[pd.DataFrame, Statistic]:
    """The gain from encouraging the top of the ranking against a random share, and the area between them.

    The gain at random needs no prediction, so it uses every row, and the curve ends at that of everyone.
    """
    study, predicted = effects.study, effects.forecasts["score"].sequential
    tested = Subpopulation(study, np.flatnonzero(np.isfinite(predicted)))
    ranking = rank_by_score(study, np.nan_to_num(predicted), effects.crossfit.fold)
    whole = everyone(study).mean(effects.gain)
    deviation = effects.gain.centred(effects.crossfit.fold, study.weights)
    rows = []
    for share in budget_grid(budget):
        advantage, random = tested.mean(deviation * (ranking.top(share) - share)), whole * share
        targeted = outcome_change(study, random + advantage if share < 1 else random)
        row = {"budget": share, **targeted.columns("targeted")}
        row["random"] = outcome_change(study, random).estimate
        rows.append(row | advantage.estimate.columns("advantage"))
    return pd.DataFrame(rows), tested.mean(deviation * np.round(0.5 - ranking.place, 9))


def helps(study: Study, area: Statistic) -> bool:
    """Whether the ``area`` under the Qini curve shows, by a one-sided test, that targeting beats chance."""
    return (area * study.sign).lower(levels_for(study).targeting) > 0


def rank_correlation(first: np.ndarray, second: np.ndarray, population: Subpopulation) -> float:
    """Spearman's correlation with weights, over the rows where both are known. NaN if either is constant."""
    pair = np.stack([first[population.rows], second[population.rows]])
    known = np.isfinite(pair).all(axis=0)
    pair, weights = pair[:, known], population.weights[known]
    if not known.any() or (np.ptp(pair, axis=1) <= 1e-9 * np.abs(pair).max(axis=1)).any():
        return math.nan
    one, other = (Ranking.of(line, weights, np.zeros(len(line), int)).place - 0.5 for line in pair)
    return float(weights @ (one * other) / math.sqrt((weights @ one**2) * (weights @ other**2)))


def alignment_table(effects: AuditedEffects, calibration: pd.DataFrame) -> pd.DataFrame:
    """The rank correlation of predicted efficacy with predicted responsiveness in each group."""
    efficacy, responsiveness = effects.predicted("efficacy"), effects.predicted("responsiveness")
    reliable = calibration.set_index("effect")["real"][["efficacy", "responsiveness"]].all()
    found = [rank_correlation(efficacy, responsiveness, group) for group in effects.groups.values()]
    return pd.DataFrame({"group": list(effects.groups), "rank_correlation": found, "reliable": reliable})


def _as_observed(effects: AuditedEffects) -> PseudoOutcome:
    """What the study's own assignment did to each row's outcome, against not being encouraged."""
    study, crossfit, score = effects.study, effects.crossfit, effects.pseudo_outcomes["score"]
    response, winsorised = crossfit.response_weights(), None
    if score.winsorised is not None:
        outcome = crossfit.outcome + response * np.nan_to_num(study.training_outcome - study.outcome)
        winsorised = observed_scores(study, outcome).value - crossfit.split()[1].value[0]
    answered = crossfit.sample._replace(weights=study.weights * study.has_outcome)
    own = response * event_jumps(np.nan_to_num(study.training_outcome), study.encouraged, answered)
    jumps = np.stack([own - crossfit.jumps.value[0], np.zeros(study.rows)])
    values = observed_scores(study, crossfit.outcome).value - crossfit.scores().value[0]
    return PseudoOutcome(values, jumps, winsorised, score.unmeasured)


def self_selection_table(effects: AuditedEffects) -> pd.DataFrame:
    """Whether the study's own assignment targeted well. Empty if the chance was the same for everyone.

    ``advantage`` is its value less that of encouraging the same share at random. The other columns are rank
    correlations of the propensity with predictions, signed so that positive means well targeted for the
    three effects. ``clear`` is whether the advantage is more than chance.
    """
    study, crossfit, groups = effects.study, effects.crossfit, effects.groups
    chance, takeup, outcome = crossfit.predictions
    follows = _slope(crossfit, PseudoOutcome(study.encouraged), chance, np.zeros_like(study.group))
    if not follows.value > ASSIGNMENT_VARIES * follows.se:
        return pd.DataFrame(columns=["group", "advantage", "advantage_low", "advantage_high", "clear"])
    observed, level = _as_observed(effects), levels_for(study).self_selection
    predictions = {
        "responsiveness": effects.predicted("responsiveness"),
        "efficacy": study.sign * effects.predicted("efficacy"),
        "score": study.sign * effects.predicted("score"),
        "takeup": takeup[0] + chance * (takeup[1] - takeup[0]),
        "outcome": outcome[0] + chance * (outcome[1] - outcome[0]),
    }
    rows = []
    whole: dict[str | None, Subpopulation] = {None: everyone(study)}
    for label, people in [*whole.items(), *(groups.items() if study.group_labels else ())]:
        advantage = people.mean(observed) - people.mean(study.encouraged) * people.mean(effects.gain)
        clear = bool(advantage.direction(level / (1 if label is None else len(groups))))
        ranks = {name: rank_correlation(chance, line, people) for name, line in predictions.items()}
        rows.append({"group": label, **advantage.estimate.columns("advantage"), **ranks, "clear": clear})
    return pd.DataFrame(rows)
