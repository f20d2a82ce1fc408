"""Splitting the gap in mean encouragement score between groups, and naming what drives it."""

import math
from functools import reduce
from itertools import combinations
from operator import add
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxenc.auditing.effects import Effects, is_strong
from jaxenc.auditing.influence import Population, Statistic
from jaxenc.estimation.performance import Estimate, chosen_from

Driver = Literal["takeup", "efficacy", "alignment", "inconclusive"]
PARTS: tuple[Driver, ...] = ("takeup", "efficacy", "alignment")
LEVEL = 0.05
# It takes less evidence to put a part ahead of one that may itself be nothing.
LEAD_LEVEL = 0.10
# Evidence of confounding at this level overrules a user who chose the unconfounded reading.
CONTRADICTION_LEVEL = 0.01
MOST_EXTRAPOLATED = 0.25


class Profile(NamedTuple):
    """A population's mean effects: score = product + covariance, and product = responsiveness × efficacy.

    Where efficacy cannot be estimated it and the covariance are NaN, and the whole score counts as product.
    """

    score: Statistic
    responsiveness: Statistic
    efficacy: Statistic
    product: Statistic
    covariance: Statistic
    extrapolated: float  # the share of people whose efficacy comes from the model alone


def profile(effects: Effects, population: Population, reading: str | None = None) -> Profile:
    """Doubly robust means over a population, under the chosen reading of efficacy or the one named.

    Mean efficacy is the mean prediction plus the shift that solves the reading's moment. It is consistent if
    either the instrument weights are right, or the predictions are right up to a constant.
    """
    name, rows = reading or effects.chosen, population.rows
    moment, predicted = effects.readings[name], effects.forecasts["efficacy"].out_of_fold[rows]
    responsiveness = population.mean(effects.signals["responsiveness"].values)
    instrument, exposure = moment.instrument[rows], moment.exposure[rows]
    first_stage = population.mean_of_own(instrument * exposure)
    extrapolated = population.mean_of_own(moment.extrapolated[rows] * 1.0).value
    if not is_strong(first_stage) or (name == "unconfounded" and extrapolated > MOST_EXTRAPOLATED):
        score = population.mean(effects.signals["score"].values)
        return Profile(score, responsiveness, score * math.nan, score, score * math.nan, extrapolated)
    miss = population.mean_of_own(instrument * (moment.outcome[rows] - predicted * exposure))
    efficacy = population.mean_of_own(predicted) + miss / first_stage
    score, product = population.mean(moment.score), responsiveness * efficacy
    return Profile(score, responsiveness, efficacy, product, score - product, extrapolated)


def split_gap(first: Profile, second: Profile) -> dict[str, Statistic]:
    """The first group's mean score less the second's, as three parts that sum to it exactly.

    The difference in responsiveness is valued at the two groups' efficacies, averaged in proportion to their
    responsiveness. The difference in efficacy is then valued at the harmonic mean of their responsiveness.
    Unlike the midpoint, this never leans on the efficacy of a group in which nobody responds.
    """
    both = first.responsiveness + second.responsiveness
    if not is_strong(both):
        return dict.fromkeys(PARTS, both * math.nan)
    takeup = (first.responsiveness - second.responsiveness) * (first.product + second.product) / both
    return {
        "takeup": takeup,
        "efficacy": first.product - second.product - takeup,
        "alignment": (first.score - first.product) - (second.score - second.product),
    }


class Gap(NamedTuple):
    """The mean score of ``group`` less that of ``versus``."""

    group: str
    versus: str
    total: Statistic
    parts: dict[str, Statistic]
    clear: bool  # whether the total differs from zero, allowing for the number of pairs
    driver: Driver
    pairs: int  # of groups, any of which could have been picked
    borrowed: "Gap | None" = None  # the unconfounded reading, if it took that to name the driver

    @property
    def figures(self) -> dict[str, Estimate]:
        """The total and the parts, with intervals that hold whichever pair is picked."""
        split = {"total": self.total, **self.parts}
        return {name: chosen_from(self.pairs, one.estimate) for name, one in split.items()}


def _driver(total: Statistic, parts: dict[str, Statistic], level: float) -> Driver:
    """The part that is clearly in the gap's direction, and ahead of both others."""
    toward = {name: part * math.copysign(1.0, total.value) for name, part in parts.items()}
    causes = [name for name in PARTS if toward[name].lower(level / 2) > 0]
    for name in causes:
        levels = {other: LEVEL / 2 if other in causes else LEAD_LEVEL for other in PARTS if other != name}
        if all((toward[name] - toward[other]).lower(lead) > 0 for other, lead in levels.items()):
            return name
    return "inconclusive"


def pair_level(groups: int) -> float:
    """Bonferroni's level for one of all the pairs of groups."""
    return LEVEL / max(math.comb(groups, 2), 1)


def gap_between(profiles: dict[str, Profile], group: str, versus: str) -> Gap:
    """The gap between two of the groups, its parts and its driver."""
    total, parts = (
        profiles[group].score - profiles[versus].score,
        split_gap(profiles[group], profiles[versus]),
    )
    level = pair_level(len(profiles))
    clear = total.p_value < level
    driver = _driver(total, parts, level) if clear else "inconclusive"
    return Gap(group, versus, total, parts, clear, driver, math.comb(len(profiles), 2))


def _width(first: Profile, second: Profile, level: float) -> float:
    """How wide the gap is at the least."""
    gap = first.score - second.score
    width = (gap * math.copysign(1.0, gap.value)).lower(level / 2)
    return -math.inf if math.isnan(width) else width


def find_gaps(profiles: dict[str, Profile], sign: float, reference: str | None) -> list[Gap]:
    """The reference group against each of the others, the most surely wide gap first.

    By default the reference is the better served of the two groups that are most surely far apart.
    """
    if len(profiles) < 2:
        return []
    level = pair_level(len(profiles))
    if reference is None:
        widest = max(
            combinations(profiles, 2), key=lambda pair: _width(profiles[pair[0]], profiles[pair[1]], level)
        )
        reference = max(widest, key=lambda label: sign * profiles[label].score.value)
    others = [label for label in profiles if label != reference]
    others.sort(key=lambda label: -_width(profiles[reference], profiles[label], level))
    return [gap_between(profiles, reference, label) for label in others]


def borrow(gaps: list[Gap], unconfounded: dict[str, Profile]) -> list[Gap]:
    """Let the more precise, unconfounded reading settle gaps that the instrument leaves open.

    It may only name a part that the instrument also finds clearly in the gap's direction. Confounding can
    therefore hide a second cause, but cannot invent the one that is named.
    """
    settled = []
    for gap in gaps:
        sharper = gap_between(unconfounded, gap.group, gap.versus)
        if gap.driver == "inconclusive" and sharper.driver != "inconclusive":
            part, direction = gap.parts[sharper.driver], math.copysign(1.0, sharper.total.value)
            if (
                gap.total.value * direction > 0
                and (part * direction).lower(pair_level(len(unconfounded)) / 2) > 0
            ):
                gap = gap._replace(clear=True, driver=sharper.driver, borrowed=sharper)
        settled.append(gap)
    return sorted(settled, key=lambda gap: not gap.clear)


def gap_table(gaps: list[Gap]) -> pd.DataFrame:
    """One row for the total of each gap, and one for each of its parts."""
    return pd.DataFrame(
        {"group": gap.group, "versus": gap.versus, "part": name, **vars(figure)}
        | (gap.borrowed.figures[name].columns("if_unconfounded") if gap.borrowed else {})
        | {"driver": name == gap.driver}
        for gap in gaps
        for name, figure in gap.figures.items()
    )


def profile_columns(one: Profile) -> dict[str, float]:
    """A profile as the cells of a table's row."""
    names = ("score", "responsiveness", "efficacy", "covariance")
    return {key: cell for name in names for key, cell in getattr(one, name).estimate.columns(name).items()}


def group_table(profiles: dict[str, Profile], groups: dict[str, Population]) -> pd.DataFrame:
    """Each group's mean effects, and how firmly they stand."""
    return pd.DataFrame(
        {
            "group": label,
            "rows": len(groups[label].rows),
            **profile_columns(one),
            "first_stage_f": (one.responsiveness.value / se) ** 2
            if (se := one.responsiveness.se)
            else math.nan,
            "extrapolated": one.extrapolated,
        }
        for label, one in profiles.items()
    )


def reading_table(readings: dict[str, dict[str, Profile]]) -> pd.DataFrame:
    """Each group's mean efficacy under both readings, and a test that treatment is unconfounded.

    If it is, the readings imply the same mean score. Confounding tends to push all groups one way, so the
    p-value is the lesser of the group's own and that of all groups pooled, with Bonferroni's correction.
    """
    first, second = readings.values()
    differences = {label: first[label].score - second[label].score for label in first}
    weighted = [one * one.se**-2 for one in differences.values() if one.se > 0]
    pooled = reduce(add, weighted).p_value if weighted else math.nan
    rows = []
    for label, difference in differences.items():
        row: dict[str, object] = {"group": label}
        for name, profiles in readings.items():
            row |= profiles[label].efficacy.estimate.columns(name)
        rows.append(row | {"p_value": np.minimum(2 * np.fmin(pooled, len(first) * difference.p_value), 1.0)})
    return pd.DataFrame(rows)
