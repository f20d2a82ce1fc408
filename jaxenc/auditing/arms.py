"""The audit's comparison of arms: which moves which group, and at what cost for each person enrolled."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxenc.estimation.arms import any_arm, lifts, without_control
from jaxenc.estimation.averages import Scored, events_are_sized, everyone_and_groups
from jaxenc.estimation.given_policy import everyone_gets
from jaxenc.estimation.influence import Statistic, Subpopulation
from jaxenc.estimation.performance import UNKNOWN, Estimate
from jaxenc.estimation.pseudo_outcomes import PseudoOutcome
from jaxenc.study.study import Study
from jaxenc.wording.sentences import say

LEVEL = 0.05
MOST_NAMED = 4
"""The findings speak of at most so many groups. The table has them all."""


class ArmEffects(NamedTuple):
    """What one arm does against the control, among those of one group who can get it."""

    rows: int  # in that arm
    responsiveness: Statistic
    gain: Statistic
    spend: Statistic | None  # for each person offered it

    def cost_per_enrolment(self) -> Estimate:
        """The spend for each further person who takes the treatment, by Fieller's interval.

        It is unknown unless the arm clearly raises take-up, since it could then be any size.
        """
        if self.spend is None or self.responsiveness.direction(LEVEL) < 1:
            return UNKNOWN
        ratio, moved, spend = self.spend / self.responsiveness, self.responsiveness, self.spend
        critical = (moved.value - moved.estimate.low) / moved.se if moved.se else 0.0
        covariance = ((spend + moved).se ** 2 - spend.se**2 - moved.se**2) / 2
        square = moved.value**2 - (critical * moved.se) ** 2
        middle = (spend.value * moved.value - critical**2 * covariance) / square
        half = np.sqrt(max(middle**2 - (spend.value**2 - (critical * spend.se) ** 2) / square, 0.0))
        return Estimate(ratio.value, ratio.se, max(float(middle - half), 0.0), float(middle + half))


ByGroup = dict[str | None, dict[str, ArmEffects]]
"""Each arm's effects by its label: for everyone under None, and then for each group."""


def compare_arms(scored: Scored, prices: np.ndarray | None) -> ByGroup:
    """Every arm's effects in every group. ``prices`` are as ``price_lines`` gives them."""
    study, found = scored.study, ByGroup()
    flags = 0 * scored.scores.value if scored.unidentified is None else scored.unidentified
    for arm, label in enumerate(study.arm_labels[1:], 1):
        given = everyone_gets(study, arm)

        def own(lines: np.ndarray, given: np.ndarray = given) -> np.ndarray:
            return any_arm(given * lines)

        (gain, moved), (gain_jumps, moved_jumps) = (
            [own(lifts(one)) for one in pair] for pair in (scored.scores, scored.jumps)
        )
        unmeasured = (flags[0] + flags[arm]) / 2 + (not events_are_sized(study))
        scores = [
            PseudoOutcome(moved, moved_jumps[None]),
            PseudoOutcome(gain, gain_jumps[None], unmeasured=unmeasured),
        ]
        spend = None if prices is None else own(prices[0] + prices[1] * without_control(scored.scores.takeup))
        for group, member in everyone_and_groups(study).items():
            rows = np.flatnonzero(member & (any_arm(given) > 0))
            people = Subpopulation(study, rows).under(given)
            found.setdefault(group, {})[label] = ArmEffects(
                int((study.arm[rows] == arm).sum()),
                people.mean(scores[0]),
                people.mean(scores[1]),
                None if spend is None else people.mean(spend),
            )
    return found


def arm_table(study: Study, found: ByGroup) -> pd.DataFrame:
    """One row for each group and encouragement."""
    lines = []
    for group, arms in found.items():
        for label, one in arms.items():
            line: dict[str, Any] = {"group": group, "arm": label, "rows": one.rows}
            if study.roles.treatment:
                line |= one.responsiveness.estimate.within(-1, 1).columns("responsiveness")
            line |= one.gain.estimate.columns("gain")
            if one.spend is not None:
                line["spend"] = one.spend.value
                line |= (
                    one.cost_per_enrolment().columns("cost_per_enrolment") if study.roles.treatment else {}
                )
            lines.append(line)
    return pd.DataFrame(lines)


def _leader(figures: dict[str, Statistic], level: float) -> tuple[str, bool] | None:
    """The arm with the highest figure, and whether it is clearly above each of the others."""
    known = {label: one for label, one in figures.items() if not np.isnan(one.se)}
    if not known:
        return None
    best = max(known, key=lambda label: known[label].value)
    others = [one for label, one in figures.items() if label != best]
    # Any arm might have led, so the level is shared among them.
    return best, all((known[best] - one).direction(2 * level / len(figures)) > 0 for one in others)


def arm_findings(study: Study, found: ByGroup) -> Iterator[str]:
    """Which arm does most overall, which moves each group most, and which enrols it most cheaply."""
    arms, several = found[None], study._several_arms
    if lead := _leader({label: one.gain * study.sign for label, one in arms.items()}, LEVEL):
        gain = arms[lead[0]].gain.interval(LEVEL / len(arms))
        yield say("arm-gains-most", study=study, arm=lead[0], clear=lead[1], gain=gain, several=several)
    groups = list(found)[len(found) > 1 :]
    for group in groups[:MOST_NAMED] if study.roles.treatment else ():
        arms, level = found[group], LEVEL / len(groups)
        if several and (lead := _leader({label: one.responsiveness for label, one in arms.items()}, level)):
            moved = arms[lead[0]].responsiveness.interval(LEVEL / len(arms)).within(-1, 1)
            yield say(
                "arm-moves-most", study=study, group=str(group), arm=lead[0], clear=lead[1], moved=moved
            )
        costs = {label: one.cost_per_enrolment() for label, one in arms.items()}
        if costs := {label: cost for label, cost in costs.items() if not np.isnan(cost.estimate)}:
            cheapest = min(costs, key=lambda label: costs[label].estimate)
            yields = {
                label: one.responsiveness / one.spend
                for label, one in arms.items()
                if one.spend is not None and one.spend.value
            }
            clear = _leader(yields, level) == (cheapest, True) or not costs[cheapest].estimate
            yield say(
                "arm-enrols-cheapest",
                study=study,
                group=str(group),
                arm=cheapest,
                clear=clear,
                cost=costs[cheapest],
                several=several,
            )
