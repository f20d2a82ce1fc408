"""The sentences of a robust result: what was found, what was assumed and what needs attention."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.estimation.performance import arm_units
from jaxenc.robust.effects import Shifts
from jaxenc.robust.evidence import Evidence
from jaxenc.robust.figures import Range
from jaxenc.robust.uncertainty import Uncertainty

FEWEST_UNITS = 30
_PARAMETERS = {"lipschitz": "the Lipschitz constant", "gamma": "Γ"}


def _share(span: Range) -> str:
    return f"{span.low:.1%} to {span.high:.1%}"


def findings(evidence: Evidence, figures: dict[str, Any], subject: str, switched: float) -> Iterator[str]:
    """``switched`` is the share of people whose recommendation the policy changes."""
    study, now, change = evidence.study, figures["status_quo"], figures["value_change"]
    costs = " with costs counted" if study.treatment_cost or study.encouragement_cost else ""
    measure, better = f"mean {study.roles.outcome}{costs}", "lower" if study.sign < 0 else "higher"
    if switched == 0:
        yield f"{subject} is the status quo: it changes nobody's recommendation."
    else:
        low, high = sorted((study.sign * change.low, study.sign * change.high))
        fitted = min(study.sign * change.identified_low, study.sign * change.identified_high)
        if low > 0:
            verdict = "It improves on the status quo even in the worst case."
        elif high < 0:
            verdict = "It is worse than the status quo even in the best case."
        elif fitted > 0:
            verdict = "The estimates favour it even in the worst case, but that could be chance."
        else:
            verdict = "The data cannot tell whether it is better or worse than the status quo."
        yield (
            f"{subject} changes the recommendation for {switched:.1%} of people, and changes {measure} by "
            f"{change} ({better} is better). {verdict}"
        )
    yield (
        f"Under it, {measure} is {figures['value']} (now {now['value']:,.4g}), take-up is "
        f"{_share(figures['takeup'])} (now {now['takeup']:.1%}) and the share encouraged is "
        f"{_share(figures['encouraged'])} (now {now['encouraged']:.1%})."
    )
    if (gap := figures["takeup_gap"]) is not None:
        yield (
            f"The largest gap in take-up between groups is {100 * gap.low:.1f} to {100 * gap.high:.1f} "
            f"points (now {100 * now['takeup_gap']:.1f})."
        )
    yield (
        f"{np.mean(~evidence.overlap):.0%} of rows have no overlap in {study.roles.encouragement!r}. Each "
        "range covers what the data cannot show for them, and sampling error at "
        f"{100 * evidence.confidence:g}% confidence."
    )


def survival(breakdown: pd.DataFrame, improves: bool) -> Iterator[str]:
    """How far each assumption can be loosened, allowing for sampling error."""
    for row in breakdown[breakdown["basis"] != "identified"].to_dict("records"):
        name = _PARAMETERS[row["parameter"]]
        if row["survives"] == "always":
            yield f"The improvement survives at every value of {name} that was tried."
        elif row["survives"] == "up to":
            verb = "is assured while" if improves else "would be assured only if"
            largest, assumed = row["largest"], row["assumed"]
            yield f"An improvement {verb} {name} is at most {largest:.3g} (assumed: {assumed:.3g})."


def assumptions(evidence: Evidence, uncertainty: Uncertainty, shifts: Shifts) -> Iterator[str]:
    study, (constant, limit) = evidence.study, shifts.constants
    if uncertainty.extrapolate:
        yield "Extrapolation: the fitted model of take-up is exact, even where it has no data."
    elif np.isfinite(constant):
        source = (
            f" That is the steepest slope fitted where each arm is seen; the ranges use its upper confidence "
            f"limit, {limit:.3g}. The data cannot show that take-up is no steeper elsewhere."
            if uncertainty.lipschitz == "calibrated"
            else ""
        )
        units = "".join(f"{unit:g} of {name!r}, " for name, unit in uncertainty.units.items())
        yield (
            f"Under either arm, take-up changes by at most {constant:.3g} per unit of "
            f"{uncertainty.distance} distance. A unit is {units}{'or else ' if units else ''}one standard "
            f"deviation of a number, or a change from no to yes.{source}"
        )
    if uncertainty.over is not None:
        yield f"Take-up depends on the recommendation and on {', '.join(uncertainty.over)} alone."
    if uncertainty.monotone:
        yield "Encouragement never lowers anyone's chance of taking the treatment."
    for arm, ends in zip(("without", "with"), uncertainty.intervals().values(), strict=True):
        if ends != (0.0, 1.0):
            yield f"Where it was not seen, take-up {arm} encouragement is from {ends[0]} to {ends[1]}."
    yield (
        "Taking the treatment is as good as random given the covariates (Γ = 1)."
        if uncertainty.gamma == 1
        else f"Unrecorded factors alter the odds of treatment by a ratio of up to Γ = {uncertainty.gamma:g}."
    )
    yield (
        "The recommendation acts only through the treatment, and the treatment does for those whom it "
        "sways what it does for others with their covariates."
    )
    yield "Whatever lies behind the recommendation and bears on take-up or the outcome is a covariate."
    yield "Those who receive recommendations will respond to a new rule as they do to the present one."
    unit = "Rows" if study.cluster is None else f"Clusters of {study.roles.cluster!r}"
    yield f"{unit} are independent, and the people to be served resemble those in the study."


def warnings(evidence: Evidence, uncertainty: Uncertainty, shifts: Shifts) -> Iterator[str]:
    study, given, used = evidence.study, uncertainty.lipschitz, shifts.constants[0]
    bounded = ~evidence.overlap
    if not bounded.any():
        yield (
            f"Every row has overlap in {study.roles.encouragement!r}, so the ordinary estimates apply, and "
            "neither the uncertainty set nor Γ has any effect."
        )
    elif uncertainty.extrapolate:
        yield "Take-up is extrapolated where there are no data, and the ranges omit that model's error."
    elif given == "calibrated" and not np.isfinite(used):
        yield (
            "Each arm is seen at only one point, so no Lipschitz constant can be calibrated and none is "
            "assumed. Give one to narrow the bounds."
        )
    elif isinstance(given, float) and used > given:
        yield (
            f"The Lipschitz constant {given:g} is too small for these data: it leaves some people no "
            f"possible take-up. The smallest that is consistent, {used:.4g}, was used instead. The steepest "
            f"fitted slope, {evidence.slopes[0]:.3g}, is a safer choice."
        )
    elif isinstance(given, float) and given < evidence.slopes[0] < np.inf:
        yield (
            f"The Lipschitz constant {given:g} is below the steepest slope fitted to the data, "
            f"{evidence.slopes[0]:.3g}, so the bounds may be too narrow."
        )
    if shifts.conflicts.any():
        yield (
            f"For {shifts.conflicts.sum():,} rows, the assumptions about take-up contradict each other or "
            "the data. The nearest permitted value was used, so the bounds may be too narrow there. Loosen "
            "an assumption."
        )
    if (blind := bounded & ~evidence.treatment_seen.all(axis=0)).any():
        yield (
            f"For {blind.sum():,} rows, people like them almost always or almost never took "
            f"{study.roles.treatment!r}, so its effect on them is bounded only by the range of the outcome."
        )
    word = "rows" if study.cluster is None else "clusters"
    populations = {
        f"The group {label!r}": study.group == code for code, label in enumerate(study.group_labels)
    }
    for name, rows in ({"The study": np.ones(study.rows, bool)} | populations).items():
        if (units := arm_units(study, rows)[1][2]) < FEWEST_UNITS:
            yield f"{name} is worth only {units:.0f} {word} of equal weight, so its ranges may be too narrow."
    yield from study.warnings
