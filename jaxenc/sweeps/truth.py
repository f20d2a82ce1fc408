"""A simulator's large fixed population: what any policy truly achieves there, and the best that one could."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxenc.datasets.simulator import Draw, Simulator, checked_draw
from jaxenc.estimation.arms import for_each_arm, lifts, without_control
from jaxenc.estimation.moments import Array, namespace
from jaxenc.estimation.scores import Scores
from jaxenc.learning.constraints import PAYMENTS, Mean, Parity
from jaxenc.learning.named_limits import NAMED_LIMITS, NamedLimit
from jaxenc.learning.program import Layout, moments_of
from jaxenc.solver.exact import ExactRule, exact_rule

Named = Mapping[str, NamedLimit]
ALWAYS_MEASURED = {name: one for name, one in NAMED_LIMITS.items() if name != "spend"}
"""The limits whose figures every sweep reports, whether or not it keeps them."""


def own_columns(prices: Sequence[float], paid_on: str, layout: Layout, rows: int) -> np.ndarray | None:
    """A simulator's prices as ``moments_of`` takes them, if the layout limits the spend."""
    if all(place is None for _, place in layout.means):
        return None
    lines = without_control(np.array([0, *prices], np.float32)[:, None] * np.ones(rows, np.float32))
    return np.stack([lines * (paid_on == when) for when in PAYMENTS])[None]


def layout_of(named: Named, groups: int) -> Layout:
    """The layout of some named limits. Their values do not enter it."""
    return Layout.of([one.constraint(0.0) for one in named.values()], [str(code) for code in range(groups)])


def measurable(named: Named, groups: int) -> Named:
    """Those of the limits that mean something with this many groups."""
    return {
        name: one for name, one in named.items() if groups > 1 or not isinstance(one.constraint(0.0), Parity)
    }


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
    lift: np.ndarray  # [1 + m, n] or [1 + m, arms − 1, n]
    named: Named
    layout: Layout

    def quantities(self, totals: np.ndarray) -> dict[str, np.ndarray]:
        """The gain and each limited quantity, from the [policies, 1 + m] values of mean(π·lift)."""
        means = self.base[None, :] + totals
        levels = means[:, 1:] @ self.layout.contrast.T
        owner = self.layout.column("owner")
        limited = {
            one.column: one.constraint(0.0).sign * levels[:, owner == i].max(axis=1)
            for i, one in enumerate(self.named.values())
        }
        return {"gain": means[:, 0], **limited}

    def gain_curve(self) -> "GainCurve":
        """That of these people. With several arms it is flat, and so gives no skill."""
        if self.lift.ndim > 2:
            return GainCurve(np.array([0.0, 1.0]), np.zeros(2))
        place = [mean for mean, _ in self.layout.means].index(Mean("encouragement", None))
        return GainCurve.of(self.lift[0] / self.lift[1 + place], self.lift[1 + place])

    def best(self, limits: Mapping[str, float]) -> ExactRule:
        """The best of all rules on these features, with one multiplier for each of ``limits``."""
        owner = np.array(list(self.named))[self.layout.column("owner")]
        wanted = np.isin(owner, list(limits))
        contrast = self.layout.contrast[wanted]
        used = np.flatnonzero(contrast.any(axis=0))
        bounds = self.layout.inequality_limits(np.array([limits.get(name, 0.0) for name in self.named]))[
            wanted
        ]
        rule = exact_rule(
            self.lift[0].astype(float),
            self.lift[1 + used].astype(float),
            bounds - contrast @ self.base[1:],
            contrast=contrast[:, used],
        )
        return rule._replace(
            multipliers=np.array([rule.multipliers[owner[wanted] == name].sum() for name in limits])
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


def draw_population(
    simulator: Simulator, rows: int, sees_group: bool, named: Named = ALWAYS_MEASURED
) -> Population:
    """The truth of the simulator's fixed people, for a policy that sees the group or does not."""
    draw = fixed_draw(simulator, rows)
    named = measurable(named, simulator.groups)
    layout = layout_of(named, simulator.groups)
    means = 1 + len(layout.means)
    mass, base, lift = (
        np.zeros(means),
        np.zeros(means),
        np.zeros((means, *draw.truth.propensity.shape), np.float32),
    )
    for group, chance, scores in _lives(draw, simulator.groups, sees_group):
        moments = moments_of(
            layout, scores, group, own_columns(simulator.prices, simulator.paid_on, layout, rows)
        )
        chance = chance if draw.weights is None else chance * draw.weights
        mass[0] += chance.mean(dtype=float)
        lift[0] += chance * lifts(scores.value)
        for place in range(means - 1):
            weights = chance * moments.member[place]
            mass[1 + place] += weights.mean(dtype=float)
            base[1 + place] += (weights * moments.base[place]).mean(dtype=float)
            lift[1 + place] += weights * moments.lift[place]
    lift /= for_each_arm(mass[:, None], lift)
    return Population(design(draw, simulator.groups, sees_group), base / mass, lift, named, layout)
