"""Bounds on what any policy would achieve where the recommendation has no overlap."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.data.read import open_table
from jaxenc.data.study import Study
from jaxenc.estimation.evaluate import resolve
from jaxenc.estimation.performance import is_observed
from jaxenc.estimation.result import emit
from jaxenc.policies.scorecard import ScorecardPolicy
from jaxenc.robust import wording
from jaxenc.robust.effects import Outlook, Shifts, extrapolations, find_outlook, find_shifts
from jaxenc.robust.evidence import Evidence, gather
from jaxenc.robust.figures import Choice, Range, gap_in, mean_of, measure, pairs, status_quo
from jaxenc.robust.limits import Limit, check_limits
from jaxenc.robust.result import Bounds
from jaxenc.robust.sensitivity import breakdown, efficacy_table, odds_ratios
from jaxenc.robust.uncertainty import Uncertainty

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
    cells = [axis.column for axis in policy.axes] if isinstance(policy, ScorecardPolicy) else []
    evidence = gather(
        study, uncertainty, cells=cells, confidence=confidence, nuisance=nuisance, folds=folds, seed=seed
    )
    choice, shifts = fixed_choice(study, policy), find_shifts(evidence, uncertainty)
    notes = []
    if getattr(policy, "trained_on", None) == study.fingerprint:
        notes.append(
            "The policy was chosen on these very rows, so these ranges are too narrow for it. Quote those "
            "of the result that it came from, or bound it on other rows."
        )
    outlook = find_outlook(evidence, shifts, uncertainty.gamma)
    result = Bounds(
        **describe(evidence, uncertainty, shifts, outlook, choice, sensitivity=sensitivity, notes=notes)
    )
    emit(result.warnings)
    return result


def fixed_choice(study: Study, policy: Any) -> Choice:
    probability = resolve(study, policy)
    if isinstance(policy, ScorecardPolicy):
        if_not, if_encouraged = policy.by_present(open_table(study.table))[0]
    else:
        if_not = if_encouraged = probability
    return Choice.fixed(np.stack([1 - if_encouraged, if_not]) * (not is_observed(study, probability)))


def describe(
    evidence: Evidence,
    uncertainty: Uncertainty,
    shifts: Shifts,
    outlook: Outlook,
    choice: Choice,
    *,
    sensitivity: bool,
    subject: str = "The policy",
    limits: Sequence[Limit] = (),
    notes: Sequence[str] = (),
) -> dict[str, Any]:
    """The fields that every robust result has."""
    study, seed = evidence.study, evidence.crossfit.seed
    fields, frames = _ranges(evidence, outlook, choice)
    change, probability = fields["value_change"], choice.probability(study.encouraged)
    fields["improves"] = min(study.sign * change.low, study.sign * change.high) > 0
    switched = float(np.average(np.abs(probability - study.encouraged), weights=study.weights))
    findings = list(wording.findings(evidence, fields, subject, switched))
    frames["extrapolation"] = pd.DataFrame(
        {"extrapolation": name} | {key: np.average(row, weights=study.weights) for key, row in rows.items()}
        for name, rows in extrapolations(evidence, probability).items()
    )
    if limits:
        frames["limits"], doubts = check_limits(evidence, outlook, list(limits), choice)
        notes = [*notes, *doubts]
    if sensitivity:
        frames["odds_ratios"] = odds_ratios(evidence, seed)
    if sensitivity and switched and not evidence.overlap.all():
        frames |= breakdown(evidence, uncertainty, shifts, choice)
        findings[1:1] = wording.survival(frames["breakdown"], fields["improves"])
    constant, limit = (float(value) if np.isfinite(value) else None for value in shifts.constants)
    return fields | {
        "outcome": study.roles.outcome,
        "rows": study.rows,
        "rows_dropped": study.rows_dropped,
        "rows_without_overlap": int((~evidence.overlap).sum()),
        "lipschitz": constant,
        "efficacy": efficacy_table(evidence, uncertainty.gamma) if sensitivity else None,
        "frames": frames,
        "findings": tuple(findings),
        "warnings": tuple(dict.fromkeys([*notes, *wording.warnings(evidence, uncertainty, shifts)])),
        "assumptions": tuple(wording.assumptions(evidence, uncertainty, shifts)),
        "settings": {
            "uncertainty": uncertainty.to_dict(),
            "lipschitz_used": constant,
            "lipschitz_with_sampling_error": limit,
            "confidence": evidence.confidence,
            "seed": seed,
            "study": study.settings(),
        },
    }


def _ranges(evidence: Evidence, outlook: Outlook, choice: Choice) -> tuple[dict[str, Any], dict[str, Any]]:
    study, labels = evidence.study, evidence.study.group_labels

    def bound(figure: Any, given: Evidence = evidence) -> tuple[float, Range]:
        return status_quo(study, outlook, figure), measure(given, outlook, figure, choice)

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
    jointly = replace(evidence, confidence=1 - (1 - evidence.confidence) / max(len(pairs(study)), 1))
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
    fields = {"takeup_gap": None} | {name: span for name, (_, span) in overall.items()}
    now = {name: figure for name, (figure, _) in overall.items() if name != "value_change"}
    summary = table(["figure"], {(name,): line for name, line in overall.items()})
    return (
        fields | {"gaps": {pair: span for pair, (_, span) in gaps.items()}, "status_quo": now},
        {"summary": summary, **frames},
    )
