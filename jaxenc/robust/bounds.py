"""Bounds on what any policy would achieve where the recommendation has no overlap."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.errors import DataError, emit
from jaxenc.estimation.evaluate import seen_before
from jaxenc.estimation.given_policy import resolve
from jaxenc.estimation.inputs import study_for
from jaxenc.estimation.performance import is_observed
from jaxenc.estimation.result import described
from jaxenc.files.read import open_table
from jaxenc.learning.constraints import Constraint
from jaxenc.policies.scorecard import ScorecardPolicy
from jaxenc.robust import findings as said
from jaxenc.robust.cautions import estimator_warnings
from jaxenc.robust.effects import WorstCases, extrapolations, worst_cases
from jaxenc.robust.figures import ChosenPolicy, Range, gap_in, mean_of, measure, pairs, possible, status_quo
from jaxenc.robust.lee import lee_change, lee_findings
from jaxenc.robust.limits import check_limits
from jaxenc.robust.models import FittedModels, fit_models
from jaxenc.robust.result import Bounds
from jaxenc.robust.sensitivity import breakdown, efficacy_table, odds_ratios
from jaxenc.robust.uncertainty import Uncertainty
from jaxenc.study.study import Study, require_study
from jaxenc.wording.sentences import after, say

CALIBRATED: Uncertainty = Uncertainty()


def bounds(
    study: Study,
    policy: Any,
    *,
    uncertainty: Uncertainty = CALIBRATED,
    sensitivity: bool = True,
    confidence: float = 0.95,
    nuisance: Any = "auto",
    folds: int = 5,
    seed: int = 0,
) -> Bounds:
    """Bound a policy's value, take-up and gaps, and its change from the status quo.

    Args:
        policy: Anything that ``evaluate`` takes. It must not have been chosen on these rows.
        uncertainty: What to assume of the recommendation that each person was not seen under.
        sensitivity: Also find the largest Lipschitz constant and Γ at which an improvement survives, the
            odds ratios that help to choose Γ, and each row's bounds on efficacy.
        confidence: The level at which each range allows for sampling error.
        nuisance: The learners that find the overlap and score the rows that have it.
    """
    study = usable_study(study, uncertainty, policy, nuisance)
    cells = [axis.column for axis in policy.axes] if isinstance(policy, ScorecardPolicy) else []
    models = fit_models(
        study, uncertainty, cells=cells, confidence=confidence, nuisance=nuisance, folds=folds, seed=seed
    )
    choice = fixed_choice(study, policy)
    # The status quo changes nothing, so it cannot be overfitted.
    seen = seen_before(study, policy) if choice.force.any() else []
    notes = seen and [*seen, say("ranges-too-narrow")]
    result = Bounds(**describe(worst_cases(models, uncertainty), choice, sensitivity, notes, seen=bool(seen)))
    emit(result.warnings)
    return result


def usable_study(study: Study, uncertainty: Uncertainty, *arguments: Any) -> Study:
    """The study, or its complete cases if the user's intervals or other ``arguments`` cover no others."""
    if not isinstance(uncertainty, Uncertainty):
        raise DataError(f"uncertainty is {uncertainty!r}. Give a je.Uncertainty(...).")
    require_study(study)
    study._require_treatment("A worst-case bound or scorecard")
    beyond = {
        f"has {len(study.arm_labels)} arms. Keep the control and one other with --where": study._several_arms,
        "says who is eligible. Leave that out, and keep those rows with --where": study.eligible is not None,
        "has costs that differ by person or arm. Give each as one number": study._costs_vary,
        "compares each group column apart. Compare their combinations": study.group.ndim > 1,
    }
    for fault in filter(beyond.get, beyond):
        raise DataError(
            f"Bounds and scorecards take a study of two arms in its simplest form, and this one {fault}."
        )
    ends = [end for interval in uncertainty.intervals().values() for end in interval]
    return study_for(study, *arguments, *(f"column:{end}" for end in ends if isinstance(end, str)))


def fixed_choice(study: Study, policy: Any) -> ChosenPolicy:
    """A policy that was not searched for on these rows, as the arm that it imposes on each."""
    probability = resolve(study, policy)
    if isinstance(policy, ScorecardPolicy):
        if_not, if_encouraged = policy.by_present(open_table(study.table))[0]
    else:
        if_not = if_encouraged = probability
    return ChosenPolicy.fixed(np.stack([1 - if_encouraged, if_not]) * (not is_observed(study, probability)))


def describe(
    cases: WorstCases,
    choice: ChosenPolicy,
    sensitivity: bool,
    notes: Iterable[str],
    constraints: Sequence[Constraint] = (),
    *,
    subject: str = "The policy",
    seen: bool = False,
    held_out: bool = False,
) -> dict[str, Any]:
    """The fields that every robust result has.

    ``seen`` says that the ranges do not allow for the policy having been trained on these rows. ``held_out``
    says that they are only some of the user's, which each warning about them then mentions.
    """
    models, uncertainty, shifts = cases[:3]
    study, seed = models.study, models.crossfit.seed
    fields, frames = _ranges(cases, choice)
    change, probability = fields["value_change"], choice.probability(study.encouraged)
    fields["improves"] = not seen and min(study.sign * change.low, study.sign * change.high) > 0
    switched = float(np.average(np.abs(probability - study.encouraged), weights=study.weights))
    findings = list(said.findings(models, fields, subject, switched, seen=seen))
    frames["extrapolation"] = _extrapolated(models, probability)
    notes = [*notes, *_without_wild_outcomes(cases, choice, change)]
    if limits := check_limits(cases, constraints, choice):
        frames["limits"] = pd.DataFrame(limits)
        notes += [say("worst-case-limit-not-vouched", one=one) for one in limits if not one.vouched]
    if sensitivity:
        frames["odds_ratios"] = odds_ratios(models, seed)
    if sensitivity and switched and not models.overlap.all():
        frames |= breakdown(cases, choice)
        findings[1:1] = () if seen else said.survival(frames["breakdown"], fields["improves"])
    lee = lee_change(models, choice.force)
    findings[1:1] = lee_findings(models, lee, choice.force)
    cautions = [*estimator_warnings(cases), *said.warnings(cases)]
    cautions = [after(text, say("in-held-out-rows")) if held_out else text for text in cautions]
    constant, limit = (float(value) if np.isfinite(value) else None for value in shifts.constants)
    settings = {"uncertainty": uncertainty.to_dict(), "lipschitz_used": constant}
    settings |= {"lipschitz_with_sampling_error": limit, "confidence": models.confidence, "seed": seed}
    cautions = [*models.doubts, *notes, *cautions, *study.warnings]
    fields |= described(study, settings, findings, cautions, said.assumptions(cases))
    fields |= {"lee_bounds": lee, "rows_without_overlap": int((~models.overlap).sum()), "lipschitz": constant}
    efficacy = efficacy_table(models, uncertainty.gamma) if sensitivity else None
    return fields | {"efficacy": efficacy, "frames": frames}


def _extrapolated(models: FittedModels, probability: np.ndarray) -> pd.DataFrame:
    study = models.study

    def mean(quantity: str, rows: np.ndarray) -> float:
        ends = possible(models, mean_of(study, quantity))
        return float(np.clip(np.average(rows, weights=study.weights), *ends))

    return pd.DataFrame(
        {"extrapolation": name} | {quantity: mean(quantity, rows) for quantity, rows in figures.items()}
        for name, figures in extrapolations(models, probability).items()
    )


def _without_wild_outcomes(cases: WorstCases, choice: ChosenPolicy, reported: Range) -> list[str]:
    """Say what the change would be but for the wild outcomes, if they bear on it."""
    study = cases.models.study
    change = (
        measure(cases.for_training(), mean_of(study, "value", level=False), choice)
        if study._has_wild_outcomes
        else reported
    )
    return (
        [say("change-without-wild-values", study=study, change=change)]
        if str(change) != str(reported)
        else []
    )


def _ranges(cases: WorstCases, choice: ChosenPolicy) -> tuple[dict[str, Any], dict[str, Any]]:
    """The result's fields that are ranges, and the tables of them: overall, by group and for each gap."""
    models, study, labels = cases.models, cases.models.study, cases.models.study.group_labels

    def bound(figure: Any, given: FittedModels = models) -> tuple[float, Range]:
        return status_quo(cases, figure), measure(cases._replace(models=given), figure, choice)

    def table(keys: list[str], lines: dict[Any, tuple[float, Range]]) -> pd.DataFrame:
        return pd.DataFrame(
            dict(zip(keys, key, strict=True)) | {"status_quo": now} | asdict(span)
            for key, (now, span) in lines.items()
        )

    overall = {
        "value": bound(mean_of(study, "value")),
        "value_change": bound(mean_of(study, "value", level=False)),
        "takeup": bound(mean_of(study, "takeup")),
        "encouraged": bound(mean_of(study, "encouraged")),
    }
    # The largest gap is picked from among the pairs, so their ranges must hold together.
    jointly = replace(models, confidence=1 - (1 - models.confidence) / max(len(pairs(study)), 1))
    gaps = {(labels[a], labels[b]): bound(gap_in(study, "takeup", a, b), jointly) for a, b in pairs(study)}
    frames = {}
    if gaps:
        spans = [side for _, span in gaps.values() for side in (span, -span)]
        largest = np.maximum(np.max([list(asdict(span).values()) for span in spans], axis=0), 0.0)
        overall["takeup_gap"] = max(abs(now) for now, _ in gaps.values()), Range(*largest.tolist())
        by_group = {
            (label, quantity): bound(mean_of(study, quantity, group))
            for group, label in enumerate(labels)
            for quantity in ("value", "takeup", "encouraged")
        }
        frames = {"groups": table(["group", "figure"], by_group), "gaps": table(["group", "versus"], gaps)}
    fields: dict[str, Any] = {"takeup_gap": None} | {name: span for name, (_, span) in overall.items()}
    now = {name: figure for name, (figure, _) in overall.items() if name != "value_change"}
    summary = table(["figure"], {(name,): line for name, line in overall.items()})
    fields |= {"gaps": {pair: span for pair, (_, span) in gaps.items()}, "status_quo": now}
    return fields, {"summary": summary, **frames}
