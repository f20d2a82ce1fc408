"""What targeting by encouragement score does for each group, at every budget."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.auditing.decomposition import profile, profile_columns
from jaxenc.auditing.effects import EFFECTS, Effects
from jaxenc.auditing.influence import Population, Statistic
from jaxenc.auditing.ranking import budget_grid, rank_by_score
from jaxenc.estimation.performance import Performance, performance
from jaxenc.estimation.ranking import Ranking
from jaxenc.progress import track

MATCHED_BUDGETS = (0.1, 0.25, 0.5)
_STEPS = np.linspace(0, 1, 41)


def _rows(figures: Performance, **keys: Any) -> list[dict[str, Any]]:
    """A row for the whole study, whose group is None, and one for each group."""
    return [
        {**keys, "group": label, **one.columns()} for label, one in [(None, figures), *figures.groups.items()]
    ]


def outcome_tables(effects: Effects, ranking: Ranking, budget: float) -> dict[str, pd.DataFrame]:
    """Outcomes against the budget, and under nobody, everyone and the study's own assignment."""
    study, scores = effects.study, effects.crossfit.scores()
    curves = [
        row
        for share in track(budget_grid(budget), "Trying every budget")
        for row in _rows(performance(study, scores, ranking.encourage(share)), budget=share)
    ]
    fixed = {"nobody": np.zeros(study.rows), "everyone": np.ones(study.rows), "observed": study.encouraged}
    baselines = [
        row for name, rule in fixed.items() for row in _rows(performance(study, scores, rule), policy=name)
    ]
    return {"budgets": pd.DataFrame(curves), "baselines": pd.DataFrame(baselines)}


def selected_table(
    effects: Effects, groups: dict[str, Population], ranking: Ranking, budget: float
) -> pd.DataFrame:
    """The mean effects among each group's selected people: gain = share × (product + covariance − cost).

    Averaging the predictions that did the selecting would flatter them, so these are doubly robust means.
    The paper's averages of the predictions stand beside them.
    """
    study, rows = effects.study, []
    cost = study.sign * study.encouragement_cost
    predictions = {name: effects.predicted(name) for name in EFFECTS}
    for limit in budget_grid(budget)[1:]:
        chance = ranking.encourage(limit)
        for label, group in groups.items():
            selected = Population(study, group.rows, chance[group.rows])
            share, means = group.mean(chance), profile(effects, selected)
            gain = share * means.score - share * cost if share.value else share
            rows.append(
                {
                    "budget": limit,
                    "group": label,
                    "rows": len(selected.rows),
                    "share": share.value,
                    **profile_columns(means),
                    "cost": cost,
                    **gain.estimate.columns("gain"),
                    **{f"predicted_{name}": selected.mean(line).value for name, line in predictions.items()},
                }
            )
    return pd.DataFrame(rows)


def _first_crossing(curve: list[float]) -> float:
    """The least budget at which a curve over _STEPS reaches zero, or infinity."""
    if any(map(math.isnan, curve)):
        return math.nan
    reached = np.flatnonzero(np.array(curve) >= 0)
    if not len(reached) or reached[0] == 0:
        return 0.0 if len(reached) else math.inf
    span = slice(reached[0] - 1, reached[0] + 1)
    return float(np.interp(0.0, curve[span], _STEPS[span]))


def matching_table(
    effects: Effects, groups: dict[str, Population], reference: str, budget: float
) -> pd.DataFrame:
    """The share of each group to encourage for it to gain as much per member as the reference does.

    Each group is ranked on its own. The interval inverts the test that the two gains are equal. A budget is
    infinite where no share would do, and NaN where the reference has no clear gain to match.
    """
    study, crossfit = effects.study, effects.crossfit
    ranking = rank_by_score(study, effects.predicted("score"), study.group * crossfit.folds + crossfit.fold)
    benefit = study.sign * effects.signals["score"].values - study.encouragement_cost

    def gain(label: str, share: float) -> Statistic:
        rows = groups[label].rows
        own = Ranking(ranking.ahead[rows], ranking.tied[rows], ranking.worthwhile[rows])
        return groups[label].mean_of_own(own.encourage(share) * benefit[rows])

    targets = {share: gain(reference, share) for share in sorted({budget, *MATCHED_BUDGETS})}
    rows = []
    for label in (label for label in groups if label != reference):
        gains = (gain(label, step) for step in _STEPS)
        surplus = [[(one - target).estimate for target in targets.values()] for one in gains]
        for (share, target), curve in zip(targets.items(), zip(*surplus, strict=True), strict=True):
            ends = {"needed": "estimate", "needed_low": "high", "needed_high": "low"}
            rows.append(
                {
                    "reference": reference,
                    "budget": share,
                    **(target * study.sign).estimate.columns("gain"),
                    "group": label,
                    **{
                        name: _first_crossing([getattr(one, end) for one in curve])
                        if target.estimate.low > 0
                        else math.nan
                        for name, end in ends.items()
                    },
                }
            )
    return pd.DataFrame(rows)
