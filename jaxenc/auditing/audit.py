"""The audit: is a gap between groups in take-up or in efficacy?"""

from numbers import Real
from typing import Any, get_args

import numpy as np
import pandas as pd

from jaxenc.auditing import budgets, decomposition, findings, heterogeneity, proxies
from jaxenc.auditing.diagnosis import diagnose
from jaxenc.auditing.effects import EFFECTS, Efficacy, supplied_effects
from jaxenc.auditing.ranking import rank_by_score
from jaxenc.auditing.result import Audit
from jaxenc.data.study import Study
from jaxenc.data.words import key
from jaxenc.errors import DataError, suggest
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.evaluate import require_overlap
from jaxenc.estimation.nuisance import check_choice
from jaxenc.estimation.performance import UNKNOWN
from jaxenc.estimation.result import emit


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


def audit(
    study: Study,
    *,
    budget: float = 0.3,
    efficacy: Efficacy = "auto",
    effects: Any = None,
    reference: object = None,
    nuisance: Any = "auto",
    folds: int = 5,
    seed: int = 0,
) -> Audit:
    """Find whether groups gain differently from encouragement, and whether take-up or efficacy is the cause.

    ``efficacy="instrument"`` allows for people choosing the treatment for unrecorded reasons. "unconfounded"
    is more precise, but assumes that they do not. "auto" gives the instrument's figures, and says so when it
    needs the other reading to tell which of the parts is the largest.

    ``effects`` maps any of "responsiveness", "efficacy" and "score" to out-of-fold predictions made
    elsewhere, as arrays or column names, before costs. ``reference`` is the group that the others are
    compared with. ``budget`` is the share to encourage.
    """
    crossfit = CrossFit(study, nuisance=nuisance, folds=folds, seed=seed)
    _check(study, budget, efficacy)
    budget, named, supplied = float(budget), _reference(study, reference), supplied_effects(study, effects)
    require_overlap(crossfit)
    found, groups, profiles, readings, gaps = diagnose(crossfit, efficacy, supplied, named)
    compared = (gaps[0].group, gaps[0].versus) if gaps else None

    ranking = rank_by_score(study, found.predicted("score"), crossfit.fold)
    calibration = heterogeneity.calibration_table(found)
    curve, area = heterogeneity.qini(found, budget)
    covariates = proxies.covariate_table(found)
    stand_ins = covariates["covariate"][covariates["proxy"]].tolist()
    by_group = decomposition.group_table(profiles, groups)
    tables = {
        "summary": decomposition.gap_table(gaps[:1]) if gaps else by_group,
        "groups": by_group,
        "gaps": decomposition.gap_table(gaps),
        "readings": readings,
        "calibration": calibration,
        "qini": curve,
        "distributions": heterogeneity.distribution_table(found, groups),
        "alignment": heterogeneity.alignment_table(
            found, groups, dict(calibration[["effect", "real"]].values)
        ),
        "selected": budgets.selected_table(found, groups, ranking, budget),
        **budgets.outcome_tables(found, ranking, budget),
        "matching": budgets.matching_table(found, groups, compared[0], budget)
        if compared
        else pd.DataFrame(),
        "self_selection": heterogeneity.self_selection_table(found, groups),
        "covariates": covariates,
        "blind": proxies.blind_table(found, stand_ins, budget, compared)
        if stand_ins and compared
        else pd.DataFrame(),
        "overlap": crossfit.overlap(),
    }
    result = Audit(
        outcome=study.roles.outcome,
        driver=gaps[0].driver if gaps else "inconclusive",
        driver_rests_on="unconfounded" if gaps and gaps[0].borrowed else found.chosen,
        compared=compared,
        gap=gaps[0].figures["total"] if gaps else UNKNOWN,
        parts={name: gaps[0].figures[name] if gaps else UNKNOWN for name in decomposition.PARTS},
        qini=area,
        targeting_helps=heterogeneity.helps(study, area),
        proxies=tuple(stand_ins),
        budget=budget,
        rows=study.rows,
        rows_dropped=study.rows_dropped,
        effects=found.table(),
        _tables=tables,
        findings=tuple(findings.findings(study, profiles, gaps, tables, area, budget)),
        warnings=(*study.warnings, *findings.cautions(found, profiles, readings), *crossfit.warnings),
        assumptions=(*crossfit.assumptions(), *findings.assumptions(found, gaps)),
        settings={
            "budget": budget,
            "efficacy": efficacy,
            "effects": {name: found.forecasts[name].learner for name in EFFECTS},
            **crossfit.settings(),
            "study": study.settings(),
        },
    )
    emit(result.warnings)
    return result
