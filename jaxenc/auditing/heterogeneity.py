"""How the predicted effects vary from person to person, and whether that variation is real."""

import math

import numpy as np
import pandas as pd

from jaxenc.auditing.effects import EFFECTS, Effects
from jaxenc.auditing.forecast import Signal
from jaxenc.auditing.influence import Population, Statistic, centred
from jaxenc.auditing.ranking import budget_grid, rank_by_score
from jaxenc.data.study import Study
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.performance import Estimate, study_scores
from jaxenc.estimation.ranking import Ranking
from jaxenc.estimation.scores import Predictions

BINS = 30
# In standard errors. Propensities are out of fold and not sequential, which a test must allow for.
ASSIGNMENT_VARIES = 4.0


def distribution_table(effects: Effects, groups: dict[str, Population]) -> pd.DataFrame:
    """A histogram of each predicted effect in each group. The end bins hold the outer 0.5% too."""
    frames = []
    for effect in EFFECTS:
        values = effects.predicted(effect)
        if np.isnan(values).all():
            continue
        low, high = np.nanquantile(values, [0.005, 0.995])
        margin = 0.0 if high - low > 1e-6 * abs(high) else 0.05 * abs(high) or 1.0
        edges = np.linspace(low - margin, high + margin, BINS + 1)
        for label, group in groups.items():
            if not np.isnan(own := values[group.rows]).any():
                mass = np.histogram(np.clip(own, edges[0], edges[-1]), edges, weights=group.weights)[0]
                cells = {"low": edges[:-1], "high": edges[1:], "share": mass / mass.sum()}
                frames.append(pd.DataFrame({"effect": effect, "group": label, **cells}))
    return pd.concat(frames, ignore_index=True)


def _slope(crossfit: CrossFit, signal: Signal, predicted: np.ndarray, group: np.ndarray) -> Statistic:
    """The slope of a signal on its prediction, within each group and fold: 1 if calibrated, 0 if noise.

    The prediction's rank is its instrument, so that a few extreme predictions cannot drown the rest.
    """
    study = crossfit.study
    precision = signal.precision * np.isfinite(predicted)
    cell, weights = group * crossfit.folds + crossfit.fold, study.weights * precision
    spread = centred(np.nan_to_num(predicted), cell, weights)
    rank = precision * np.round(0.5 - Ranking.of(spread, weights, cell).place, 9)
    tested = Population(study, np.flatnonzero(precision))
    return tested.mean(rank * centred(signal.values, cell, weights)) / tested.mean(rank * spread)


def calibration_table(effects: Effects) -> pd.DataFrame:
    """For each effect, whether people predicted to differ within a group do differ on held-out rows."""
    rows = []
    for name in EFFECTS:
        predicted = effects.forecasts[name].sequential
        slope = _slope(effects.crossfit, effects.signals[name], predicted, effects.study.group).estimate
        rows.append({"effect": name, **slope.columns("slope"), "real": slope.low > 0})
    return pd.DataFrame(rows)


def qini(effects: Effects, budget: float) -> tuple[pd.DataFrame, Estimate]:
    """The gain from encouraging the top of the ranking against a random share, and the area between them."""
    study, predicted = effects.study, effects.forecasts["score"].sequential
    tested = Population(study, np.flatnonzero(np.isfinite(predicted)))
    ranking = rank_by_score(study, np.nan_to_num(predicted), effects.crossfit.fold)
    gain = effects.signals["score"].values - study.sign * study.encouragement_cost
    surprise = centred(gain, effects.crossfit.fold, study.weights)
    rows = []
    for share in budget_grid(budget):
        advantage, random = tested.mean((ranking.top(share) - share) * surprise), tested.mean(gain) * share
        rows.append(
            {
                "budget": share,
                **(random + advantage).estimate.columns("targeted"),
                "random": random.value,
                **advantage.estimate.columns("advantage"),
            }
        )
    return pd.DataFrame(rows), tested.mean(np.round(0.5 - ranking.place, 9) * surprise).estimate


def helps(study: Study, change: Estimate) -> bool:
    """Whether a change in the outcome is clearly for the better."""
    return change.excludes_zero and study.sign * change.estimate > 0


def rank_correlation(first: np.ndarray, second: np.ndarray, population: Population) -> float:
    """Spearman's correlation with weights, over the rows where both are known. NaN if either is constant."""
    pair = np.stack([first[population.rows], second[population.rows]])
    known = np.isfinite(pair).all(axis=0)
    pair, weights = pair[:, known], population.weights[known]
    if not known.any() or (np.ptp(pair, axis=1) <= 1e-9 * np.abs(pair).max(axis=1)).any():
        return math.nan
    one, other = (Ranking.of(line, weights, np.zeros(len(line), int)).place - 0.5 for line in pair)
    return float(weights @ (one * other) / math.sqrt((weights @ one**2) * (weights @ other**2)))


def alignment_table(effects: Effects, groups: dict[str, Population], real: dict[str, bool]) -> pd.DataFrame:
    """The rank correlation of predicted efficacy with predicted responsiveness in each group."""
    efficacy, responsiveness = effects.predicted("efficacy"), effects.predicted("responsiveness")
    return pd.DataFrame(
        {
            "group": label,
            "rank_correlation": rank_correlation(efficacy, responsiveness, group),
            "reliable": real["efficacy"] and real["responsiveness"],
        }
        for label, group in groups.items()
    )


def self_selection_table(effects: Effects, groups: dict[str, Population]) -> pd.DataFrame:
    """Whether the study's own assignment targeted well. Empty if the chance was the same for everyone.

    ``advantage`` is its value less that of encouraging the same share at random. The other columns are rank
    correlations of the propensity with predictions, signed so that positive means well targeted for the
    three effects.
    """
    study, crossfit = effects.study, effects.crossfit
    chance, takeup, outcome = crossfit.predictions
    follows = _slope(crossfit, Signal(study.encouraged), chance, np.zeros_like(study.group))
    if not follows.value > ASSIGNMENT_VARIES * follows.se:
        return pd.DataFrame(columns=["group", "advantage", "advantage_low", "advantage_high"])
    without, encouraged = crossfit.scores().value
    seen = Predictions(chance, *(np.stack([line, line]) for line in (study.treated, study.outcome)))
    as_seen = study_scores(study, seen, "direct").value
    observed = np.where(study.encouraged == 1, as_seen[1], as_seen[0])
    predictions = {
        "responsiveness": effects.predicted("responsiveness"),
        "efficacy": study.sign * effects.predicted("efficacy"),
        "score": study.sign * effects.predicted("score"),
        "takeup": takeup[0] + chance * (takeup[1] - takeup[0]),
        "outcome": outcome[0] + chance * (outcome[1] - outcome[0]),
    }
    rows = []
    everyone: dict[str | None, Population] = {None: Population(study, np.arange(study.rows))}
    for label, people in [*everyone.items(), *(groups.items() if study.group_labels else ())]:
        advantage = people.mean(observed - without) - people.mean(study.encouraged) * people.mean(
            encouraged - without
        )
        correlations = {name: rank_correlation(chance, line, people) for name, line in predictions.items()}
        rows.append({"group": label, **advantage.estimate.columns("advantage"), **correlations})
    return pd.DataFrame(rows)
