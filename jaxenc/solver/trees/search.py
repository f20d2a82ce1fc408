"""Branch and bound over trees, with bounds from the Lagrangian.

A tree's value within the limits is the least, over all multipliers λ, of its Lagrangian worth plus λ·limits.
So a tree can beat the best one yet found only if it does so at every λ that has been tried. The search lists
such trees, solves for their leaves, adds the multipliers that come back, and repeats until none is left.
That is Benders' decomposition. Whatever it had no room or time to list is bounded, and so is the distance
from the best tree.

The last two levels are searched at once, by ``Region``. Deeper trees are searched one top at a time.
"""

from typing import NamedTuple

import numpy as np

from jaxenc.solver.trees.leaves import Filled, LeafLimits
from jaxenc.solver.trees.regions import ROUNDING, Region, joined
from jaxenc.solver.trees.splits import WHOLE, Shape, Splits, grafted, splits_in, stump

BATCH = 4
"""Trees whose leaves are solved for in one round."""
NARROW, WIDEST = 8, 128
"""How many splits of each node a round considers: at first, and at most."""
CARRIED = 4
"""Multipliers that one top hands on to the next."""
SHORTLIST = 6
WORK = 1e7
"""The cells of tables that a search may visit to bound tops, for each of its rounds."""


class Found(NamedTuple):
    """The best tree found of at most some depth, and a bound on the value of every such tree."""

    shape: Shape
    leaves: Filled
    bound: float


class Effort(NamedTuple):
    """How hard to search."""

    rounds: int  # of listing trees and solving for their leaves, at each depth
    thorough: bool  # whether to bound every top and widen the lists, or to try only the likeliest
    tie: float  # a tree must be better by this much to replace a simpler or earlier one


class Rows:
    """The rows of a problem with their splits. It keeps its tables, which serve a search at any limits."""

    def __init__(self, splits: Splits, arms: int, min_leaf: int) -> None:
        self.splits, self.arms, self.min_leaf = splits, arms, min_leaf
        self.every = np.arange(len(splits.scores))
        self._regions: dict[bool, Region] = {}

    def region(self, depth: int) -> Region:
        """All the rows, ready to be split once, or at a greater ``depth`` twice."""
        if (twice := depth > 1) not in self._regions:
            splits, every = self.splits, self.every
            table = splits.paired(splits.histogram(every)) if twice else splits.totals(every)[:, None]
            self._regions[twice] = Region(splits, every, table, self.arms, self.min_leaf)
        return self._regions[twice]

    def totals(self, shape: Shape) -> np.ndarray:
        """The [leaves, 1 + r, arms − 1] totals of a shape, in full precision."""
        parts = self.splits.partition(shape, self.every)
        sums = [np.ones(len(rows)) @ self.splits.scores[rows] for rows in parts]
        return np.stack(sums)[:, 1:].reshape(len(parts), -1, self.arms - 1)

    def worth(self, coefficients: np.ndarray) -> float:
        """The worth of giving each row its own best arm, which no tree exceeds."""
        scores = self.splits.scores[:, 1:].reshape(len(self.every), -1, self.arms - 1)
        return float(np.einsum("r,nra->na", coefficients, scores).max(axis=1, initial=0).sum())


class TreeSearch:
    """One search at given limits. Each call of ``deepen`` allows one more level, and starts from the last."""

    def __init__(self, rows: Rows, limits: LeafLimits, effort: Effort) -> None:
        self.rows, self.limits, self.effort, self.depth = rows, limits, effort, 0
        self.shape: Shape = ()
        self.leaves = limits.fill([rows.totals(())])[0]
        self.prices = np.unique([self.leaves.multipliers, 0 * self.leaves.multipliers], axis=0)
        self._rounds, self._roots = effort.rounds, np.zeros(0, int)

    @property
    def _target(self) -> float:
        return self.leaves.value + self.effort.tie

    def deepen(self) -> Found:
        self.depth, self._rounds = self.depth + 1, self.effort.rounds
        if self.depth <= 2:
            bound = self._explore((), [self.rows.region(self.depth)], self.effort.thorough)
        else:
            bound = self._three() if self.depth == 3 else self._four()
        if bound > self._target:
            worths = [self.rows.worth(one) for one in self.limits.coefficients(self.prices)]
            bound = min(bound, float((worths + self.prices @ self.limits.limits).min()))
        return Found(self.shape, self.leaves, bound if bound > self._target else self.leaves.value)

    def _bound(self, regions: list[Region], prices: np.ndarray) -> float:
        """A bound on the trees over these regions. It stops at the first multipliers that rule them out."""
        bound = np.inf
        for multipliers, coefficients in zip(prices, self.limits.coefficients(prices), strict=True):
            bound = min(
                bound, sum(one.worth(coefficients) for one in regions) + multipliers @ self.limits.limits
            )
            if bound <= self._target:
                break
        return bound

    def _explore(self, top: Shape, regions: list[Region], widen: bool) -> float:
        """Search the trees that split each of a top's regions twice. Returns a bound on those not solved."""
        limits, prices, width, seen, before = self.limits, self.prices, NARROW, set(), self.leaves
        while True:
            coefficients, offsets = limits.coefficients(prices), prices @ limits.limits
            most = np.array([[region.worth(one) for one in coefficients] for region in regions])
            needed, bounds = self._target - offsets, most.sum(axis=0) + offsets
            bound = float(bounds.min())
            if bound <= self._target or self._rounds <= 0:
                break
            self._rounds -= 1
            parts = [
                region.options(coefficients, needed - most.sum(axis=0) + own, width)
                for region, own in zip(regions, most, strict=True)
            ]
            listed = joined(parts, [most[at + 1 :].sum(axis=0) - needed for at in range(len(most))], BATCH)
            fresh = [choice for choice in map(tuple, listed.choices) if choice not in seen]
            if not fresh:
                if listed.dropped > 0 and widen and width < WIDEST:
                    width *= 4
                    continue
                bound = min(bound, self._target + listed.dropped)
                break
            seen.update(fresh)
            added = self._solve(top, regions, fresh)
            # The multipliers of single trees scatter. Those between them and the best bound more tightly.
            between = (added.mean(axis=0) + prices[bounds.argmin()]) / 2
            prices = _distinct(np.vstack([prices, added, between]))
        if self.leaves is not before or not top:
            tightest = prices[np.argsort(bounds, kind="stable")[:CARRIED]]
            self.prices = _distinct(np.vstack([tightest[0], self.leaves.multipliers, tightest]))
        return bound

    def _solve(self, top: Shape, regions: list[Region], choices: list[tuple]) -> np.ndarray:
        """Solve for the leaves of some trees, keep any that is better, and return all their multipliers."""
        trees = [
            [region.tree(*choice[3 * at : 3 * at + 3]) for at, region in enumerate(regions)]
            for choice in choices
        ]
        solved = self.limits.fill([np.concatenate([totals for _, totals in parts]) for parts in trees])
        for parts, leaves in zip(trees, solved, strict=True):
            if leaves.value > self._target:
                self.shape, self.leaves = grafted(top, [shape for shape, _ in parts]), leaves
        return np.array([leaves.multipliers for leaves in solved])

    def _likeliest(self, region: Region, count: int) -> list[int]:
        """The splits that do best as the first of two: the best of each feature, and then its next best."""
        worth = region.sides(self.limits.coefficients(self.prices[0])).sum(axis=0)
        order = np.argsort(-worth, kind="stable")
        order = order[region.possible[order] & (order != WHOLE)]
        owner = self.rows.splits.owner[order]
        turn = np.array([np.count_nonzero(owner[:place] == own) for place, own in enumerate(owner)], int)
        return order[np.argsort(turn, kind="stable")][:count].tolist()

    def _affordable(self) -> int:
        """How many tops there is time to bound."""
        splits = self.rows.splits
        cells = (
            len(splits) ** 2 * splits.scores.shape[1]
            + min(len(self.rows.every), 1e5) * len(splits.columns)
            + 5e4
        )
        return int(self.effort.rounds * WORK / cells) if self.effort.thorough else 0

    def _three(self) -> float:
        whole, bounds = self.rows.region(2), {}
        possible = len(self._likeliest(whole, len(whole.possible)))
        # The likeliest roots come first, with those of each better tree, since a good tree rules out the
        # most.
        waiting = splits_in(self.shape) + self._likeliest(whole, SHORTLIST) if len(self.limits.limits) else []
        waiting = waiting if self.effort.thorough else waiting or self._likeliest(whole, 4 * SHORTLIST)
        while waiting := [root for root in dict.fromkeys(waiting) if root not in bounds]:
            tops = [
                (self._bound(sides, self.prices[:1]), root, sides) for root, sides in whole.halves(waiting)
            ]
            for bound, root, sides in sorted(tops, key=lambda top: -top[0]):
                bounds[root] = bound if bound <= self._target else self._explore(stump(root), sides, False)
            waiting = splits_in(self.shape) if self._rounds > 0 else []
        for root, sides in whole.halves(sorted(self._likeliest(whole, self._affordable()))):
            bounds[root] = min(bounds.get(root, np.inf), self._bound(sides, self.prices[:3]))
        for widen in (False, True) if self.effort.thorough else ():
            for root in sorted(bounds, key=lambda root: -bounds[root]):
                if bounds[root] > self._target and self._rounds > 0:
                    bounds[root] = min(bounds[root], self._explore(*self._top(root), widen))
        self._roots = np.array(sorted(bounds, key=lambda root: -bounds[root]), int)
        return max(bounds.values(), default=-np.inf) if len(bounds) == possible else np.inf

    def _top(self, root: int) -> tuple[Shape, list[Region]]:
        return stump(root), next(self.rows.region(2).halves([root]))[1]

    def _four(self) -> float:
        """Under each root that there is time for, give each side the second split that bounds highest."""
        whole, multipliers = self.rows.region(2), self.prices[0]
        coefficients, splits = self.limits.coefficients(multipliers), len(self.rows.splits)
        affordable = max(self._affordable() // 8, 8 * SHORTLIST)
        seconds = min(splits, max(SHORTLIST, affordable // 16))
        roots = list(dict.fromkeys([*splits_in(self.shape)[:1], *self._roots.tolist()]))
        complete = (
            seconds == splits
            and len(self._likeliest(whole, splits)) == len(roots) <= affordable // splits / 2
        )
        bound = -np.inf
        for root, sides in whole.halves(roots[: max(affordable // (2 * seconds), 1)]):
            tops, regions = [], []
            for side in sides:
                tried = side.halves(sorted(self._likeliest(side, seconds)))
                second, parts = max(
                    tried,
                    key=lambda one: sum(part.worth(coefficients) for part in one[1]),
                    default=(WHOLE, [side]),
                )
                tops.append(stump(second))
                regions += parts
            bound = max(bound, self._bound(regions, multipliers[None]))
            self._explore((root, *tops), regions, False)
        return bound if complete else np.inf


def _distinct(prices: np.ndarray) -> np.ndarray:
    """The multipliers in their order, without repeats."""
    if not prices.shape[1]:
        return prices[:1]
    return prices[np.sort(np.unique(np.round(prices / ROUNDING * 10), axis=0, return_index=True)[1])]
