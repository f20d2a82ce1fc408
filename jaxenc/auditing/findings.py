"""The audit's findings in sentences. Each claim is tested at its own share of one level for them all."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from jaxenc.auditing.advice import about_harm, better_and_worse, effect_finding, remedy
from jaxenc.auditing.attrition import Bounds, attrition_findings
from jaxenc.auditing.decomposition import Gap, outcome_change, pair_level
from jaxenc.auditing.diagnosis import SIGNS, Diagnosis
from jaxenc.auditing.heterogeneity import helps
from jaxenc.auditing.levels import Levels
from jaxenc.estimation.influence import Statistic
from jaxenc.estimation.performance import Estimate
from jaxenc.study.study import Study
from jaxenc.wording.sentences import say

Tables = Mapping[str, pd.DataFrame]
PART_NAMES = {"takeup": "take-up", "efficacy": "efficacy", "alignment": "alignment"}
# A budget is said to reach past those who gain if more than this share of all people is predicted to lose.
NOTABLY_PAST = 0.02


def cell(row: Any, name: str) -> Estimate:
    """The ``Estimate`` in the columns ``name``, ``name_low`` and ``name_high`` of a table, for printing."""
    value, low, high = (float(row[name + end]) for end in ("", "_low", "_high"))
    return Estimate(value, (high - low) / 4, low, high)


def _differ(found: Diagnosis, effect: str) -> bool:
    """Whether the two groups of the headline gap clearly differ in "responsiveness" or in "efficacy"."""
    gap = found.gaps[0]
    difference = getattr(found.means[gap.group], effect) - getattr(found.means[gap.versus], effect)
    return bool(difference.direction(getattr(Levels(), effect) / gap.pairs))


def _headline(found: Diagnosis) -> str:
    study, gap = found.study, found.gaps[0]
    if not gap.clear:
        unknown = [label for label in (gap.group, gap.versus) if math.isnan(found.means[label].score.se)]
        differ = {effect: _differ(found, effect) for effect in ("responsiveness", "efficacy")}
        return say("no-clear-gap", study=study, unknown=unknown, differ=differ)
    better, worse = better_and_worse(found)
    sign, harmed = SIGNS[found.signs[better].encouraging], found.signs[worse].encouraging == "harms"
    who = say("who-fares-better", study=study, better=better, worse=worse, sign=sign, harmed=harmed)
    return say(f"gap-{gap.driver}", who=who, remedy=remedy(found).sentence)


def _gaps(found: Diagnosis) -> Iterator[str]:
    study, (gap, *more), groups = found.study, found.gaps, len(found.means)
    yield _headline(found)
    if gap.borrowed:
        yield say("driver-rests-on-unconfoundedness", driver=PART_NAMES[gap.driver])
    parts = gap.figures
    split = ""
    if not math.isnan(gap.total.se):
        split = say("gap-parts", parts=parts, known=not math.isnan(parts["takeup"].estimate))
    # If there is a gap, at most two of its parts are nothing.
    split += "".join(
        say("part-is-clear", part=part)
        for name, part in PART_NAMES.items()
        if gap.clear and name != gap.driver and gap.parts[name].direction(pair_level(groups) / 2)
    )
    yield say("gap-size", study=study, gap=gap, parts=parts, split=split, groups=groups, more=more)
    for driver in (*PART_NAMES, "inconclusive"):
        if others := [other.versus for other in more if other.clear and other.driver == driver]:
            yield say("further-gaps", study=study, gap=gap, others=others, part=PART_NAMES.get(driver))


def _mean_effects(found: Diagnosis) -> Iterator[str]:
    if not found.gaps:
        (only,) = found.means.values()
        yield say("responsiveness-overall", moved=only.takeup_change)
        return
    study, gap = found.study, found.gaps[0]
    pair = found.means[gap.group], found.means[gap.versus]
    clear = _differ(found, "responsiveness")
    yield say("responsiveness-by-group", study=study, gap=gap, pair=pair, clear=clear)
    if not math.isnan(pair[0].efficacy.value + pair[1].efficacy.value):
        effects = [outcome_change(study, one.efficacy) for one in pair]
        yield say("efficacy-by-group", study=study, effects=effects, clear=_differ(found, "efficacy"))


def _overall(table: pd.DataFrame, budget: float) -> pd.Series:
    return table[(table["budget"] == budget) & table["group"].isna()].iloc[0]


def _targeting(found: Diagnosis, tables: Tables, area: Statistic, budget: float) -> Iterator[str]:
    study, gaps = found.study, found.gaps
    if math.isnan(area.se):
        yield say("targeting-unknown")
        return
    if not helps(study, area):
        nearly = study.sign * area.value > 0 and area.estimate.excludes_zero
        yield say("targeting-not-shown", study=study, area=area.estimate, nearly=nearly)
        return
    yield say("targeting-helps", study=study, area=area, harms=found.overall.encouraging == "harms")
    if gaps:
        rows = tables["selected"][tables["selected"]["budget"] == budget].set_index("group")
        pair = rows.loc[gaps[0].group], rows.loc[gaps[0].versus]
        gains = [cell(row, "gain") for row in pair]
        yield say("budget-reaches", budget=budget, study=study, gap=gaps[0], rows=pair, gains=gains)
    spent, kept = (_overall(tables[name], budget) for name in ("budgets", "worthwhile"))
    if budget - kept["encouraged"] > NOTABLY_PAST:
        gains = [cell(row, "gain") for row in (spent, kept)]
        yield say("budget-past-those-who-gain", budget=budget, kept=kept, study=study, gains=gains)


def _matching(study: Study, tables: Tables, budget: float, gap: Gap) -> Iterator[str]:
    table = tables["matching"]
    row = table[(table["budget"] == budget) & (table["group"] == gap.versus)].iloc[0]
    if not gap.clear or math.isnan(row["needed"]):
        return
    feasible = row[["needed_low", "needed_high"]] <= 1
    if row["needed"] <= 1:
        yield say("matching-budget", study=study, gap=gap, budget=budget, row=row, feasible=feasible)
    else:
        yield say("no-matching-budget", study=study, gap=gap, budget=budget, row=row, feasible=feasible)


def _self_selection(study: Study, table: pd.DataFrame) -> Iterator[str]:
    if len(table):
        advantage, clear = cell(table.iloc[0], "advantage"), table["clear"].iloc[0]
        better = study.sign * advantage.estimate > 0
        yield say("self-selection", study=study, advantage=advantage, clear=clear, better=better)


def _proxies(study: Study, tables: Tables, gap: Gap) -> Iterator[str]:
    if not len(tables["blind"]):
        return
    names, change = tables["covariates"].query("proxy")["covariate"].tolist(), tables["blind"].iloc[-1]
    real = tables["calibration"].set_index("effect").at["efficacy", "real"]
    effects = cell(change, "gain"), cell(change, "takeup_gap")
    yield say("proxies", study=study, gap=gap, names=[*map(repr, names)], real=real, effects=effects)


def findings(
    found: Diagnosis, bounds: Bounds, tables: Tables, area: Statistic, budget: float
) -> Iterator[str]:
    """The findings, the most important first. One that the data do not support is left out or says so."""
    study, gaps = found.study, found.gaps
    effect_first = not gaps or about_harm(found) != "none"
    if effect_first:
        yield effect_finding(found)
    if gaps:
        yield from _gaps(found)
    yield from attrition_findings(found, bounds)
    yield from _mean_effects(found)
    if not effect_first:
        yield effect_finding(found)
    yield from _targeting(found, tables, area, budget)
    if gaps:
        yield from _matching(study, tables, budget, gaps[0])
    yield from _self_selection(study, tables["self_selection"])
    if gaps:
        yield from _proxies(study, tables, gaps[0])
