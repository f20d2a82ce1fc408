"""The core of the audit: from a study's scores to each gap's driver."""

from typing import NamedTuple

import pandas as pd

from jaxenc.auditing.decomposition import (
    CONTRADICTION_LEVEL,
    LEVEL,
    Gap,
    Profile,
    borrow,
    find_gaps,
    profile,
    reading_table,
)
from jaxenc.auditing.effects import Effects, Efficacy, estimate_effects
from jaxenc.auditing.forecast import Forecast
from jaxenc.auditing.influence import Population, group_populations
from jaxenc.estimation.crossfit import CrossFit


class Diagnosis(NamedTuple):
    """The effects of each person and each group, and the gaps between groups."""

    effects: Effects
    groups: dict[str, Population]
    profiles: dict[str, Profile]
    readings: pd.DataFrame
    gaps: list[Gap]  # the headline first


def diagnose(
    crossfit: CrossFit, efficacy: Efficacy, supplied: dict[str, Forecast], reference: str | None
) -> Diagnosis:
    """Estimate the effects under both readings of efficacy, and split each gap under the chosen one."""
    groups = group_populations(crossfit.study)
    effects = estimate_effects(crossfit, groups, "instrument" if efficacy == "auto" else efficacy, supplied)
    profiles = {
        name: {label: profile(effects, group, name) for label, group in groups.items()}
        for name in effects.readings
    }
    readings = reading_table(profiles)
    gaps = find_gaps(profiles[effects.chosen], crossfit.study.sign, reference)
    if efficacy == "auto" and readings["p_value"].min() > LEVEL:
        gaps = borrow(gaps, profiles["unconfounded"])
    if efficacy == "unconfounded" and readings["p_value"].min() < CONTRADICTION_LEVEL:
        gaps = [gap._replace(driver="inconclusive") for gap in gaps]
    return Diagnosis(effects, groups, profiles[effects.chosen], readings, gaps)
