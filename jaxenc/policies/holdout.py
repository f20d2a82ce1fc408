"""Giving a share of a list to a lottery, so that the next round's data can be learned from."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxenc.errors import InfeasibleError, checked_number
from jaxenc.estimation.arms import with_control, without_control
from jaxenc.files.table import Table
from jaxenc.policies.shorter import LimitLevels, ShorterLists
from jaxenc.wording.sentences import say

MOST = 0.5
LEAST_CHANCE = 0.02
"""An arm that is rarer than this among some people tells little of them."""


class Holdout(NamedTuple):
    """A ``share`` of people get the ``lottery``, and the rest a rule that makes up for it.

    Every limit is affine in the policy, so a mixture of the plans for two stored shares keeps what both keep.
    """

    share: float
    lottery: np.ndarray  # [arms − 1]
    weights: np.ndarray  # of the policy, and then of the rule of each stored share
    scales: list[float]  # of the lottery: with no cap, in each shorter list, and with nobody encouraged
    shorter: ShorterLists | None  # the policy's own, with the levels that the limits now have
    notes: tuple[str, ...]

    def drawn(self, place: int, policy: Any, people: Table) -> np.ndarray:
        """Each row's chance of being held out and getting each encouragement, in the list at ``place``."""
        chances = self.share * self.scales[place] * self.lottery[:, None] * _allowed(policy, people)
        return without_control(with_control(chances))

    def targeted(self, own: np.ndarray, apply: Callable[[int], np.ndarray]) -> np.ndarray:
        """The rest of each chance, from the policy's ``own`` and a function that applies its other rules."""
        first = 0 if self.shorter is None else self.shorter.lists
        others = (weight * apply(first + at) for at, weight in enumerate(self.weights) if at and weight)
        return sum(others, self.weights[0] * own)


def _allowed(policy: Any, people: Table) -> np.ndarray:
    allowed = policy._offers.allowed(people)
    return np.broadcast_to(True if allowed is None else allowed, (len(policy.arms) - 1, len(people)))


def plan_holdout(policy: Any, share: Any, chances: Iterable[tuple[Table, np.ndarray]]) -> Holdout | None:
    """How to hold out a ``share`` of people. ``chances`` are read only for a policy that has no plans."""
    remedy = f"Give a share from 0 to {MOST}, such as 0.1."
    if not (share := checked_number("holdout", 0 if share is None else share, 0, MOST, remedy)):
        return None
    shorter = policy.shorter
    if shorter is None or (plans := shorter.holdouts) is None:
        sums = [[np.atleast_2d(own).sum(axis=1), _allowed(policy, one).sum(axis=1)] for one, own in chances]
        given, able = np.sum(sums, axis=0)
        lottery = given / np.maximum(able, 1)
        lottery, weights, scales = lottery / max(lottery.sum(), 1), np.array([1 - share]), [1.0, 0.0]
        shorter, notes = None, [say("holdout-unplanned")]
    else:
        knots, lottery, notes = np.array([0, *plans.shares]), np.array(plans.lottery), []
        _require_within(plans.limits, knots, share)
        mix, scales = (
            np.array([np.interp(share, knots, one) for one in np.eye(len(knots))]),
            [1, *plans.scales, 0],
        )

        def levels(own: list[float], held: list[float]) -> list[float]:
            drawn = [scale * held[-1] + (1 - scale) * own[-1] for scale in scales]
            return [float(mix @ held[:-1]), *((1 - share) * np.array(own) + share * np.array(drawn))[1:]]

        limits = (
            one._replace(levels=levels(one.levels, held.levels), excess=levels(one.excess, held.excess))
            for one, held in zip(shorter.limits, plans.limits, strict=True)
        )
        weights, shorter = mix * (1 - knots), shorter._replace(limits=tuple(limits))
    if (least := share * min(*lottery, 1 - lottery.sum())) < LEAST_CHANCE:
        notes.append(say("holdout-thin", least=least, wanted=LEAST_CHANCE))
    return Holdout(share, lottery, weights, scales, shorter, tuple(notes))


def _require_within(limits: tuple[LimitLevels, ...], knots: np.ndarray, share: float) -> None:
    shares = np.linspace(0, share, 201)
    kept = np.array([np.interp(shares, knots, limit.excess[:-1]) <= 0 for limit in limits]).reshape(-1, 201)
    if not kept[:, -1].all():
        limit, most = limits[int(kept[:, -1].argmin())], shares[kept.all(axis=0)].max(initial=0)
        raise InfeasibleError(
            f"Holding out {share:g} of the list would break the {limit.title} of {limit.requested:g}: the "
            f"study puts it at {np.interp(share, knots, limit.levels[:-1]):.3g}, before any margin for "
            f"chance. Hold out at most {np.floor(most * 1000) / 1000:g}, or fit again with a looser limit."
        )
