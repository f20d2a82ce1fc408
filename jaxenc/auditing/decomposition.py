"""Splitting the gap in mean encouragement score between groups, and naming what drives it."""

import math
from functools import reduce
from itertools import combinations
from operator import add
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxenc.auditing.effects import AuditedEffects, is_strong
from jaxenc.auditing.levels import LEVEL, Levels, pairs_of
from jaxenc.estimation.influence import Statistic, Subpopulation
from jaxenc.estimation.performance import Estimate
from jaxenc.study.study import Study

Driver = Literal["takeup", "efficacy", "alignment", "inconclusive"]
PARTS: tuple[Driver, ...] = ("takeup", "efficacy", "alignment")
# It takes less evidence to put a part ahead of one that may itself be nothing.
LEAD_LEVEL = 0.10
# Evidence of confounding at this level overrules a user who chose efficacy="unconfounded".
CONTRADICTION_LEVEL = 0.01
MOST_EXTRAPOLATED = 0.25
# Standard deviations of what no data show in a mean efficacy. The first is a share of the correction for
# misfit, since a basis that finds much has probably missed some. The second is a share of efficacy itself,
# for the people whom encouragement does not move.
BEYOND_THE_BASIS = 1 / 3
AMONG_THE_UNMOVED = 1 / 4


def outcome_change(study: Study, change: Statistic) -> Estimate:
    """An effect on the outcome with its 95% interval, held within ±1 if the outcome is a share."""
    largest = 1.0 if study._value_is_a_share else math.inf
    return change.estimate.within(-largest, largest)


class MeanEffects(NamedTuple):
    """A population's mean effects: score = product + covariance, and product = responsiveness × efficacy.

    Where efficacy cannot be estimated it and the covariance are NaN, and the whole score counts as product.
    """

    score: Statistic
    responsiveness: Statistic
    efficacy: Statistic
    product: Statistic
    covariance: Statistic
    extrapolated: float  # the share of people whose efficacy comes from the model alone

    @property
    def takeup_change(self) -> Estimate:
        """Responsiveness with its 95% interval, held within ±1."""
        return self.responsiveness.estimate.within(-1.0, 1.0)

    def columns(self, study: Study) -> dict[str, float]:
        """The score, responsiveness, efficacy and covariance with their intervals, as a table's cells."""
        return (
            outcome_change(study, self.score).columns("score")
            | self.takeup_change.columns("responsiveness")
            | outcome_change(study, self.efficacy).columns("efficacy")
            | self.covariance.estimate.columns("covariance")
        )


def mean_effects(effects: AuditedEffects, population: Subpopulation, identification: str) -> MeanEffects:
    """Doubly robust means over a population, with efficacy under the named ``identification``.

    Mean efficacy is the mean prediction plus the shift that solves the moment equation. It is consistent if
    either the instrument weights are right, or the predictions are right up to a constant.
    """
    moment, predicted = effects.identifications[identification], effects.forecasts["efficacy"].out_of_fold
    responsiveness = population.mean(effects.pseudo_outcomes["responsiveness"])
    first_stage = population.mean(moment.exposure * moment.instrument)
    extrapolated = population.mean(moment.extrapolated * 1.0).value
    if (
        not is_strong(first_stage)
        or not population.measures(moment.outcome)
        or (identification == "unconfounded" and extrapolated > MOST_EXTRAPOLATED)
    ):
        score = population.mean(effects.pseudo_outcomes["score"])
        return MeanEffects(score, responsiveness, score * math.nan, score, score * math.nan, extrapolated)
    miss = moment.outcome - moment.exposure * predicted
    shift = population.mean(miss * moment.instrument) / first_stage
    efficacy = population.mean(predicted) + shift
    correction = population.mean(
        (miss.training - moment.exposure.values * _winsorised(shift)) * moment.uncorrected
    )
    efficacy = efficacy.with_error(
        math.hypot(
            BEYOND_THE_BASIS * correction.value / first_stage.value,
            AMONG_THE_UNMOVED * population.mean(moment.unseen).value * _winsorised(efficacy),
        )
    )
    score, product = population.mean(moment.score), responsiveness * efficacy
    return MeanEffects(score, responsiveness, efficacy, product, score - product, extrapolated)


def _winsorised(statistic: Statistic) -> float:
    return (statistic.winsorised or statistic).value


def _product(own: MeanEffects, other: MeanEffects) -> Statistic:
    """A group's responsiveness × efficacy, with a wider error where its efficacy is not estimable.

    Its covariance is then taken as zero, but may be as large, per person moved, as the other group's.
    """
    if not math.isnan(own.efficacy.value) or math.isnan(other.efficacy.value):
        return own.product
    most = abs(own.responsiveness.value) + 2 * own.responsiveness.se
    ratio = most / max(abs(other.responsiveness.value), most)
    return own.product.with_error(ratio * _winsorised(other.covariance))


def split_gap(first: MeanEffects, second: MeanEffects) -> dict[str, Statistic]:
    """The first group's mean score less the second's, as three parts that sum to it exactly.

    The difference in responsiveness is valued at the two groups' efficacies, averaged in proportion to their
    responsiveness. The difference in efficacy is then valued at the harmonic mean of their responsiveness.
    Unlike the midpoint, this never leans on the efficacy of a group in which nobody responds.
    """
    both = first.responsiveness + second.responsiveness
    if not is_strong(both):
        return dict.fromkeys(PARTS, both * math.nan)
    one, other = _product(first, second), _product(second, first)
    takeup = (first.responsiveness - second.responsiveness) * (one + other) / both
    efficacy, alignment = one - other - takeup, (first.score - one) - (second.score - other)
    if math.isnan(first.efficacy.value) and math.isnan(second.efficacy.value):
        efficacy, alignment = efficacy.without_interval(), alignment.without_interval()
    return {"takeup": takeup, "efficacy": efficacy, "alignment": alignment}


class Gap(NamedTuple):
    """The mean score of ``group`` less that of ``versus``."""

    group: str
    versus: str
    total: Statistic
    parts: dict[str, Statistic]
    clear: bool  # whether the total differs from zero, allowing for all the comparisons that are made
    driver: Driver
    pairs: int  # of groups, any of which could have been picked
    borrowed: "Gap | None" = None  # the same gap under unconfoundedness, if it took that to name the driver

    @property
    def figures(self) -> dict[str, Estimate]:
        """The total and the parts, with intervals that hold whichever pair is picked."""
        split = {"total": self.total, **self.parts}
        return {name: one.interval(LEVEL / self.pairs) for name, one in split.items()}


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
    """The level at which the gap of one of all the pairs of groups is tested."""
    return Levels().gap / pairs_of(groups)


def gap_between(means: dict[str, MeanEffects], group: str, versus: str) -> Gap:
    """The gap between two of the groups, its parts and its driver."""
    total, parts = means[group].score - means[versus].score, split_gap(means[group], means[versus])
    level = pair_level(len(means))
    clear = total.p_value < level
    driver = _driver(total, parts, level) if clear else "inconclusive"
    return Gap(group, versus, total, parts, clear, driver, pairs_of(len(means)))


def _width(first: MeanEffects, second: MeanEffects, level: float) -> float:
    """The lower confidence bound on the absolute gap in mean score, or −∞ if there is none."""
    gap = first.score - second.score
    width = (gap * math.copysign(1.0, gap.value)).lower(level / 2)
    return -math.inf if math.isnan(width) else width


def find_gaps(means: dict[str, MeanEffects], sign: float, reference: str | None) -> list[Gap]:
    """The reference group against each of the others, the most surely wide gap first.

    By default the reference is the better served of the two groups that are most surely far apart.
    """
    if len(means) < 2:
        return []
    level = pair_level(len(means))
    if reference is None:
        widest = max(combinations(means, 2), key=lambda pair: _width(means[pair[0]], means[pair[1]], level))
        reference = max(widest, key=lambda label: sign * means[label].score.value)
    others = [label for label in means if label != reference]
    others.sort(key=lambda label: -_width(means[reference], means[label], level))
    return [gap_between(means, reference, label) for label in others]


def borrow(gaps: list[Gap], unconfounded: dict[str, MeanEffects]) -> list[Gap]:
    """Name drivers under unconfoundedness, which is more precise, where the instrument leaves them open.

    It may only name a part that the instrument also finds clearly in the gap's direction. Confounding can
    therefore hide a second cause, but cannot invent the one that is named.
    """
    settled = []
    for gap in gaps:
        sharper = gap_between(unconfounded, gap.group, gap.versus)
        if gap.driver == "inconclusive" and sharper.driver != "inconclusive":
            part, direction = gap.parts[sharper.driver], math.copysign(1.0, sharper.total.value)
            level = pair_level(len(unconfounded)) / 2
            if gap.total.value * direction > 0 and (part * direction).lower(level) > 0:
                gap = gap._replace(clear=True, driver=sharper.driver, borrowed=sharper)
        settled.append(gap)
    return sorted(settled, key=lambda gap: not gap.clear)


def gap_table(gaps: list[Gap]) -> pd.DataFrame:
    """One row for the total of each gap, and one for each of its parts."""
    return pd.DataFrame(
        {"group": gap.group, "versus": gap.versus, "part": name, **vars(figure)}
        | (gap.borrowed.figures[name].columns("if_unconfounded") if gap.borrowed else {})
        | {"driver": name == gap.driver, "clear": gap.clear}
        for gap in gaps
        for name, figure in gap.figures.items()
    )


def hausman_table(study: Study, means: dict[str, dict[str, MeanEffects]]) -> pd.DataFrame:
    """Mean efficacy by group under both identifications, and a Hausman test that treatment is unconfounded.

    If it is, the two imply the same mean score. Confounding tends to push all groups one way, so the
    p-value is the lesser of the group's own and that of all groups pooled, with Bonferroni's correction.
    """
    first, second = means.values()
    differences = {label: first[label].score - second[label].score for label in first}
    weighted = [one * one.se**-2 for one in differences.values() if one.se > 0]
    pooled = reduce(add, weighted).p_value if weighted else math.nan
    rows = []
    for label, difference in differences.items():
        row: dict[str, object] = {"group": label}
        for name, by_group in means.items():
            row |= outcome_change(study, by_group[label].efficacy).columns(name)
        rows.append(row | {"p_value": np.minimum(2 * np.fmin(pooled, len(first) * difference.p_value), 1.0)})
    return pd.DataFrame(rows)
