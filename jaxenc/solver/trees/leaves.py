"""The best chances for a tree's leaves within the limits: a small linear program, solved by HiGHS."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linprog

STRETCH_COST = 1e4
"""The value given up for stretching limits that cannot all be met, in scaled units. It puts meeting them
first."""
SLIGHT_CHANCE, SLIGHT_LOSS = 0.03, 0.005
"""On denoised scores, a chance this near 0 or 1 is rounded if that loses at most this share of the gain."""
INSET = 2e-7
"""Chances aim this far inside the scaled limits, so that they keep them when stored as float32."""
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-9, "presolve": False}


class Filled(NamedTuple):
    """A tree's leaves with their best chances. At most as many leaves hold a chance as there are limits."""

    chances: np.ndarray  # [leaves, arms − 1]
    value: float  # net of the cost of any stretch, and of raising soft limits
    multipliers: np.ndarray  # [k]
    stretch: float


class LeafLimits(NamedTuple):
    """The k limits of a search, in scaled units, on combinations of r lines of lifts."""

    contrast: np.ndarray  # [k, r]
    limits: np.ndarray  # [k] finite
    give: np.ndarray  # [k] how readily each stretches when they cannot all be met
    elasticity: np.ndarray  # [k]

    def coefficients(self, multipliers: np.ndarray) -> np.ndarray:
        """The [..., 1 + r] weights of the gain and the lifts in the Lagrangian."""
        return np.concatenate([np.ones((*multipliers.shape[:-1], 1)), -multipliers @ self.contrast], axis=-1)

    def admissible(self, multipliers: np.ndarray) -> np.ndarray:
        """Multipliers scaled down, if need be, so that their Lagrangian is an upper bound on any value."""
        return multipliers / max(1.0, multipliers @ self.give / STRETCH_COST, multipliers @ self.elasticity)

    def value_of(self, totals: np.ndarray) -> np.ndarray:
        """The net value of policies with these [1 + r, ...] totals, as ``fill`` counts it."""
        excess = np.maximum(
            np.moveaxis(np.tensordot(self.contrast, totals[1:], 1), 0, -1) - self.limits - 1e-9, 0
        )
        soft = self.elasticity > 0
        raised = (excess[..., soft] / self.elasticity[soft]).max(axis=-1, initial=0)
        return totals[0] - raised - STRETCH_COST * excess[..., ~soft].max(axis=-1, initial=0)

    def fill(self, trees: Sequence[np.ndarray]) -> list[Filled]:
        """Solve for several trees in one call. Each is given by its leaves' [leaves, 1 + r, arms − 1]
        totals."""
        count = len(self.limits)
        free = [self._free(totals) for totals in trees]
        if all(one is not None for one in free):
            return free  # type: ignore[return-value]
        costs, blocks, sides = [], [], []
        for totals in trees:
            leaves, _, arms = totals.shape
            used = np.einsum("kr,lra->kla", self.contrast, totals[:, 1:]).reshape(count, -1)
            one_arm = np.hstack([np.repeat(np.eye(leaves), arms, axis=1), np.zeros((leaves, 2))])
            costs += [-totals[:, 0].ravel(), np.array([1.0, STRETCH_COST])]
            blocks.append(np.vstack([np.column_stack([used, -self.elasticity, -self.give]), one_arm]))
            sides += [self.limits, np.ones(leaves)]
        cost = np.concatenate(costs)
        solved = linprog(
            cost, block_diag(*blocks), np.concatenate(sides), method="highs-ds", options=_TOLERANCES
        )
        if solved.x is None:
            solved = linprog(cost, block_diag(*blocks), np.concatenate(sides))
        rows, columns = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0).T
        filled = []
        for place, totals in enumerate(trees):
            own = slice(*columns[place : place + 2])
            chosen, prices = solved.x[own], -solved.ineqlin.marginals[rows[place] : rows[place] + count]
            chances, value = chosen[:-2].reshape(len(totals), -1).clip(0, 1), -float(cost[own] @ chosen)
            filled.append(Filled(chances, value, self.admissible(prices.clip(0)), float(chosen[-1])))
        return filled

    def _free(self, totals: np.ndarray) -> Filled | None:
        """Each leaf with its best arm, if that keeps the limits."""
        gains = np.column_stack([np.zeros(len(totals)), totals[:, 0]])
        chances = np.eye(gains.shape[1])[gains.argmax(axis=1), 1:]
        reached = np.einsum("lra,la->r", totals, chances)
        if (self.contrast @ reached[1:] > self.limits).any():
            return None
        return Filled(chances, float(reached[0]), np.zeros(len(self.limits)), 0.0)


def just_inside(limits: LeafLimits, totals: np.ndarray) -> Filled:
    """The best chances, aimed inside the limits where there is room. One that is all but 0 or 1 is made
    so."""
    exact = limits.fill([totals])[0]
    chances = np.where(
        np.abs(exact.chances - exact.chances.round()) < 1e-7, exact.chances.round(), exact.chances
    )
    if not np.isin(chances, (0, 1)).all():
        inside = limits._replace(limits=limits.limits - INSET * (limits.limits != 0)).fill([totals])[0]
        moved = np.abs(inside.chances - exact.chances) > 1e-12
        if inside.stretch <= exact.stretch and not np.isin(chances[moved], (0, 1)).any():
            chances = np.where(moved, inside.chances, chances)
    return exact._replace(chances=chances + 0.0)


def without_slight_lotteries(limits: LeafLimits, totals: np.ndarray, leaves: Filled) -> Filled:
    """The same leaves with each chance near 0 or 1 made so, where the limits allow and that costs little."""
    settled, least = np.zeros(len(totals), bool), leaves.value - SLIGHT_LOSS * abs(leaves.value)
    for leaf in range(len(totals)):
        chances = leaves.chances.copy()
        chances[leaf], fixed = chances[leaf].round(), settled | (np.arange(len(totals)) == leaf)
        if not 0 < np.abs(chances - leaves.chances).max() < SLIGHT_CHANCE or fixed.all():
            continue
        reached = np.einsum("lra,la->r", totals[fixed], chances[fixed])
        left = limits.limits - limits.contrast @ reached[1:]
        rest = just_inside(limits._replace(limits=left, give=np.ones(len(left))), totals[~fixed])
        if not rest.stretch and reached[0] + rest.value >= least:
            chances[~fixed], settled = rest.chances, fixed
            leaves = leaves._replace(chances=chances, value=reached[0] + rest.value)
    return leaves
