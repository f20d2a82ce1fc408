"""The audit: is a gap between groups in take-up or in efficacy?"""

from dataclasses import replace
from numbers import Real
from typing import Any, get_args

import numpy as np
import pandas as pd

from jaxenc.auditing import (
    arms,
    attrition,
    budgets,
    cautions,
    decomposition,
    findings,
    heterogeneity,
    proxies,
)
from jaxenc.auditing.advice import advice
from jaxenc.auditing.diagnosis import diagnose
from jaxenc.auditing.effects import EFFECTS, Efficacy, given_effects, supplied_effects
from jaxenc.auditing.pooling import is_simple, pooled
from jaxenc.auditing.result import Audit
from jaxenc.errors import DataError, check_choice, emit, suggest
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.evaluate import require_overlap
from jaxenc.estimation.inputs import over_rows, study_for
from jaxenc.estimation.performance import UNKNOWN
from jaxenc.estimation.prices import study_prices
from jaxenc.estimation.result import described
from jaxenc.estimation.scores import Predictions
from jaxenc.files.words import key
from jaxenc.learning.constraints import Spend
from jaxenc.study.study import Study, require_study
from jaxenc.threads import serial_blas
from jaxenc.wording.sentences import codes, say


def _reference(study: Study, reference: object) -> str | None:
    if reference is None:
        return None
    if not study.group_labels:
        raise DataError(f"reference is {reference!r}, but the study has no groups. Name a group column.")
    labels = {key(label): label for label in study.group_labels}
    if key(str(reference)) not in labels:
        raise DataError(
            f"reference is {reference!r}, which is not a group of {study.roles.group!r}. "
            f"{suggest(reference, study.group_labels)}"
        )
    return labels[key(str(reference))]


def _check(study: Study, budget: object, efficacy: object) -> None:
    if isinstance(budget, bool) or not isinstance(budget, Real) or not 0 < float(budget) <= 1:
        raise DataError(
            f"budget is {budget!r}. Give the share to encourage, above 0 and at most 1, such as 0.3."
        )
    check_choice("efficacy", efficacy, get_args(Efficacy))
    if not np.ptp(treated := study.treated[study.weights > 0]):
        raise DataError(
            f"{study.roles.treatment!r} is {treated[0]:g} for everyone, so there is no take-up to audit. "
            "Check that it is the column that says who took the treatment."
        )


def _covered(study: Study, nuisance: Any, effects: Any) -> tuple[Study, dict[str, Any]]:
    """The study, or its complete cases if the user's numbers cover no other rows, and the effects for it."""
    given = given_effects(study, effects)
    covered = study_for(study, nuisance, *given.values())
    if covered is study:
        return study, given
    # Numbers for every row, given beside others for the complete cases, are cut down to those.
    lines = {name: over_rows(study, line, f"effects[{name!r}]") for name, line in given.items()}
    return covered, {
        name: line[study.has_outcome] if line.shape == (study.rows,) else line for name, line in lines.items()
    }


@serial_blas()
def audit(
    study: Study,
    *,
    budget: float = 0.3,
    efficacy: Efficacy = "auto",
    effects: Any = None,
    reference: object = None,
    prices: Any = None,
    paid_on: Any = "offer",
    nuisance: Any = "auto",
    folds: int = 5,
    seed: int = 0,
) -> Audit:
    """Find whether groups gain differently from encouragement, and whether take-up or efficacy is the cause.

    ``efficacy="instrument"`` allows for people choosing the treatment for unrecorded reasons. "unconfounded"
    is more precise, but assumes that they do not. "auto" gives the instrument's figures, and says so when it
    needs the other assumption to tell which of the parts is the largest.

    ``effects`` maps any of "responsiveness", "efficacy" and "score" to out-of-fold predictions made
    elsewhere, as arrays or column names, before costs. ``reference`` is the group that the others are
    compared with. ``budget`` is the share to encourage.

    With several arms, the table "arms" says which moves which group, and the gap that is taken apart is that
    of any encouragement. ``prices`` and ``paid_on``, as in ``Spend``, add the cost of each person enrolled. A
    plain trial gets that table alone.
    """
    require_study(study)
    _check(study, budget, efficacy)
    settings = {"nuisance": nuisance, "folds": folds, "seed": seed}
    if is_simple(study) and prices is None and study.roles.treatment:
        result = _decomposed(study, budget, efficacy, effects, reference, **settings)
    else:
        if not is_simple(study) and (effects is not None or isinstance(nuisance, Predictions)):
            raise DataError(
                "The audit takes your own effects or predictions only for two arms that are open to all, "
                "with single costs. Leave them out, or keep two arms with --where."
            )
        result = _with_arms(study, None if prices is None else Spend(0, prices, on=paid_on), budget, settings)
        if study.roles.treatment:
            simple, notes = pooled(study)
            result = _joined(
                result, notes, _decomposed(simple, budget, efficacy, effects, reference, **settings)
            )
    emit(result.warnings)
    return result


def _with_arms(study: Study, spend: Spend | None, budget: float, settings: dict[str, Any]) -> Audit:
    """The audit that compares the arms, and takes no gap apart."""
    study = study_for(study, settings["nuisance"])
    crossfit = CrossFit(study, **settings)
    prices = None if spend is None else study_prices(study, spend.prices, spend.on)
    require_overlap(crossfit)
    found = arms.compare_arms(crossfit.scored(), prices)
    table, said = arms.arm_table(study, found), list(arms.arm_findings(study, found))
    said += [] if study.roles.treatment else [say("audit-needs-takeup")]
    gain = UNKNOWN if study._several_arms else found[None][study.arm_labels[1]].gain.estimate
    priced = {} if spend is None else {"prices": spend.prices, "paid_on": spend.on}
    return Audit(
        **crossfit.described(priced, said, [*study.warnings, *crossfit.warnings]),
        driver="inconclusive",
        driver_rests_on="instrument",
        compared=None,
        gap=UNKNOWN,
        parts=dict.fromkeys(decomposition.PARTS, UNKNOWN),
        advice="none",
        gain=gain,
        encouraging="unclear"
        if not gain.excludes_zero
        else "helps"
        if study.sign * gain.estimate > 0
        else "harms",
        harmed=(),
        qini=UNKNOWN,
        targeting_helps=False,
        proxies=(),
        budget=float(budget),
        effects=pd.DataFrame(),
        _tables={"summary": table, "arms": table, "overlap": crossfit.overlap()},
    )


def _joined(compared: Audit, notes: list[str], decomposed: Audit) -> Audit:
    """The audit of a gap, headed by the comparison of arms. A warning that both give is kept once."""
    return replace(
        decomposed,
        **compared._fields("rows", "rows_dropped", "rows_without_outcome"),
        findings=(*compared.findings, *notes, *decomposed.findings),
        warnings=(
            *compared.warnings,
            *(one for one in decomposed.warnings if codes([one])[0] not in compared.warning_codes),
        ),
        settings=decomposed.settings | compared.settings,
        _tables=decomposed._tables | {"arms": compared._tables["arms"]},
    )


def _decomposed(
    study: Study,
    budget: float,
    efficacy: Efficacy,
    effects: Any,
    reference: object,
    nuisance: Any,
    folds: int,
    seed: int,
) -> Audit:
    """The audit of a study with two arms."""
    study, given = _covered(study, nuisance, effects)
    crossfit = CrossFit(study, nuisance=nuisance, folds=folds, seed=seed)
    budget, named, supplied = float(budget), _reference(study, reference), supplied_effects(study, given)
    require_overlap(crossfit)
    found = diagnose(crossfit, efficacy, supplied, named)
    effects, gap = found.effects, found.gaps[0] if found.gaps else None

    ranking = budgets.rank_by_score(study, effects.predicted("score"), crossfit.fold)
    calibration = heterogeneity.calibration_table(effects)
    curve, area = heterogeneity.qini(effects, budget)
    covariates = proxies.covariate_table(effects)
    proxied = covariates["covariate"][covariates["proxy"]].tolist()
    bounds, by_group = attrition.attrition_bounds(crossfit, effects.groups), found.group_table()
    tables = {
        "summary": decomposition.gap_table([gap]) if gap else by_group,
        "groups": by_group,
        "gaps": decomposition.gap_table(found.gaps),
        "readings": found.hausman,
        "calibration": calibration,
        "qini": curve,
        "distributions": heterogeneity.distribution_table(effects),
        "alignment": heterogeneity.alignment_table(effects, calibration),
        "selected": budgets.selected_table(effects, ranking, budget),
        **budgets.outcome_tables(effects, ranking, budget),
        "matching": budgets.matching_table(effects, gap.group, budget) if gap else pd.DataFrame(),
        "self_selection": heterogeneity.self_selection_table(effects),
        "covariates": covariates,
        "blind": proxies.blind_table(effects, proxied, budget, gap) if proxied and gap else pd.DataFrame(),
        "lee_bounds": attrition.bounds_table(bounds),
        "overlap": crossfit.overlap(),
    }
    learners = {name: effects.forecasts[name].learner for name in EFFECTS}
    fields = described(
        study,
        {"budget": budget, "efficacy": efficacy, "effects": learners, **crossfit.settings()},
        findings.findings(found, bounds, tables, area, budget),
        [*study.warnings, *cautions.cautions(found), *crossfit.warnings],
        [*crossfit.assumptions(), *cautions.assumptions(found)],
    )
    return Audit(
        **fields,
        driver=gap.driver if gap else "inconclusive",
        driver_rests_on="unconfounded" if gap and gap.borrowed else effects.chosen,
        compared=(gap.group, gap.versus) if gap else None,
        gap=gap.figures["total"] if gap else UNKNOWN,
        parts={name: gap.figures[name] if gap else UNKNOWN for name in decomposition.PARTS},
        advice=advice(found),
        gain=found.overall.gain,
        encouraging=found.overall.encouraging,
        harmed=tuple(found.where("harms")) if study.group_labels else (),
        lee_bounds=bounds.get(None),
        qini=area.estimate,
        targeting_helps=heterogeneity.helps(study, area),
        proxies=tuple(proxied),
        budget=budget,
        effects=effects.table(),
        _tables=tables,
    )
