"""A simulator's large fixed population: what any policy truly achieves there, and the best that one could."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxenc.datasets.simulator import Draw, Simulator, checked_draw
from jaxenc.estimation.moments import Array, namespace
from jaxenc.estimation.scores import Scores
from jaxenc.learning.constraints import (
    Budget,
    Constraint,
    EncouragementParity,
    GainParity,
    Mean,
    TakeupFloor,
    TakeupParity,
)
from jaxenc.learning.program import Layout, moments_of
from jaxenc.solver.exact import ExactRule, exact_rule


class Limit(NamedTuple):
    """What a key of a config's [limits] stands for."""

    constraint: Callable[[float], Constraint]
    quantity: str  # the column of the results that it limits


LIMITS = {
    "budget": Limit(Budget, "encouraged"),
    "takeup_budget": Limit(partial(Budget, on="takeup"), "takeup"),
    "takeup_gap": Limit(TakeupParity, "takeup_gap"),
    "encouragement_gap": Limit(EncouragementParity, "encouragement_gap"),
    "gain_gap": Limit(GainParity, "gain_gap"),
    "takeup_floor": Limit(TakeupFloor, "takeup"),
}


def layout_of(names: tuple[str, ...], groups: int) -> Layout:
    """The layout of the limits with these names. Their values do not enter it."""
    return Layout.of([LIMITS[name].constraint(0.0) for name in names], [str(code) for code in range(groups)])


def measurable(groups: int) -> tuple[str, ...]:
    """The limits that mean something with this many groups."""
    return tuple(name for name in LIMITS if groups > 1 or not name.endswith("_gap"))


def design(draw: Draw, groups: int, with_group: bool) -> Array:
    """The covariates and, if it is wanted and there is one, the group's code, as [d, n]."""
    group = [draw.group[None, :]] if with_group and groups > 1 else []
    return namespace(draw.covariates).concatenate([draw.covariates.T, *group], dtype="float32")


class GainCurve(NamedTuple):
    """The most that any rule can gain, against the share of people that it encourages."""

    shares: np.ndarray
    gains: np.ndarray

    @classmethod
    def of(cls, gain: np.ndarray, weights: np.ndarray) -> "GainCurve":
        """The curve of people with these true gains and weights."""
        order, weights = np.argsort(-gain), weights / weights.sum(dtype=float)
        return cls(*(np.r_[0, np.cumsum(line[order], dtype=float)] for line in (weights, weights * gain)))

    def skill(self, gain: Array, share: Array) -> np.ndarray:
        """The share of the best rule's advantage over a lottery that a policy has, all at the same ``share``.

        It is NaN where there is no advantage to have: everyone gains alike, or all or none are encouraged.
        """
        lottery, most = share * self.gains[-1], np.interp(share, self.shares, self.gains)
        real = most - lottery > 1e-4 * np.abs(self.gains).max()
        return (gain - lottery) / np.where(real, most - lottery, np.nan)


class Population(NamedTuple):
    """Every measured mean, as ``base + mean(π·lift)``. The first is the gain; the rest are the layout's."""

    features: np.ndarray  # [d, n]
    base: np.ndarray  # [1 + m]
    lift: np.ndarray  # [1 + m, n]
    names: tuple[str, ...]
    layout: Layout

    def quantities(self, totals: np.ndarray) -> dict[str, np.ndarray]:
        """The gain and each limited quantity, from the [policies, 1 + m] values of mean(π·lift)."""
        means = self.base[None, :] + totals
        rows = means[:, 1:] @ self.layout.contrast.T * self.layout.column("sign")[None, :]
        owner = self.layout.column("owner")
        limited = {
            LIMITS[name].quantity: rows[:, owner == i].max(axis=1) for i, name in enumerate(self.names)
        }
        return {"gain": means[:, 0], **limited}

    def gain_curve(self) -> "GainCurve":
        """That of these people."""
        place = [mean for mean, _ in self.layout.means].index(Mean("encouragement", None))
        return GainCurve.of(self.lift[0] / self.lift[1 + place], self.lift[1 + place])

    def best(self, limits: Mapping[str, float]) -> ExactRule:
        """The best of all rules on these features, with one multiplier for each of ``limits``."""
        owner = np.array(self.names)[self.layout.column("owner")]
        rows = np.isin(owner, list(limits))
        contrast = self.layout.contrast[rows]
        used = np.flatnonzero(contrast.any(axis=0))
        bounds = self.layout.row_limits(np.array([limits.get(name, 0.0) for name in self.names]))[rows]
        rule = exact_rule(
            self.lift[0].astype(float),
            self.lift[1 + used].astype(float),
            bounds - contrast @ self.base[1:],
            contrast=contrast[:, used],
        )
        return rule._replace(
            multipliers=np.array([rule.multipliers[owner[rows] == name].sum() for name in limits])
        )


def _lives(draw: Draw, groups: int, sees_group: bool) -> Iterator[tuple[np.ndarray, np.ndarray, Scores]]:
    """Whom a row's features could belong to: each group, its chance, and the truth in it.

    Averaging over the group is what keeps the best rule blind to it. It also removes the noise of the draw.
    """
    own = Scores(draw.truth.outcome, draw.truth.takeup)
    if sees_group or draw.group_probability is None:
        yield draw.group, np.ones(len(draw.group), np.float32), own
        return
    for code in range(groups):
        scores = own
        if draw.takeup_by_group is not None and draw.outcome_by_group is not None:
            scores = Scores(draw.outcome_by_group[code], draw.takeup_by_group[code])
        yield np.full_like(draw.group, code), draw.group_probability[code], scores


def fixed_draw(simulator: Simulator, rows: int) -> Draw:
    """The same people on every call, none of whom is in any replicate."""
    with jax.enable_x64(False):
        return checked_draw(simulator, jax.random.fold_in(jax.random.key(0), 0x909), rows)


def draw_population(simulator: Simulator, rows: int, sees_group: bool) -> Population:
    """The truth of the simulator's fixed people, for a policy that sees the group or does not."""
    draw = fixed_draw(simulator, rows)
    names = measurable(simulator.groups)
    layout = layout_of(names, simulator.groups)
    means = 1 + len(layout.means)
    mass, base, lift = np.zeros(means), np.zeros(means), np.zeros((means, rows), np.float32)
    for group, chance, scores in _lives(draw, simulator.groups, sees_group):
        moments = moments_of(layout, scores, group)
        chance = chance if draw.weights is None else chance * draw.weights
        mass[0] += chance.mean(dtype=float)
        lift[0] += chance * (scores.value[1] - scores.value[0])
        for place in range(means - 1):
            weights = chance * moments.member[place]
            mass[1 + place] += weights.mean(dtype=float)
            base[1 + place] += (weights * moments.base[place]).mean(dtype=float)
            lift[1 + place] += weights * moments.lift[place]
    lift /= mass[:, None]
    return Population(design(draw, simulator.groups, sees_group), base / mass, lift, names, layout)
