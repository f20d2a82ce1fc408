"""Which findings, assumptions and warnings a robust result calls for."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.estimation import response
from jaxenc.robust.effects import WorstCases
from jaxenc.robust.models import FittedModels
from jaxenc.wording.sentences import say

_PARAMETERS = {"lipschitz": "the Lipschitz constant", "gamma": "Γ"}


def findings(
    models: FittedModels, figures: dict[str, Any], subject: str, switched: float, *, seen: bool
) -> Iterator[str]:
    """``switched`` is the share whose recommendation the policy changes. It was trained on rows ``seen``."""
    study, now, change = models.study, figures["status_quo"], figures["value_change"]
    if switched == 0:
        yield say("is-the-status-quo", subject=subject)
    else:
        low, high = sorted((study.sign * change.low, study.sign * change.high))
        fitted = min(study.sign * change.identified_low, study.sign * change.identified_high)
        if np.isinf(low):
            verdict = say("too-few-to-tell")
        elif low > 0 and seen:
            verdict = say("favoured-on-training-rows")
        elif low > 0:
            verdict = say("better-in-worst-case", study=study)
        elif high < 0:
            verdict = say("worse-in-best-case", study=study)
        elif fitted > 0:
            verdict = say("favoured-by-estimates")
        else:
            verdict = say("cannot-tell")
        yield say(
            "changes-recommendations",
            subject=subject,
            switched=switched,
            study=study,
            change=change,
            verdict=verdict,
        )
    yield say("ranges-under-policy", study=study, figures=figures, now=now)
    if (gap := figures["takeup_gap"]) is not None:
        yield say("range-of-gap", gap=gap, now=now)
    yield say("share-without-overlap", share=np.mean(~models.overlap), study=study, models=models)


def survival(breakdown: pd.DataFrame, improves: bool) -> Iterator[str]:
    """How far each assumption can be loosened, allowing for sampling error."""
    for row in breakdown[breakdown["basis"] != "identified"].to_dict("records"):
        name = _PARAMETERS[row["parameter"]]
        if row["survives"] == "always":
            yield say("survives-always", name=name)
        elif row["survives"] == "up to":
            largest, assumed = row["largest"], row["assumed"]
            yield say("survives-up-to", improves=improves, name=name, largest=largest, assumed=assumed)


def assumptions(cases: WorstCases) -> Iterator[str]:
    models, uncertainty, shifts = cases[:3]
    study, (constant, limit) = models.study, shifts.constants
    if uncertainty.extrapolate:
        yield say("assumes-extrapolation")
    elif np.isfinite(constant):
        units = "".join(f"{unit:g} of {name!r}, " for name, unit in uncertainty.units.items())
        yield say(
            "assumes-lipschitz",
            constant=constant,
            uncertainty=uncertainty,
            units=units,
            limit=limit,
            calibrated=uncertainty.lipschitz == "calibrated",
        )
    if uncertainty.over is not None:
        yield say("assumes-takeup-depends-on", uncertainty=uncertainty)
    if uncertainty.monotone:
        yield say("assumes-monotone")
    for arm, ends in zip(("without", "with"), uncertainty.intervals().values(), strict=True):
        if ends != (0.0, 1.0):
            yield say("assumes-takeup-range", arm=arm, ends=ends)
    yield say("assumes-gamma", uncertainty=uncertainty, unconfounded=uncertainty.gamma == 1)
    yield say("assumes-only-through-treatment")
    yield say("assumes-rule-recorded")
    yield say("assumes-same-response")
    yield from response.sampling_assumptions(study)
    if study.rows_without_outcome and not models.overlap.all():
        yield say("assumes-response-by-takeup")
    if models.response.never.any():
        yield say("unrecorded-outcome-range", span=models.span)
    if study.rows_dropped:
        yield say("dropped-rows-alike")


def warnings(cases: WorstCases) -> Iterator[str]:
    models, uncertainty, shifts = cases[:3]
    study, given, used = models.study, uncertainty.lipschitz, shifts.constants[0]
    bounded = ~models.overlap
    if not bounded.any():
        yield say("overlap-everywhere", study=study)
    elif uncertainty.extrapolate:
        yield say("takeup-extrapolated")
    elif given == "calibrated" and not np.isfinite(used):
        yield say("lipschitz-not-calibrated")
    elif isinstance(given, float) and used > given:
        yield say("lipschitz-raised", given=given, used=used, steepest=models.slopes[0])
    elif isinstance(given, float) and given < models.slopes[0] < np.inf:
        yield say("lipschitz-below-slope", given=given, steepest=models.slopes[0])
    if shifts.conflicts.any():
        yield say("assumptions-conflict", count=shifts.conflicts.sum())
    if (blind := bounded & ~models.treatment_seen.all(axis=0)).any():
        yield say("treatment-without-overlap", count=blind.sum(), study=study)
