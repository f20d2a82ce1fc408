"""The best list of a given size within a policy's limits, from policies for smaller budgets."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxenc.wording.sentences import say

MOST_LISTS = 100


class LimitLevels(NamedTuple):
    """One of a policy's limits under the policy itself, each shorter list, and encouraging nobody."""

    title: str
    requested: float
    levels: list[float]  # on the training rows
    excess: list[float]  # positive where it has less room than the policy's own


class Blend(NamedTuple):
    """A mixture of two neighbours among a policy, its shorter lists and encouraging nobody.

    Every limit is affine in the policy, so the mixture keeps those that both keep.
    """

    place: int  # of the shorter of the two
    weight: float  # of the longer

    @classmethod
    def of(cls, sizes: np.ndarray, at_most: int) -> "Blend":
        """The one of ``at_most`` people, given the expected size of each list."""
        place = int(np.argmax(sizes <= at_most))
        return cls(place, (at_most - sizes[place]) / (sizes[place - 1] - sizes[place]))

    def mixed(self, at: Callable[[int], Any]) -> Any:
        """The blend of what a function gives ``at`` the two places."""
        return self.weight * at(self.place - 1) + (1 - self.weight) * at(self.place)


class HoldoutPlans(NamedTuple):
    """How to give ``shares`` of a list to a lottery within the limits. Each has a rule for the rest."""

    shares: list[float]
    lottery: list[float]  # the chance of each encouragement for those who are held out
    scales: list[float]  # of that chance, in each shorter list
    limits: tuple[LimitLevels, ...]  # under the policy, with each share held out, and under the lottery alone


class ShorterLists(NamedTuple):
    """Policies for ever smaller budgets, each the best within the same other limits."""

    rules: (
        Any  # stacked: a mixture's rules, or the chances at a tree's nodes. Those of the holdouts come last
    )
    limits: tuple[LimitLevels, ...]
    holdouts: HoldoutPlans | None = None

    @property
    def lists(self) -> int:
        return len(jax.tree.leaves(self.rules)[-1]) - (len(self.holdouts.shares) if self.holdouts else 0)

    def rule(self, place: int) -> Any:
        """The rule of a shorter list, counting from 1."""
        return jax.tree.map(lambda array: array[place - 1], self.rules)

    def broken(self, blend: Blend) -> list[str]:
        """A note of each limit that a blend does not keep."""
        return [
            say("short-list-breaks-limit", limit=limit, level=blend.mixed(limit.levels.__getitem__))
            for limit in self.limits
            if blend.mixed(limit.excess.__getitem__) > 0
        ]

    def to_dict(self) -> dict[str, Any]:
        """What a policy file holds of it, besides the rules."""
        meta: dict[str, Any] = {"limits": [one._asdict() for one in self.limits]}
        if (plans := self.holdouts) is not None:
            meta["holdouts"] = plans._asdict() | {"limits": [one._asdict() for one in plans.limits]}
        return meta

    @classmethod
    def stored(cls, rules: Any, meta: dict[str, Any], arms: int) -> "ShorterLists":
        """The inverse of ``to_dict``, checked."""
        plans = None
        if (saved := meta.get("holdouts")) is not None:
            shares, lottery, scales = ([*map(float, saved[key])] for key in ("shares", "lottery", "scales"))
            plans = HoldoutPlans(shares, lottery, scales, _stored_levels(saved["limits"], len(shares)))
        found = cls(rules, (), plans)
        found = found._replace(limits=_stored_levels(meta["limits"], found.lists))
        if plans is not None and not (
            (len(plans.lottery), len(plans.scales), len(plans.limits))
            == (arms - 1, found.lists, len(found.limits))
            and (np.diff([0, *plans.shares, 1]) > 0).all()
            and all(0 <= one <= 1 for one in (*plans.lottery, sum(plans.lottery), *plans.scales))
        ):
            raise ValueError("its plans for holding people out do not fit together")
        return found


def _stored_levels(saved: Any, count: int) -> tuple[LimitLevels, ...]:
    """The ``saved`` levels of the limits under so many rules, checked."""
    limits = []
    for one in saved:
        levels = ([*map(float, one[key])] for key in ("levels", "excess"))
        limits.append(LimitLevels(str(one["title"]), float(one["requested"]), *levels))
    lengths = {len(values) for one in limits for values in (one.levels, one.excess)}
    if not (0 < count <= MOST_LISTS and lengths <= {count + 2}):
        raise ValueError("its shorter lists do not fit together")
    return tuple(limits)


def stored_cap(at_most: Any) -> int | None:
    """A saved cap on the list, checked."""
    if not (at_most is None or (isinstance(at_most, int) and at_most >= 0)):
        raise ValueError("its cap is not a count")
    return at_most
