"""Estimating what a given policy would achieve on a study."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from jaxenc.data.study import Study
from jaxenc.errors import DataError, suggest
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.nuisance import per_row
from jaxenc.estimation.performance import (
    UNKNOWN,
    Evaluation,
    Performance,
    difference,
    is_observed,
    performance,
)
from jaxenc.estimation.result import emit
from jaxenc.estimation.scores import Estimator, Scores
from jaxenc.estimation.selection import standardised_mean

NAMED_POLICIES = ("everyone", "nobody", "observed", "column:NAME")
# In standard errors. Far above the usual 2, since nearly every policy that is tested is innocent.
FOLLOWS_THE_DRAW = 5.0
DIRECT_CAUTION = (
    "The direct estimator's intervals treat the fitted models as exact. They hide the models' error, so "
    "they are too narrow. The doubly robust estimator's intervals include it."
)


def resolve(study: Study, policy: Any) -> np.ndarray:
    """The chance that ``policy`` encourages each of the study's rows."""
    if hasattr(policy, "probability"):
        return per_row(study, policy.probability(study.table), "The policy's probability", chance=True)
    if not isinstance(policy, str):
        if hasattr(policy, "policy"):
            raise DataError(f"policy is a {type(policy).__name__}. Pass its .policy instead.")
        return per_row(study, policy, "The policy", chance=True)
    if policy.startswith("column:"):
        name = policy.removeprefix("column:")
        if name == study.roles.encouragement:
            return study.encouraged
        return per_row(study, study.column(name), f"The policy's column {name!r}", chance=True)
    if policy not in NAMED_POLICIES:
        hint = (
            f"Write 'column:{policy}'." if policy in study.table.columns else suggest(policy, NAMED_POLICIES)
        )
        raise DataError(f"policy is {policy!r}, which is not known. {hint}")
    return study.encouraged if policy == "observed" else np.full(study.rows, float(policy == "everyone"))


def require_overlap(crossfit: CrossFit, needed: np.ndarray | float = 1.0) -> None:
    """Refuse if too much rests on an arm that was not seen. ``needed`` [2, n] is each arm's use, by row."""
    study = crossfit.study
    if (who := crossfit.unseen.excess(study, needed)) is not None:
        raise DataError(
            f"There is no overlap in {study.roles.encouragement!r} for {who}: people like them were always, "
            f"or never, encouraged, or nearly so ({crossfit.without_overlap.sum():,} of {study.rows:,} rows "
            "lack an arm). The data cannot show what the other choice would do for them, and an estimate "
            "from clipped propensities would only look precise. Use `jaxenc scorecard` or je.bounds, which "
            "give bounds under stated assumptions, or keep only the rows that could have had either arm. "
            "If a covariate was measured after the encouragement, leave it out."
        )


def _arms_used(study: Study, probability: np.ndarray) -> np.ndarray:
    """How much a policy's value uses each arm's score of each row, [2, n]."""
    return np.stack([1 - probability, probability]) * (not is_observed(study, probability))


def _without_gains(figures: Performance) -> Performance:
    groups = {label: _without_gains(group) for label, group in figures.groups.items()}
    gaps = {pair: _without_gains(gap) for pair, gap in figures.gaps.items()}
    return replace(figures, gain=UNKNOWN, takeup_gain=UNKNOWN, groups=groups, gaps=gaps)


def _policy_cautions(crossfit: CrossFit, policy: Any, probability: np.ndarray) -> list[str]:
    """Warn of a policy that knows more of these rows than it could know of new people."""
    study = crossfit.study
    if getattr(policy, "trained_on", None) == study.fingerprint:
        return [
            "The policy was trained on these very rows, so its figures here are optimistic. Quote the "
            "cross-validated figures of its fit, or evaluate it on other rows."
        ]
    if is_observed(study, probability) or not np.ptp(probability):
        return []
    luck = study.encouraged - crossfit.predictions.propensity
    centred = probability - np.average(probability, weights=study.weights)
    follows = (
        abs(standardised_mean(centred * luck, crossfit.sample, np.arange(study.rows))) > FOLLOWS_THE_DRAW
    )
    if follows or any(np.array_equal(probability, column) for column in (study.treated, study.outcome)):
        return [
            "The policy tracks the study's encouragement more closely than the covariates can explain, so "
            "its figures may be biased. It may use only what was known before the encouragement; add "
            "whatever it uses to the covariates."
        ]
    return []


def _describe(policy: Any) -> str:
    if isinstance(policy, Real):
        return f"encouraging {float(policy):.0%} at random"
    if not isinstance(policy, str):
        return "the policy"
    named = {"everyone": "encouraging everyone", "nobody": "encouraging nobody"}
    if policy == "observed":
        return "the observed assignment"
    return named.get(policy, f"the policy in {policy.removeprefix('column:')!r}")


def _measure(study: Study) -> str:
    net = study.treatment_cost or study.encouragement_cost
    return f"mean {study.roles.outcome}{' with costs counted' if net else ''}"


def _verdict(study: Study, figures: Performance) -> str:
    if np.isnan(figures.gain.se):
        return ""
    if not figures.gain.excludes_zero:
        return " The change in the outcome is not distinguishable from zero."
    return f" {'Lower' if study.sign < 0 else 'Higher'} is better, so that is " + (
        "an improvement." if study.sign * figures.gain.estimate > 0 else "a loss."
    )


def _changes(study: Study, figures: Performance, subject: str, baseline: str) -> str:
    return (
        f"Against {baseline}, {subject} changes {_measure(study)} by {figures.gain} and take-up by "
        f"{figures.takeup_gain}.{_verdict(study, figures)}"
    )


def _gap_findings(figures: Performance, verb: str) -> list[str]:
    if (widest := figures.widest_gap()) is None:
        return []
    high, low, gap = widest
    among = (
        f" This is the widest of {len(figures.gaps)} gaps, so chance inflates it. "
        "Its interval allows for that."
        if len(figures.gaps) > 1
        else ""
    )
    return [f"{verb} in the group {high!r} exceeds that in {low!r} by {gap}.{among}"]


def _result(
    crossfit: CrossFit, figures: Performance, findings: list[str], cautions: list[str], **settings: Any
) -> Evaluation:
    study = crossfit.study
    if settings["estimator"] == "direct":
        cautions = [*cautions, DIRECT_CAUTION]
    return Evaluation.of(
        figures,
        outcome=study.roles.outcome,
        rows=study.rows,
        rows_dropped=study.rows_dropped,
        overlap=crossfit.overlap(),
        findings=tuple(findings),
        warnings=tuple(dict.fromkeys([*study.warnings, *cautions, *crossfit.warnings])),
        assumptions=crossfit.assumptions(),
        settings={**settings, **crossfit.settings(), "study": study.settings()},
    )


def evaluate(
    study: Study,
    policy: Any,
    *,
    estimator: Estimator = "doubly-robust",
    nuisance: Any = "auto",
    folds: int = 5,
    seed: int = 0,
) -> Evaluation:
    """Estimate a policy's value, take-up and encouragement rate, overall and by group.

    ``policy`` is "everyone", "nobody", "observed", "column:NAME", one chance for all, an array of chances,
    or anything with ``probability(table)``. A policy that needs an arm that the study never shows is refused.
    """
    crossfit = CrossFit(study, nuisance=nuisance, folds=folds, seed=seed)
    probability = resolve(study, policy)
    # Encouraging everyone alike is of interest only for its gain, which needs the arm of nobody as well.
    gain_needs = np.stack([probability, 0 * probability])
    require_overlap(
        crossfit, np.maximum(_arms_used(study, probability), gain_needs * (not np.ptp(probability)))
    )
    figures = performance(study, crossfit.scores(estimator), probability)
    subject, cautions = _describe(policy), _policy_cautions(crossfit, policy, probability)
    findings = [
        f"Under {subject}, {_measure(study)} is {figures.value}, take-up is {figures.takeup} and the share "
        f"encouraged is {figures.encouraged}.",
        *_gap_findings(figures, "Take-up"),
    ]
    if (who := crossfit.unseen.excess(study, gain_needs)) is not None:
        figures = _without_gains(figures)
        cautions.append(
            f"No gain over encouraging nobody is given, because there is no overlap for {who}: people like "
            "them were almost always encouraged. `jaxenc scorecard` and je.bounds can bound it."
        )
    elif probability.any():
        findings.insert(0, _changes(study, figures, subject, "encouraging nobody"))
    result = _result(crossfit, figures, findings, cautions, policy=subject, estimator=estimator)
    emit(result.warnings)
    return result


def compare(
    study: Study,
    first: Any,
    second: Any,
    *,
    estimator: Estimator = "doubly-robust",
    nuisance: Any = "auto",
    folds: int = 5,
    seed: int = 0,
) -> Evaluation:
    """Estimate every figure of the ``first`` policy minus that of the ``second``, with paired intervals."""
    crossfit = CrossFit(study, nuisance=nuisance, folds=folds, seed=seed)
    one, other = resolve(study, first), resolve(study, second)
    # Rows on which the policies agree cancel, whatever their overlap.
    changed = np.abs(one - other)
    require_overlap(crossfit, np.stack([changed, changed]))
    figures = difference(study, crossfit.scores(estimator), one, other)
    subject = _describe(first).replace("the policy", "the first policy")
    baseline = _describe(second).replace("the policy", "the second policy")
    findings = [_changes(study, figures, subject, baseline), *_gap_findings(figures, "The change in take-up")]
    cautions = [*_policy_cautions(crossfit, first, one), *_policy_cautions(crossfit, second, other)]
    result = _result(
        crossfit, figures, findings, cautions, policy=subject, minus=baseline, estimator=estimator
    )
    emit(result.warnings)
    return result


def scores(
    study: Study,
    *,
    estimator: Estimator = "doubly-robust",
    nuisance: Any = "auto",
    folds: int = 5,
    seed: int = 0,
) -> Scores:
    """Cross-fitted scores of value and take-up under each arm, for the rows of ``study.table``."""
    crossfit = CrossFit(study, nuisance=nuisance, folds=folds, seed=seed)
    require_overlap(crossfit)
    emit((*study.warnings, *crossfit.warnings))
    return crossfit.scores(estimator)
