"""Estimating what a given policy would achieve on a study."""

from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from jaxenc.errors import DataError, emit
from jaxenc.estimation.arms import any_arm, with_control
from jaxenc.estimation.averages import arm_shares, difference, performance
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.given_policy import resolve
from jaxenc.estimation.inputs import StudyScores, study_for
from jaxenc.estimation.lee import LeeBounds
from jaxenc.estimation.omitted import confounding_strength
from jaxenc.estimation.performance import (
    UNKNOWN,
    ConfoundingStrength,
    Evaluation,
    Performance,
    is_observed,
    study_scores,
)
from jaxenc.estimation.population import for_population
from jaxenc.estimation.scores import Estimator, Predictions, Scores
from jaxenc.estimation.selection import t_statistic
from jaxenc.study.sketch import shares_rows
from jaxenc.study.study import Study
from jaxenc.threads import serial_blas
from jaxenc.wording.phrases import listed
from jaxenc.wording.sentences import say

# In standard errors. Far above the usual 2, since nearly every policy that is tested is innocent.
FOLLOWS_THE_DRAW = 5.0


def require_overlap(crossfit: CrossFit, needed: np.ndarray | float = 1.0) -> None:
    """Refuse if too much rests on an arm that was not seen. ``needed`` is each arm's use, [arms, n]."""
    study = crossfit.study
    who, unseen = crossfit.unseen.excess(study, needed), crossfit.unseen
    if who is not None and study._several_arms:
        columns = say("separating-columns", columns=unseen.columns)
        raise DataError(
            f"There is no overlap in {study.roles.encouragement!r} for {who}: people like them never, or "
            f"almost never, got {listed(unseen.arms(study, needed))}.{columns} The data cannot show what "
            "that arm would do for them. If they cannot get it, say so with --eligible (in Python, "
            "eligible=). Otherwise merge it with another arm, or leave those rows out."
        )
    if who is not None:
        raise DataError(
            f"There is no overlap in {study.roles.encouragement!r} for {who}: people like them were always, "
            f"or never, encouraged, or nearly so ({crossfit.without_overlap.sum():,} of {study.rows:,} rows "
            f"lack an arm).{say('separating-columns', columns=crossfit.unseen.columns)} "
            "The data cannot show what the other choice would do for those people, and an estimate "
            "from clipped propensities would only look precise. Use `jaxenc scorecard` or je.bounds, which "
            "give bounds under stated assumptions, or keep only the rows that could have had either arm. "
            "If a covariate was measured after the encouragement, leave it out."
        )


def _without_gains(figures: Performance) -> Performance:
    groups = {label: _without_gains(group) for label, group in figures.groups.items()}
    gaps = {pair: _without_gains(gap) for pair, gap in figures.gaps.items()}
    return replace(figures, gain=UNKNOWN, takeup_gain=UNKNOWN, groups=groups, gaps=gaps)


def seen_before(study: Study, policy: Any) -> list[str]:
    """Warn if the policy was trained on the study's rows, or on many of them."""
    sketch = getattr(policy, "_sketch", None)
    same = getattr(policy, "trained_on", None) == study.fingerprint
    seen = same or (sketch is not None and shares_rows(study, policy.columns, sketch))
    return [say("trained-on-these-rows", same=same)] if seen else []


def without_wild_outcomes(crossfit: CrossFit, change: np.ndarray) -> list[str]:
    """A warning that gives the gain with outliers winsorised, for this ``change`` in each row's chance."""
    study = crossfit.study
    if not study._has_wild_outcomes or not change.any():
        return []
    gain = difference(replace(crossfit.scored(), scores=crossfit.split()[1]), change, 0 * change).gain
    return [say("gain-without-wild-values", study=study, gain=gain)]


def _policy_cautions(crossfit: CrossFit, policy: Any, probability: np.ndarray) -> list[str]:
    """Warn of a policy that knows more of these rows than it could know of new people."""
    study = crossfit.study
    if seen := seen_before(study, policy):
        return seen
    if is_observed(study, probability) or not np.ptp(probability, axis=-1).any():
        return []
    residual = study._assigned - crossfit.predictions.propensity
    centred = probability - np.average(probability, -1, study.weights, keepdims=True)
    follows = abs(t_statistic(study, any_arm(centred * residual))) > FOLLOWS_THE_DRAW
    if follows or any(np.array_equal(probability, column) for column in (study.treated, study.outcome)):
        return [say("policy-tracks-the-draw")]
    return []


def _describe(policy: Any) -> str:
    if isinstance(policy, Real):
        return f"encouraging {float(policy):.0%} at random"
    if not isinstance(policy, str):
        return "the policy"
    if policy.startswith("arm:"):
        return f"giving everyone {policy.removeprefix('arm:')!r}"
    named = {"everyone": "encouraging everyone", "nobody": "encouraging nobody"}
    named["observed"] = "the observed assignment"
    return named.get(policy, f"the policy in {policy.removeprefix('column:')!r}")


def _changes(study: Study, figures: Performance, subject: str, baseline: str) -> str:
    gain, said = figures.gain, partial(say, study=study, figures=figures, subject=subject, baseline=baseline)
    return said("changes", measured=not np.isnan(gain.se), better=study.sign * gain.estimate > 0)


def _gap_findings(study: Study, figures: Performance, change: bool) -> list[str]:
    widest, gaps = figures.widest_gap(), len(figures.gaps)
    return (
        [say("widest-gap", study=study, change=change, widest=widest, gaps=gaps, several=gaps > 1)]
        if widest
        else []
    )


def _result(
    crossfit: CrossFit,
    figures: Performance,
    findings: list[str],
    cautions: list[str],
    lee: LeeBounds | None,
    probability: np.ndarray | None,
    strength: ConfoundingStrength | None,
    **settings: Any,
) -> Evaluation:
    """Assemble the ``Evaluation``, with the study's and the models' warnings, and emit its warnings."""
    if settings["estimator"] == "direct":
        cautions = [*cautions, say("direct-intervals")]
    if strength is not None:
        findings = [*findings, strength.sentence(crossfit.study)]
    fields = crossfit.described(settings, findings, [*crossfit.study.warnings, *cautions, *crossfit.warnings])
    if probability is not None and crossfit.study._several_arms:
        fields["arms"] = arm_shares(crossfit.study, probability)
    result = Evaluation.of(
        figures, **fields, lee_bounds=lee, sensitivity=strength, overlap=crossfit.overlap()
    )
    emit(result.warnings)
    return result


@serial_blas()
def evaluate(
    study: Study,
    policy: Any,
    *,
    population: Any = None,
    estimator: Estimator = "doubly-robust",
    nuisance: Any = "auto",
    folds: int = 5,
    seed: int = 0,
) -> Evaluation:
    """Estimate a policy's value, take-up and encouragement rate, overall and by group.

    ``policy`` is "everyone", "nobody", "observed", "column:NAME", one chance for all, an array of chances,
    or anything with ``probability(table)``. A policy that needs an arm that the study never shows is refused.
    With several arms it is "arm:LABEL", each row's arm by its label, or the chances of each arm under its
    label in a dictionary or a DataFrame.
    With a ``population``, a table or file of the people who will be served, the figures describe them.
    """
    study = for_population(study_for(study, policy, nuisance), population)
    crossfit = CrossFit(study, nuisance=nuisance, folds=folds, seed=seed)
    probability = resolve(study, policy)
    # Encouraging everyone alike is of interest only for its gain, which needs the arm of nobody as well.
    gain_needs = with_control(0 * probability, any_arm(probability))
    needed = with_control(probability) * (not is_observed(study, probability))
    require_overlap(crossfit, np.maximum(needed, gain_needs * (not np.ptp(probability, axis=-1).any())))
    figures = performance(crossfit.scored(estimator), probability)
    subject, cautions = _describe(policy), _policy_cautions(crossfit, policy, probability)
    levels = say("levels-under-policy", subject=subject, study=study, figures=figures)
    findings = [levels, *_gap_findings(study, figures, change=False)]
    lee = strength = None
    if (who := crossfit.unseen.excess(study, gain_needs)) is not None:
        figures = _without_gains(figures)
        cautions.append(say("gain-needs-overlap", who=who))
    elif probability.any():
        findings.insert(0, _changes(study, figures, subject, "encouraging nobody"))
        # As a policy for new people, the status quo is the chance of encouragement and not the draw.
        chance = crossfit.predictions.propensity if is_observed(study, probability) else probability
        cautions += without_wild_outcomes(crossfit, chance)
        if estimator == "doubly-robust":
            strength = confounding_strength(crossfit, chance, figures.gain)
        if (lee := crossfit.lee_bounds(chance)) is not None:
            findings.insert(1, lee.sentence(study._outcome_label, subject))
    return _result(
        crossfit, figures, findings, cautions, lee, probability, strength, policy=subject, estimator=estimator
    )


def compare(
    study: Study,
    first: Any,
    second: Any,
    *,
    population: Any = None,
    estimator: Estimator = "doubly-robust",
    nuisance: Any = "auto",
    folds: int = 5,
    seed: int = 0,
) -> Evaluation:
    """Estimate every figure of the ``first`` policy minus that of the ``second``, with paired intervals."""
    study = for_population(study_for(study, first, second, nuisance), population)
    crossfit = CrossFit(study, nuisance=nuisance, folds=folds, seed=seed)
    one, other = resolve(study, first), resolve(study, second)
    # Rows on which the policies agree cancel, whatever their overlap.
    changed = np.abs(with_control(one) - with_control(other))
    require_overlap(crossfit, changed)
    figures = difference(crossfit.scored(estimator), one, other)
    subject = _describe(first).replace("the policy", "the first policy", 1)
    baseline = _describe(second).replace("the policy", "the second policy", 1)
    findings = [_changes(study, figures, subject, baseline), *_gap_findings(study, figures, change=True)]
    cautions = [*_policy_cautions(crossfit, first, one), *_policy_cautions(crossfit, second, other)]
    if not (is_observed(study, one) or is_observed(study, other)):
        cautions += without_wild_outcomes(crossfit, one - other)
    bounded, whose = (
        (one, subject) if study._several_arms else (resolve(study, "everyone"), "encouraging everyone")
    )
    if (lee := crossfit.lee_bounds(bounded)) is not None:
        findings.append(lee.sentence(study._outcome_label, whose))
    settings = {"policy": subject, "minus": baseline, "estimator": estimator}
    return _result(crossfit, figures, findings, cautions, None, None, None, **settings)


def scores(
    study: Study,
    *,
    estimator: Estimator = "doubly-robust",
    nuisance: Any = "auto",
    folds: int = 5,
    seed: int = 0,
) -> Scores:
    """Cross-fitted scores of value and take-up under each arm, for the rows of ``study.table``.

    The arms are in the order of ``study.arm_labels``. A plain trial's scores of take-up are NaN.
    """
    study = study_for(study, nuisance)
    crossfit = CrossFit(study, nuisance=nuisance, folds=folds, seed=seed)
    require_overlap(crossfit)
    emit((*study.warnings, *crossfit.warnings))
    value, takeup = crossfit.scores(estimator)
    found = StudyScores(value, takeup if study.roles.treatment else np.nan * takeup)
    found.study = study
    if study.rows_without_outcome:
        predictions = Predictions(*(array[..., study.has_outcome] for array in crossfit.predictions))
        found.complete = study_scores(study, predictions, estimator, study.has_outcome)
    return found
