"""Every tree of depth two over some rows, from one table of totals.

At given multipliers a leaf is worth the Lagrangian total of its best arm, and a tree the sum of its leaves.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxenc.solver.trees.splits import WHOLE, Shape, Splits, stump

ROUNDING = 1e-6
"""Scaled values that differ by less than this are equal. The tables are float32."""


class Options(NamedTuple):
    """Some of the ways to split a region, or several regions, and what each is worth at p multipliers."""

    values: np.ndarray  # [p, options]
    choices: np.ndarray  # [options, 3 for each region]: its first split, and the split of each side
    dropped: float  # the most by which an option that was left out for want of room exceeds what is needed


def _quarters(table: np.ndarray, whole: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    """The totals on each side of a first split and then of a second, from those on the left of both."""
    right = whole - table
    return (table, table[..., :1] - table), (right, right[..., :1] - right)


def _best_arm(totals: np.ndarray, axis: int) -> np.ndarray:
    return np.maximum(totals.squeeze(axis) if totals.shape[axis] == 1 else totals.max(axis), 0)


def leading(slack: np.ndarray, values: np.ndarray, most: int) -> tuple[np.ndarray, float]:
    """The places of the ``most`` distinct options with the most slack, in order, and the next one's slack."""
    live = np.flatnonzero(slack > 0)
    live = live[np.argsort(-slack[live], kind="stable")]
    considered, beyond = live[: 4 * most], live[4 * most : 4 * most + 1]
    signature = np.round(np.sqrt(np.arange(2.0, len(values) + 2)) @ values[:, considered] / (ROUNDING / 4))
    distinct = considered[np.sort(np.unique(signature, return_index=True)[1])]
    return distinct[:most], float(slack[np.r_[distinct[most : most + 1], beyond]].max(initial=0))


class Region:
    """Some rows, with the totals of their scores on the left of every pair of splits.

    ``table`` is [lines, first splits, splits]. For trees of depth one, the only first split is ``WHOLE``.
    """

    def __init__(self, splits: Splits, rows: np.ndarray, table: np.ndarray, arms: int, min_leaf: int) -> None:
        self.splits, self.rows, self.table, self.arms, self.min_leaf = splits, rows, table, arms, min_leaf
        self._scores = table[1:].reshape(-1, arms - 1, *table.shape[1:])
        sides = _quarters(table[0], table[0, :1])
        self._allowed = np.stack([np.minimum(*counts) > min_leaf - 0.5 for counts in sides])
        self._allowed[..., WHOLE] = True
        self.possible = self._allowed[0, WHOLE, : table.shape[1]]
        self._best: dict[bytes, np.ndarray] = {}

    def halves(self, candidates: Iterable[int]) -> Iterator[tuple[int, list["Region"]]]:
        """Each split with the regions on its two sides. Neighbouring cuts share most of the work."""
        splits, inside, histogram = self.splits, np.zeros(len(self.rows), bool), np.zeros(())
        for split in candidates:
            left = splits.goes_left(split, self.rows)
            if histogram.ndim and np.count_nonzero(left != inside) < np.count_nonzero(left):
                histogram += splits.histogram(self.rows[left > inside])
                if (left < inside).any():
                    histogram -= splits.histogram(self.rows[left < inside])
            else:
                histogram = splits.histogram(self.rows[left])
            inside, table = left, splits.paired(histogram)
            sides = (self.rows[left], table), (self.rows[~left], self.table - table)
            yield split, [Region(splits, rows, own, self.arms, self.min_leaf) for rows, own in sides]

    def sides(self, coefficients: np.ndarray) -> np.ndarray:
        """[2, first splits] the worth of each side of a first split, when it is split again at its best."""
        if (key := coefficients.tobytes()) not in self._best:
            totals = np.tensordot(coefficients.astype(np.float32), self._scores, 1)
            best = [
                ((_best_arm(left, 0) + _best_arm(right, 0)) * allowed).max(axis=1)
                for (left, right), allowed in zip(
                    _quarters(totals, totals[:, :1]), self._allowed, strict=True
                )
            ]
            self._best[key] = np.where(self.possible, best, -np.inf).astype(float)
        return self._best[key]

    def worth(self, coefficients: np.ndarray) -> float:
        """The worth of the best tree."""
        return float(self.sides(coefficients).sum(axis=0).max())

    def options(self, coefficients: np.ndarray, needed: np.ndarray, width: int) -> Options:
        """The trees whose worth exceeds what is ``needed`` at each of p multipliers, as far as room
        allows."""
        best = np.stack([self.sides(one) for one in coefficients])
        slack = (best.sum(axis=1) - needed[:, None]).min(axis=0)
        order = np.argsort(-slack, kind="stable")
        first = order[: min(2 * width, np.count_nonzero(slack > 0))]
        dropped = slack[order[2 * width :]].max(initial=0)
        if not len(first):
            return Options(np.zeros((len(needed), 0)), np.zeros((0, 3), int), 0.0)
        totals = np.tensordot(coefficients.astype(np.float32), self._scores[:, :, np.r_[WHOLE, first]], 1)
        values, seconds = [], []
        for side, (left, right) in enumerate(_quarters(totals[:, :, 1:], totals[:, :, :1])):
            worth = _best_arm(left, 1) + _best_arm(right, 1)
            spare = (worth + (best[:, 1 - side, first] - needed[:, None]).astype(np.float32)[..., None]).min(
                axis=0
            )
            # A split that adds nothing at any of the multipliers is no better than asking nothing.
            useful = (worth > worth[..., :1] + ROUNDING / 4).any(axis=0) & self._allowed[side, first]
            useful[:, WHOLE] = True
            spare = np.where(useful, spare, -np.inf)
            ranked = np.argsort(-spare, axis=1, kind="stable")
            spare = np.take_along_axis(spare, ranked, 1)
            kept = ranked[:, : max(min(width, (spare > 0).sum(axis=1).max()), 1)]
            dropped = max(dropped, spare[:, width:].max(initial=0))
            values.append(
                np.where(spare[:, : kept.shape[1]] > 0, np.take_along_axis(worth, kept[None], 2), -np.inf)
            )
            seconds.append(kept)
        paired = values[0][..., :, None] + values[1][..., None, :]
        flat = paired.reshape(len(needed), -1)
        chosen, beyond = leading((flat - needed[:, None]).min(axis=0), flat, 16 * width)
        at, left, right = np.unravel_index(chosen, paired.shape[1:])
        choices = np.column_stack([first[at], seconds[0][at, left], seconds[1][at, right]])
        return Options(flat[:, chosen], choices, float(max(dropped, beyond)))

    def tree(self, first: int, left: int, right: int) -> tuple[Shape, np.ndarray]:
        """The shape of one option, and its leaves' [leaves, 1 + r, arms − 1] totals."""
        sides = _quarters(self._scores[:, :, first].astype(float), self._scores[:, :, WHOLE])
        leaves = [
            part[..., second]
            for parts, second in zip(sides[: 1 + (first != WHOLE)], (left, right), strict=False)
            for part in parts[: 1 + (second != WHOLE)]
        ]
        return stump(left) if first == WHOLE else (int(first), stump(left), stump(right)), np.stack(leaves)


def joined(parts: list[Options], spare: list[np.ndarray], most: int) -> Options:
    """The best combinations of one option for each region.

    ``spare[i]`` is the most that the regions after the i-th can add, less what is needed of them all.
    """
    so_far = Options(np.zeros((len(spare[0]), 1), np.float32), np.zeros((1, 0), int), 0.0)
    for place, (part, rest) in enumerate(zip(parts, spare, strict=True)):
        slack = np.full((so_far.values.shape[1], part.values.shape[1]), np.inf, np.float32)
        for before, own in zip((so_far.values + rest[:, None]).astype(np.float32), part.values, strict=True):
            np.minimum(slack, before[:, None] + own[None, :], out=slack)
        room = most if place == len(parts) - 1 else max(len(one.choices) for one in parts)
        flat, live = slack.ravel(), np.flatnonzero(slack > 0)
        if len(live) > 4 * room + 1:
            live = np.sort(live[np.argpartition(-flat[live], 4 * room + 1)[: 4 * room + 1]])
        earlier, latest = np.divmod(live, max(slack.shape[1], 1))
        values = so_far.values[:, earlier] + part.values[:, latest]
        kept, beyond = leading(flat[live], values, room)
        # What the last step leaves out is no better than what it keeps, and comes up in a later round.
        dropped = max(so_far.dropped, part.dropped, beyond * (place < len(parts) - 1))
        choices = np.hstack([so_far.choices[earlier[kept]], part.choices[latest[kept]]])
        so_far = Options(values[:, kept], choices, dropped)
    return so_far
