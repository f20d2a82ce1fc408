"""A tree with no lottery in any leaf, found by local search from the best tree with one."""

import numpy as np

from jaxenc.solver.trees.leaves import LeafLimits
from jaxenc.solver.trees.regions import ROUNDING
from jaxenc.solver.trees.search import Rows
from jaxenc.solver.trees.splits import WHOLE, Shape, splits_in, stump

MOST_STEPS = 12


def _lowest(shape: Shape, depth: int, path: tuple[int, ...] = ()) -> list[tuple[tuple[int, ...], int]]:
    """The way to each leaf that has room to be split and each node above two leaves, with its first leaf."""
    if not shape or not (shape[1] or shape[2]):
        return [(path, 0)] if len(path) < depth else []
    skipped = len(splits_in(shape[1])) + 1
    right = [(way, first + skipped) for way, first in _lowest(shape[2], depth, (*path, 2))]
    return _lowest(shape[1], depth, (*path, 1)) + right


def _replaced(shape: Shape, path: tuple[int, ...], subtree: Shape) -> Shape:
    if not path:
        return subtree
    return (*shape[: path[0]], _replaced(shape[path[0]], path[1:], subtree), *shape[path[0] + 1 :])


def _improved(rows: Rows, limits: LeafLimits, shape: Shape, arms: np.ndarray, depth: int) -> tuple:
    """The best tree that differs in one of its lowest splits and the arms below it: value, shape and arms."""
    lines = np.pad(rows.totals(shape), ((0, 0), (0, 0), (1, 0)))[np.arange(len(arms)), :, arms]
    parts, best = rows.splits.partition(shape, rows.every), (-np.inf, shape, arms)
    for path, first in _lowest(shape, depth):
        own = slice(first, first + 1 + (_replaced(shape, path, ()) != shape))
        left = rows.splits.totals(np.concatenate(parts[own]))
        sides = np.stack([left, left[:, :1] - left])
        allowed = (sides[:, 0].min(axis=0) > rows.min_leaf - 0.5) | (np.arange(left.shape[1]) == WHOLE)
        by_arm = np.pad(
            sides[:, 1:].reshape(2, -1, rows.arms - 1, left.shape[1]), ((0, 0), (0, 0), (1, 0), (0, 0))
        )
        others = (lines.sum(axis=0) - lines[own].sum(axis=0))[:, None, None, None]
        values = np.where(
            allowed, limits.value_of(others + by_arm[0][:, :, None] + by_arm[1][:, None]), -np.inf
        )
        *given, split = np.unravel_index(values.argmax(), values.shape)
        if values.max() > best[0]:
            labels = np.r_[arms[: own.start], given[: 1 + (split != WHOLE)], arms[own.stop :]]
            best = values.max(), _replaced(shape, path, stump(int(split))), labels
    return best


def without_lottery(
    rows: Rows, limits: LeafLimits, shape: Shape, chances: np.ndarray, depth: int
) -> tuple[Shape, np.ndarray]:
    """A good tree whose chances are all 0 or 1, within the limits if one is found.

    It starts from the given tree with its chances rounded down, from that tree with them rounded up, and from
    encouraging nobody.
    """
    if np.isin(chances, (0, 1)).all():
        return shape, chances
    complete = np.column_stack([1 - chances.sum(axis=1), chances])
    down = np.where(complete[:, 0] > ROUNDING, 0, complete.argmax(axis=1))
    up = np.where(chances.any(axis=1), 1 + chances.argmax(axis=1), 0)
    found = []
    for start in ((shape, down), (shape, up), ((), np.zeros(1, int))):
        current = (-np.inf, *start)
        for _ in range(MOST_STEPS):
            if (step := _improved(rows, limits, current[1], current[2], depth))[0] <= current[0] + ROUNDING:
                break
            current = step
        found.append(current)
    _, shape, arms = max(found, key=lambda one: one[0])
    return shape, np.eye(rows.arms)[arms, 1:]
