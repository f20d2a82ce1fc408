"""The core of the audit: from a study's scores to the sign of each effect and the driver of each gap."""

import math
from typing import Literal, NamedTuple

import pandas as pd

from jaxenc.auditing import decomposition
from jaxenc.auditing.decomposition import Gap, MeanEffects, mean_effects, outcome_change
from jaxenc.auditing.effects import AuditedEffects, Efficacy, estimate_effects
from jaxenc.auditing.forecast import Forecast
from jaxenc.auditing.levels import LEVEL, levels_for
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.influence import Subpopulation, everyone
from jaxenc.estimation.performance import Estimate
from jaxenc.study.study import Study

Direction = Literal["helps", "harms", "unclear"]
SIGNS: dict[Direction, float] = {"helps": 1, "harms": -1, "unclear": 0}
_DIRECTIONS = {sign: direction for direction, sign in SIGNS.items()}
# About as much evidence as a strong first stage needs, but allowing for small groups and few events.
BACKWARD_LEVEL = 0.002


class EffectSigns(NamedTuple):
    """The signs of a population's effects, net of costs, as far as the data show them."""

    gain: Estimate  # from encouraging all of it, in the outcome's own units and sign
    encouraging: Direction
    treatment: Direction
    put_off: bool  # whether encouragement clearly lowers its take-up


class Diagnosis(NamedTuple):
    """The effects of each person and each group, and the gaps between groups."""

    study: Study
    effects: AuditedEffects
    means: dict[str, MeanEffects]  # by group
    signs: dict[str, EffectSigns]  # by group
    overall: EffectSigns
    hausman: pd.DataFrame  # each group's test of unconfounded treatment
    gaps: list[Gap]  # the headline first

    def where(self, direction: Direction) -> list[str]:
        """The groups that encouraging clearly helps, or clearly harms."""
        return [label for label, one in self.signs.items() if one.encouraging == direction]

    def group_table(self) -> pd.DataFrame:
        """Each group's mean effects, the strength of its first stage, and whether it is helped or harmed."""
        rows = []
        for label, means in self.means.items():
            signs, moved = self.signs[label], means.responsiveness
            strength = (moved.value / moved.se) ** 2 if moved.se else math.nan
            rows.append(
                {"group": label, "rows": len(self.effects.groups[label].rows), **means.columns(self.study)}
                | {
                    "first_stage_f": strength,
                    "extrapolated": means.extrapolated,
                    **signs.gain.columns("gain"),
                }
                | {"encouraging": signs.encouraging, "treatment": signs.treatment}
            )
        return pd.DataFrame(rows)


def _signs(effects: AuditedEffects, people: Subpopulation, means: MeanEffects | None = None) -> EffectSigns:
    """Test the sign of each effect, for a group with these ``means`` or else for everyone.

    The treatment's sign is worded only after a gap, so it is tested at the gap's level.
    """
    study, levels, groups = effects.study, levels_for(effects.study), len(effects.groups)
    gain, tests = people.mean(effects.gain), groups if means else 1
    treatment = means.efficacy.direction((levels.gap or levels.effect) / tests) if means else 0
    return EffectSigns(
        outcome_change(study, gain),
        _DIRECTIONS[study.sign * gain.direction(levels.effect / (2 if groups > 1 else 1) / tests)],
        _DIRECTIONS[study.sign * treatment],
        people.mean(effects.pseudo_outcomes["responsiveness"]).direction(BACKWARD_LEVEL) < 0,
    )


def diagnose(
    crossfit: CrossFit, efficacy: Efficacy, supplied: dict[str, Forecast], reference: str | None
) -> Diagnosis:
    """Estimate the effects under both identifications of efficacy, and split each gap under the chosen."""
    study = crossfit.study
    effects = estimate_effects(crossfit, "instrument" if efficacy == "auto" else efficacy, supplied)
    both = {
        name: {label: mean_effects(effects, group, name) for label, group in effects.groups.items()}
        for name in effects.identifications
    }
    means, hausman = both[effects.chosen], decomposition.hausman_table(study, both)
    gaps = decomposition.find_gaps(means, study.sign, reference)
    if efficacy == "auto" and hausman["p_value"].min() > LEVEL:
        gaps = decomposition.borrow(gaps, both["unconfounded"])
    if efficacy == "unconfounded" and hausman["p_value"].min() < decomposition.CONTRADICTION_LEVEL:
        gaps = [gap._replace(driver="inconclusive") for gap in gaps]
    signs = {label: _signs(effects, group, means[label]) for label, group in effects.groups.items()}
    return Diagnosis(study, effects, means, signs, _signs(effects, everyone(study)), hausman, gaps)
