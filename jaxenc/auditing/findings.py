"""The audit in sentences: what was found, what to be wary of, and what is assumed."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import astuple
from typing import Any

import pandas as pd

from jaxenc.auditing.decomposition import CONTRADICTION_LEVEL, Gap, Profile, pair_level
from jaxenc.auditing.effects import STRONG_F, Effects, is_strong
from jaxenc.auditing.heterogeneity import helps
from jaxenc.data.study import Study
from jaxenc.estimation.performance import Estimate

Tables = Mapping[str, pd.DataFrame]
WORDS = {"takeup": "take-up", "efficacy": "efficacy", "alignment": "alignment"}
_MEANING = {
    "takeup": (
        "encouragement moves different shares of the two groups into treatment. That calls for better "
        "outreach"
    ),
    "efficacy": (
        "the treatment does more for one group than for the other. That calls for a better treatment, "
        "since outreach alone would not remove the cause"
    ),
    "alignment": (
        "in one group, more than in the other, those who respond to encouragement are those whom the "
        "treatment helps. That calls for outreach aimed at those who would gain the most"
    ),
}
NOTABLY_EXTRAPOLATED = 0.10
MOST_NAMED = 4


def _group(study: Study, *labels: str) -> str:
    """One or more groups in words. A label such as 1 means nothing without its column."""
    if study.roles.group is None:
        return "the study"
    noun = "groups" if labels[1:] else "group"
    more = f" and {len(labels) - MOST_NAMED} more" if labels[MOST_NAMED:] else ""
    lead = noun if study.roles.group.lower() == "group" else f"the {noun} {study.roles.group} ="
    return f"{lead} {', '.join(labels[:MOST_NAMED])}{more}"


def _points(share: Estimate) -> str:
    value, bracket, interval = str(Estimate(*(100 * number for number in astuple(share)))).partition(" (")
    return f"{value} percentage points{bracket}{interval}"


def _cell(row: Any, name: str) -> Estimate:
    """The estimate in a table's row, for printing."""
    value, low, high = (float(row[name + end]) for end in ("", "_low", "_high"))
    return Estimate(value, (high - low) / 4, low, high)


def _differ(profiles: dict[str, Profile], gap: Gap, effect: str) -> bool:
    difference = getattr(profiles[gap.group], effect) - getattr(profiles[gap.versus], effect)
    return difference.p_value < pair_level(len(profiles))


def _verdict(study: Study, gaps: list[Gap], profiles: dict[str, Profile]) -> Iterator[str]:
    gap = gaps[0]
    first, second = _group(study, gap.group), _group(study, gap.versus)
    size = f"The effect of encouragement on {study.roles.outcome} in {first}, less that in {second}, is"
    if not gap.clear:
        yield (
            "The audit is inconclusive: the data do not show that the groups gain differently from "
            "encouragement. That is not proof that they gain the same."
        ) + "".join(
            f" They do clearly differ in {words}."
            for effect, words in {
                "responsiveness": "how far encouragement moves take-up",
                "efficacy": "efficacy",
            }.items()
            if _differ(profiles, gap, effect)
        )
    else:
        better, worse = (first, second) if study.sign * gap.total.value > 0 else (second, first)
        lead = f"Encouragement does more for {better} than for {worse}"
        if gap.driver == "inconclusive":
            yield (
                f"{lead}, but the audit is inconclusive about why: no single cause stands clearly above the "
                "others."
            )
        else:
            yield f"{lead}, and the gap is driven by {WORDS[gap.driver]}: {_MEANING[gap.driver]}."
    if gap.borrowed:
        yield (
            f"That {WORDS[gap.driver]} contributes is clear. That it outweighs the other causes rests on a "
            "further assumption, which the data do not contradict: that nothing unrecorded affects both "
            "who takes the treatment and the outcome. The figures below do without it, and leave more room "
            "for doubt."
        )
    parts = gap.figures
    split = (
        " It cannot be split, because encouragement moves take-up too little."
        if math.isnan(parts["takeup"].estimate)
        else f" Take-up accounts for {parts['takeup']} of it, efficacy for {parts['efficacy']} and the "
        f"alignment of the two for {parts['alignment']}."
    )
    if gap.clear and (also := [name for name in WORDS if parts[name].excludes_zero and name != gap.driver]):
        split += "".join(f" The part for {WORDS[name]} is more than chance." for name in also)
    among = (
        f" This is the clearest gap among {len(gaps) + 1} groups, so chance inflates it. The intervals "
        "allow for that."
        if gaps[1:]
        else ""
    )
    yield f"{size} {parts['total']}.{split}{among}"
    for driver, words in {**WORDS, "inconclusive": "no clear cause"}.items():
        if others := [other.versus for other in gaps[1:] if other.clear and other.driver == driver]:
            yield f"There is also a gap between {first} and {_group(study, *others)}, driven by {words}."


def _levels(study: Study, gap: Gap, profiles: dict[str, Profile]) -> Iterator[str]:
    first, second = profiles[gap.group], profiles[gap.versus]
    names = _group(study, gap.group), _group(study, gap.versus)

    def said(effect: str) -> str:
        return (
            "That is a clear difference."
            if _differ(profiles, gap, effect)
            else "The difference could be chance."
        )

    points = [_points(one.responsiveness.estimate) for one in (first, second)]
    yield (
        f"Encouragement changes take-up by {points[0]} in {names[0]}, and by {points[1]} in "
        f"{names[1]}. {said('responsiveness')}"
    )
    if not math.isnan(first.efficacy.value + second.efficacy.value):
        yield (
            f"Taking the treatment changes {study.roles.outcome} by {first.efficacy.estimate} in the first "
            f"group, and by {second.efficacy.estimate} in the second. {said('efficacy')}"
        )


def _targeting(study: Study, tables: Tables, area: Estimate, budget: float, gaps: list[Gap]) -> Iterator[str]:
    if not helps(study, area):
        yield (
            "There is no evidence that targeting beats encouraging people at random: averaged over budgets "
            f"it changes {study.roles.outcome} by {area} per person. Treat the gains predicted for "
            "individuals as noise."
        )
        return
    yield (
        "Targeting beats encouraging people at random: averaged over budgets it changes "
        f"{study.roles.outcome} by a further {area} per person."
    )
    if gaps:
        rows = tables["selected"][tables["selected"]["budget"] == budget].set_index("group")
        first, second = rows.loc[gaps[0].group], rows.loc[gaps[0].versus]
        yield (
            f"Given to those predicted to gain the most, a budget of {100 * budget:g}% would reach "
            f"{first['share']:.0%} of {_group(study, gaps[0].group)} and {second['share']:.0%} of "
            f"{_group(study, gaps[0].versus)}, changing each group's mean {study.roles.outcome} by "
            f"{_cell(first, 'gain')} and by {_cell(second, 'gain')}."
        )


def _matching(study: Study, tables: Tables, budget: float, gap: Gap) -> Iterator[str]:
    table = tables["matching"]
    row = table[(table["budget"] == budget) & (table["group"] == gap.versus)].iloc[0]
    if not gap.clear or math.isnan(row["needed"]):
        return
    goal = f"To gain as much per member as {_group(study, gap.group)} does from a budget of {100 * budget:g}%"
    low, high = (
        f"{row[end]:.0%}" if row[end] <= 1 else "out of reach" for end in ("needed_low", "needed_high")
    )
    if row["needed"] <= 1:
        yield (
            f"{goal}, {_group(study, gap.versus)} would need {row['needed']:.0%} (95% interval {low} to "
            f"{high})."
        )
    else:
        doubt = f", though the data cannot rule out that {low} would do" if row["needed_low"] <= 1 else ""
        yield f"{goal}, no budget would be enough for {_group(study, gap.versus)}{doubt}."


def _self_selection(study: Study, table: pd.DataFrame) -> Iterator[str]:
    if len(table):
        advantage = _cell(table.iloc[0], "advantage")
        how = "targets better than" if study.sign * advantage.estimate > 0 else "targets worse than"
        yield (
            "The study's own assignment (self-selection, where people opt in) "
            f"{how if advantage.excludes_zero else 'cannot be told apart from'} a lottery of the same size: "
            f"the difference in mean {study.roles.outcome} is {advantage}."
        )


def _proxies(study: Study, tables: Tables, gap: Gap) -> Iterator[str]:
    if not len(tables["blind"]):
        return
    names, change = tables["covariates"].query("proxy")["covariate"].tolist(), tables["blind"].iloc[-1]
    verb, them = ("predicts", "it") if len(names) == 1 else ("predict", "them")
    predictable = tables["calibration"].set_index("effect").at["efficacy", "real"]
    yield (
        f"{', '.join(map(repr, names))} {verb} take-up and the group, with no sign of predicting efficacy"
        f"{'' if predictable else ', though in these data nothing clearly does'}. Ignoring {them} would "
        f"change mean {study.roles.outcome} by {_cell(change, 'gain')}, and the lead in take-up of "
        f"{_group(study, gap.group)} by {_points(_cell(change, 'takeup_gap'))}."
    )


def findings(
    study: Study, profiles: dict[str, Profile], gaps: list[Gap], tables: Tables, area: Estimate, budget: float
) -> Iterator[str]:
    """The findings, the most important first. One that the data do not support is left out or says so."""
    if gaps:
        yield from _verdict(study, gaps, profiles)
        yield from _levels(study, gaps[0], profiles)
    else:
        (only,) = profiles.values()
        yield (
            f"Encouragement changes {study.roles.outcome} by {only.score.estimate} and take-up by "
            f"{_points(only.responsiveness.estimate)}. Name a group column to audit a gap."
        )
    yield from _targeting(study, tables, area, budget, gaps)
    if gaps:
        yield from _matching(study, tables, budget, gaps[0])
    yield from _self_selection(study, tables["self_selection"])
    if gaps:
        yield from _proxies(study, tables, gaps[0])


def cautions(effects: Effects, profiles: dict[str, Profile], readings: pd.DataFrame) -> Iterator[str]:
    """Warnings of a weak first stage, poor overlap in treatment, and assumptions that the data doubt."""
    study, instrument = effects.study, effects.chosen == "instrument"
    if weak := [label for label, one in profiles.items() if not is_strong(one.responsiveness)]:
        yield (
            f"Weak first stage in {_group(study, *weak)}: encouragement does not clearly move take-up (F is "
            f"below {STRONG_F:g})."
            + (
                " Efficacy is not estimated there, and its covariance with take-up is taken as zero."
                * instrument
            )
        )
    if direct := [label for label in weak if profiles[label].score.p_value < 0.001 / len(weak)]:
        yield (
            f"Encouragement changes {study.roles.outcome} in {_group(study, *direct)} without clearly moving "
            "take-up. It may act by another route than the treatment, which the split of the gap assumes "
            "away."
        )
    if backward := [
        label for label, one in profiles.items() if label not in weak and one.responsiveness.value < 0
    ]:
        yield (
            f"Encouragement lowers take-up in {_group(study, *backward)}. Check that 1 means encouraged in "
            f"{study.roles.encouragement!r}, and treated in {study.roles.treatment!r}."
        )
    shares = {
        label: one.extrapolated for label, one in profiles.items() if not (instrument and label in weak)
    }
    if thin := [label for label, share in shares.items() if share > NOTABLY_EXTRAPOLATED]:
        who = f"{'up to ' * (len(thin) > 1)}{max(shares.values()):.0%} of {_group(study, *thin)}"
        why = (
            f"Encouragement barely moves take-up for {who}"
            if instrument
            else f"Poor overlap in treatment: {who} almost always, or almost never, take it"
        )
        yield (
            f"{why}. Their efficacy is extrapolated from the others', so the intervals for efficacy and "
            "alignment may be too narrow."
        )
    if not instrument and (doubted := readings["group"][readings["p_value"] < CONTRADICTION_LEVEL].tolist()):
        yield (
            f"The data contradict unconfounded treatment in {_group(study, *doubted)}: efficacy differs "
            "from what the encouragement itself shows. No driver is named. Read efficacy as 'instrument' "
            "instead."
        )


def assumptions(effects: Effects, gaps: list[Gap]) -> Iterator[str]:
    """What each figure rests on, beyond what every estimate from the study does."""
    yield (
        "Responsiveness, outcomes against the budget, matching budgets, self-selection and the Qini curve "
        "need no assumption about who chooses the treatment, or about how encouragement acts."
    )
    yield (
        "Efficacy, the split of a gap and the proxies also assume that encouragement acts only through the "
        "treatment."
    )
    if any(gap.borrowed for gap in gaps):
        yield "Ranking the causes of the gap, but no figure, also assumes that treatment is unconfounded."
    if effects.chosen == "instrument":
        yield (
            "Efficacy is read with encouragement as an instrument, so people may choose the treatment for "
            "reasons that the data do not hold. It is the effect on those whom encouragement moves, among "
            "people with the same covariates, and assumes that encouragement moves all such people the "
            "same way. Mean encouragement scores, and so the size of a gap, need none of this."
        )
    else:
        yield (
            "Efficacy is read by comparing treated with untreated people who have the same covariates. That "
            "assumes that nothing else affects both who takes the treatment and the outcome. Mean "
            "encouragement scores, the size of a gap and the gains of those selected use this assumption "
            "too, for precision."
        )
    if any(one.learner == "supplied" for one in effects.forecasts.values()):
        yield (
            "The supplied effects were predicted without each row's own outcome. If they were not, the "
            "tests of heterogeneity and the gains from targeting are optimistic."
        )
    if effects.study.treatment_cost or effects.study.encouragement_cost:
        yield (
            "Efficacy and scores are net of the cost of treatment. Gains are net of the cost of "
            "encouragement too."
        )
