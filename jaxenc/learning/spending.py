"""The spending curve: held-out gain against spend, with and without the limits on gaps."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxenc.estimation.arms import any_arm, as_policy, lifts
from jaxenc.estimation.averages import Scored, arm_shares
from jaxenc.estimation.performance import UNKNOWN, Estimate, Performance
from jaxenc.learning.constraints import Spend
from jaxenc.learning.frontier import OtherLimits, takeup_gap
from jaxenc.learning.limit_path import PathSolutions
from jaxenc.learning.out_of_fold import OutOfFoldPolicy, advantage, measure
from jaxenc.learning.training import TrainingData
from jaxenc.learning.untargeted import fold_shares, lottery
from jaxenc.progress import track
from jaxenc.wording.sentences import say

MULTIPLES = (0.25, 0.5, 1.0, 1.5, 2.5)
"""The curve's limits on spending, as multiples of the one that was asked for."""
WITH_PARITY, WITHOUT_PARITY, TARGETED = "with gap limits", "without gap limits", "targeted"
ONE_ARM, LOTTERY = "best single arm", "lottery"


class SpendingCurve(NamedTuple):
    """Its points, who gets which arm at each, and what they show."""

    points: pd.DataFrame
    arms: pd.DataFrame
    findings: tuple[str, ...] = ()


NO_CURVE = SpendingCurve(pd.DataFrame(), pd.DataFrame())

Curve = dict[float, OutOfFoldPolicy]
"""The policy at each multiple of the limit, where there is one."""


def _solved(other: OtherLimits, own: np.ndarray, limit: float, gaps: Any) -> dict[str, Curve]:
    """The best policies with the ``own`` inequality at each multiple of the ``limit``, with no margin."""
    data, parity = other.procedure.data, other.layout.column("parity")
    asked = other.with_gaps(gaps)
    curves: dict[str, Any] = {WITH_PARITY: asked, WITHOUT_PARITY: np.where(parity, np.inf, asked)}
    curves = curves if np.isfinite(asked[parity]).any() else {TARGETED: asked}
    elasticity = other.layout.elasticity(other.procedure.targets.penalty)
    places = [(name, multiple) for name in curves for multiple in MULTIPLES]
    points = [
        other.point(np.where(own, multiple * limit, curves[name]), elasticity) for name, multiple in places
    ]
    each = track(range(data.crossfit.folds), "Tracing the spending curve")
    folds: list[PathSolutions] = jax.device_get([other.job(fold, points).start() for fold in each])
    found: dict[str, Curve] = {name: {} for name in curves}
    for place, (name, multiple) in enumerate(places):
        if np.mean([fold.feasible[place] for fold in folds]) > 0.5:
            rules = [jax.tree.map(lambda array, place=place: array[place], fold.rule) for fold in folds]
            found[name][multiple] = data.out_of_fold(rules)
    return found


def _best_single_arm(
    data: TrainingData, gain: np.ndarray, cost: np.ndarray, limit: float
) -> tuple[OutOfFoldPolicy, int]:
    """One arm at random, as far as the money goes. Each fold gets the arm that does best in the others."""
    study, fold, able = data.study, data.crossfit.fold, True if data.allowed is None else data.allowed
    by_fold, chosen = [], []
    for own in range(data.crossfit.folds):
        gains, costs = (
            np.average(np.atleast_2d(line * able), 1, study.weights * (fold != own)) for line in (gain, cost)
        )
        rates = np.minimum(limit / np.maximum(costs, 1e-300), 1.0)
        chosen.append(best := int(np.argmax(rates * gains)))
        by_fold.append(rates[best] * able * as_policy(np.full(study.rows, best + 1.0), len(study.arm_labels)))
    return OutOfFoldPolicy.of(np.stack(by_fold), fold), 1 + int(np.bincount(chosen).argmax())


def spending_curve(other: OtherLimits, scored: Scored, gaps: Any, free: Performance) -> SpendingCurve:
    """The curve around a procedure's limit on everyone's spend. It is empty if there is none.

    ``gaps`` holds the procedure's limits with no margin, and ``free`` the figures of the policy without them.
    """
    data, study, limits = other.procedure.data, scored.study, other.procedure.data.limits
    spends = [at for at, one in enumerate(limits.constraints) if isinstance(one, Spend) and one.group is None]
    if not spends or not (limit := limits.constraints[spends[0]].limit):
        return NO_CURVE
    own = other.layout.column("owner") == spends[0]
    cost = limits.moments(scored.scores).lift[limits.layout.inequalities[own.argmax()].plus]

    def spent(policy: OutOfFoldPolicy) -> float:
        return float(np.average(any_arm(policy.probability * cost), weights=study.weights))

    def at_random(policy: OutOfFoldPolicy) -> OutOfFoldPolicy:
        """The same arms in the same proportions, for the same money."""
        shares = fold_shares(data, policy.probability)
        most = 1 / max(shares.reshape(len(shares), -1).sum(axis=1).max(), 1e-12)
        return lottery(data, shares * min(spent(policy) / max(spent(lottery(data, shares)), 1e-300), most))

    curves = _solved(other, own, limit, gaps)
    first, last = (WITH_PARITY, WITHOUT_PARITY) if WITH_PARITY in curves else (TARGETED, TARGETED)
    gain = study.sign * lifts(scored.scores.value)
    singles = {one: _best_single_arm(data, gain, cost, one * limit) for one in MULTIPLES}
    if study._several_arms:
        curves[ONE_ARM] = {multiple: policy for multiple, (policy, _) in singles.items()}
    curves[LOTTERY] = {multiple: at_random(policy) for multiple, policy in curves[last].items()}

    def slope(curve: Curve, multiple: float) -> Estimate:
        """The change in gain for each unit spent, between the points on either side."""
        below = max((one for one in curve if one < multiple), default=multiple)
        above = min((one for one in curve if one > multiple), default=multiple)
        if (step := spent(curve[above]) - spent(curve[below])) < 0.05 * limit:
            return UNKNOWN
        return Estimate(
            *(number / step for number in vars(advantage(scored, curve[above], curve[below])).values())
        )

    points, arms = [], []
    for name, curve in curves.items():
        for multiple, policy in curve.items():
            figures, point = measure(scored, policy), {"curve": name, "limit": multiple * limit}
            arms.append(pd.DataFrame(point | dict(arm_shares(study, policy.probability))))
            point |= {
                "spend": spent(policy),
                **figures.gain.columns("gain"),
                "encouraged": figures.encouraged.estimate,
            }
            point |= takeup_gap(figures, free, limits.small_groups).columns("takeup_gap")
            points.append(point | slope(curve, multiple).columns("gain_per_unit"))

    findings = []
    if 1.0 in curves[first]:
        if not np.isnan((marginal := slope(curves[first], 1.0)).se):
            findings.append(say("what-money-buys", study=study, limit=limit, slope=marginal))
        (single, arm) = singles[1.0]
        lead = advantage(scored, curves[first][1.0], single)
        sign = study.sign * lead.estimate * (lead.excludes_zero and lead.se > 1e-9 * abs(free.gain.estimate))
        findings.append(say("against-one-arm", study=study, sign=sign, arm=study.arm_labels[arm], lead=lead))
    return SpendingCurve(pd.DataFrame(points), pd.concat(arms, ignore_index=True), tuple(findings))
