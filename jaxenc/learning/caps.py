"""Learning the further rules that a policy carries, so that a cap or a holdout keeps its limits."""

import jax
import numpy as np

from jaxenc.estimation import moments
from jaxenc.estimation.scores import Scores
from jaxenc.learning.frontier import OtherLimits
from jaxenc.learning.limits import StudyLimits
from jaxenc.learning.methods.common import MethodResult
from jaxenc.policies.shorter import HoldoutPlans, LimitLevels, ShorterLists

SHARES = (0.82, 0.65, 0.5, 0.36, 0.23, 0.12, 0.04)
"""Their budgets, as shares of what the policy itself encourages."""
HOLDOUTS = (0.1, 0.25, 0.5)


def _lottery(shares: np.ndarray) -> np.ndarray:
    """The chances of those who are held out: the policy's own ``shares``, with no arm left untried."""
    least = min(shares.sum() or 0.1, 0.1) / (1 if len(shares) == 1 else 2 * len(shares))
    chances = np.maximum(shares, least)
    return chances * min(1, 0.8 / chances.sum())


def _limit_levels(
    limits: StudyLimits, levels: np.ndarray, aim: np.ndarray, size: np.ndarray
) -> tuple[LimitLevels, ...]:
    """Each hard limit at its worst inequality, from [rules, k] ``levels``. 1% of ``size`` is forgiven."""
    found, layout = [], limits.layout
    for place, constraint in enumerate(limits.constraints):
        if (own := (layout.column("owner") == place) & ~layout.column("soft")).any():
            worst, room = levels[:, own].max(axis=1), 0.01 * size[own].max() + 1e-9
            figures = (constraint.sign * worst).tolist(), ((levels - aim)[:, own].max(axis=1) - room).tolist()
            found.append(LimitLevels(constraint.title, constraint.limit, *figures))
    return tuple(found)


def shorter_lists(other: OtherLimits, scores: Scores, learned: MethodResult) -> ShorterLists:
    """The best policies for smaller budgets, and beside a lottery, within the limits of the ``learned`` one.

    Those of a tree keep its splits, so that every list follows the one tree that was signed off.
    """
    data, penalty = other.procedure.data, other.procedure.targets.penalty
    count, chances = len(data.limits.layout.inequalities), data.chances(learned.solution.rule)
    shares, limited = np.average(np.atleast_2d(chances), 1, data.study.weights), data.limits.moments(scores)
    lottery, allowed = _lottery(shares), True if data.allowed is None else data.allowed
    at_random = np.broadcast_to(lottery[:, None] * allowed, (len(lottery), data.study.rows)).reshape(
        chances.shape
    )
    baseline, drawn = (
        moments.estimate(limited, data.crossfit.sample, one) for one in (0 * chances, at_random)
    )
    # A list is as sure of a limit as the policy is, if it stays where the policy aimed or arrived.
    aim, held = np.maximum(learned.effective, learned.training), np.array(HOLDOUTS)[:, None]
    left = np.where(data.limits.layout.column("soft"), learned.effective, (aim - held * drawn) / (1 - held))
    wanted = [other.capped(share * shares.sum(), penalty) for share in SHARES]
    wanted += [other.point(np.r_[own, other.kept[count:]], other.layout.elasticity(penalty)) for own in left]
    points = other.job(None, wanted, learned.solution.rule).run()
    short, rest = np.split(points.moments[: len(wanted), :count], [len(SHARES)])
    levels = np.vstack([learned.training, short, baseline])
    with_lottery = np.vstack([learned.training, (1 - held) * rest + held * drawn, drawn])
    own, mixed = (
        _limit_levels(data.limits, one, aim, np.abs(levels).max(axis=0)) for one in (levels, with_lottery)
    )
    plans = HoldoutPlans(list(HOLDOUTS), lottery.tolist(), list(SHARES), mixed)
    return ShorterLists(jax.tree.map(lambda array: array[: len(wanted)], points.rule), own, plans)
