"""What targeting by encouragement score does for each group, at every budget."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.auditing.decomposition import mean_effects, outcome_change
from jaxenc.auditing.effects import EFFECTS, AuditedEffects
from jaxenc.estimation.averages import performance
from jaxenc.estimation.influence import Statistic, Subpopulation
from jaxenc.estimation.performance import Performance
from jaxenc.estimation.ranking import Ranking
from jaxenc.progress import track
from jaxenc.study.study import Study

MATCHED_BUDGETS = (0.1, 0.25, 0.5)
_STEPS = np.linspace(0, 1, 41)


def rank_by_score(study: Study, score: np.ndarray, cell: np.ndarray) -> Ranking:
    """Rank by predicted benefit net of costs.

    Cells must not mix folds: each fold has its own model, whose level is negatively related to the fold's
    own outcomes.
    """
    return Ranking.of(study.sign * score - study.encouragement_cost, study.weights, cell)


def budget_grid(budget: float) -> list[float]:
    """Budgets from 0 to 1 in steps of 0.05, and ``budget`` itself."""
    return sorted({budget, *(step / 20 for step in range(21) if abs(step / 20 - budget) > 1e-9)})


def _rows(figures: Performance, **keys: Any) -> list[dict[str, Any]]:
    """A row for the whole study, whose group is None, and one for each group."""
    return [
        {**keys, "group": label, **one.columns()} for label, one in [(None, figures), *figures.groups.items()]
    ]


def outcome_tables(effects: AuditedEffects, ranking: Ranking, budget: float) -> dict[str, pd.DataFrame]:
    """Outcomes against the budget, and under nobody, everyone and the study's own assignment.

    "budgets" spends each budget in full. "worthwhile" leaves out whoever is predicted to lose.
    """
    study, scores = effects.study, effects.crossfit.scored()
    spent, kept, last = [], [], None
    for share in track(budget_grid(budget), "Trying every budget"):
        top, rule = ranking.top(share), ranking.encourage(share)
        figures = performance(scores, top)
        spent += _rows(figures, budget=share)
        if last is None or not np.array_equal(rule, last[0]):
            last = rule, figures if np.array_equal(rule, top) else performance(scores, rule)
        kept += _rows(last[1], budget=share)
    fixed = {"nobody": np.zeros(study.rows), "everyone": np.ones(study.rows), "observed": study.encouraged}
    baselines = [row for name, rule in fixed.items() for row in _rows(performance(scores, rule), policy=name)]
    tables = {"budgets": spent, "worthwhile": kept, "baselines": baselines}
    return {name: pd.DataFrame(rows) for name, rows in tables.items()}


def selected_table(effects: AuditedEffects, ranking: Ranking, budget: float) -> pd.DataFrame:
    """The mean effects among each group's selected people: gain = share × (product + covariance − cost).

    Averaging the predictions that did the selecting would be biased by the winner's curse, so these are
    doubly robust means. The paper's averages of the predictions stand beside them.
    """
    study, rows = effects.study, []
    cost = study.sign * study.encouragement_cost
    predictions = {name: effects.predicted(name) for name in EFFECTS}
    for limit in budget_grid(budget)[1:]:
        chance = ranking.top(limit)
        for label, group in effects.groups.items():
            selected = Subpopulation(study, group.rows, chance[group.rows])
            share, means = group.mean(chance), mean_effects(effects, selected, effects.chosen)
            gain = share * means.score.shifted(-cost) if share.value else share
            row = {"budget": limit, "group": label, "rows": len(selected.rows)}
            row |= {"share": float(np.clip(share.value, 0.0, 1.0)), **means.columns(study)}
            row |= {"cost": cost, **outcome_change(study, gain).columns("gain")}
            row |= {f"predicted_{name}": selected.mean(line).value for name, line in predictions.items()}
            rows.append(row)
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


def matching_table(effects: AuditedEffects, reference: str, budget: float) -> pd.DataFrame:
    """The share of each group to encourage for it to gain as much per member as the reference does.

    Each group is ranked on its own. The interval inverts the test that the two gains are equal. A budget is
    infinite where no share would do, and NaN where the reference has no clear gain to match, or the
    group too few outcomes.
    """
    study, crossfit, groups = effects.study, effects.crossfit, effects.groups
    ranking = rank_by_score(study, effects.predicted("score"), study.group * crossfit.folds + crossfit.fold)
    benefit = effects.gain * study.sign

    def gain(label: str, share: float) -> Statistic:
        return groups[label].mean(benefit * ranking.top(share))

    targets = {share: gain(reference, share) for share in sorted({budget, *MATCHED_BUDGETS})}
    rows = []
    for label in (label for label in groups if label != reference):
        gains = (gain(label, step) for step in _STEPS)
        surplus = [[(one - target).estimate for target in targets.values()] for one in gains]
        for (share, target), curve in zip(targets.items(), zip(*surplus, strict=True), strict=True):
            matched = outcome_change(study, target * study.sign)
            row = {"reference": reference, "budget": share, **matched.columns("gain"), "group": label}
            known = target.estimate.low > 0 and groups[label].measures(benefit)
            for name, end in {"needed": "estimate", "needed_low": "high", "needed_high": "low"}.items():
                row[name] = _first_crossing([getattr(one, end) for one in curve]) if known else math.nan
            rows.append(row)
    return pd.DataFrame(rows)
