"""The class of shallow trees, and one tree as a rule."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import jax
import numpy as np

from jaxenc.errors import DataError

DEEPEST, DEEPEST_CHOSEN = 4, 3
LEAF = -1


@dataclass(frozen=True)
class Tree:
    """One decision tree whose leaves name an arm. As few leaves as the limits need hold a chance.

    Attributes:
        depth: The most questions on the way to a leaf, from 1 to 4. By default held-out rows choose 1, 2 or
            3.
        min_leaf: The fewest training rows in a leaf. By default it is 50 for a study, and 1 in ``solve``.
        codes: The (column, number of levels) of each feature that holds category codes from 0. They are split
            by subsets. ``learn`` fills it in.
    """

    depth: int | None = None
    min_leaf: int | None = None
    codes: Sequence[tuple[int, int]] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        def whole(value: Any) -> bool:
            return isinstance(value, Integral) and not isinstance(value, bool)

        if self.depth is not None and not (whole(self.depth) and 1 <= self.depth <= DEEPEST):
            raise DataError(
                f"depth is {self.depth!r}. Give a whole number from 1 to {DEEPEST}, or leave it out to have "
                "it chosen on held-out rows."
            )
        if self.min_leaf is not None and not (whole(self.min_leaf) and self.min_leaf >= 1):
            raise DataError(f"min_leaf is {self.min_leaf!r}. Give a whole number of rows, at least 1.")
        object.__setattr__(self, "codes", tuple((int(column), int(levels)) for column, levels in self.codes))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TreeRule:
    """A tree, with its nodes laid out as a heap: the children of node i are 2i + 1, the left, and 2i + 2.

    Attributes:
        feature: [nodes] the feature that each node asks about, or −1 at a leaf and below one.
        cut: [nodes] a value goes left if it is at most this. It is NaN for a category.
        levels: [nodes, codes] the codes of a category that go left.
        blank_left: [nodes] whether a blank goes left. So does a code beyond ``levels``.
        chances: [nodes, arms − 1] each leaf's chance of each encouragement.
        depth: The depth that was searched, which the tree need not use.
        distance: No tree of that depth, within the same limits, is better by more than this. It is in the
            units of the gain that was trained on, and is zero if this tree is proven best.
        columns: The number of features.
    """

    feature: Any
    cut: Any
    levels: Any
    blank_left: Any
    chances: Any
    depth: Any
    distance: Any
    columns: int = field(metadata={"static": True})

    @property
    def weights(self) -> np.ndarray:
        """It is a mixture of one member."""
        return np.ones(1)

    def goes_left(self, node: int, values: np.ndarray) -> np.ndarray:
        """Which of these values of its feature a node sends left."""
        cut, blank_left = np.asarray(self.cut)[node], bool(np.asarray(self.blank_left)[node])
        if not np.isnan(cut):
            return np.where(np.isnan(values), blank_left, values <= cut.astype(values.dtype))
        levels = np.append(np.asarray(self.levels)[node], blank_left)
        return levels[np.where((values >= 0) & (values < len(levels)), values, -1).astype(int)]

    def leaf(self, features: Any) -> np.ndarray:
        """The node at which each row of [n, d] features ends. NaN is a blank."""
        features, asked = as_floats(features), np.asarray(self.feature)
        node = np.zeros(len(features), int)
        for inner in np.flatnonzero(asked != LEAF).tolist():
            rows = np.flatnonzero(node == inner)
            node[rows] = 2 * inner + 2 - self.goes_left(inner, features[rows, asked[inner]])
        return node

    def leaves(self, node: int = 0) -> list[int]:
        """The leaves under a node, from left to right."""
        if np.asarray(self.feature)[node] == LEAF:
            return [node]
        return self.leaves(2 * node + 1) + self.leaves(2 * node + 2)

    def probability(self, features: Any, allowed: Any = None) -> Any:
        """Each row's chance of each encouragement. One that a row is not ``allowed`` has none."""
        chances = np.asarray(self.chances)[self.leaf(features)].T
        return (chances[0] if len(chances) == 1 else chances) * (
            True if allowed is None else np.asarray(allowed)
        )


def as_floats(features: Any) -> np.ndarray:
    """Features as a NumPy array. Floats keep their precision, so that a cut falls where it did in
    training."""
    features = np.asarray(features)
    return features if features.dtype in (np.float32, np.float64) else features.astype(float)


def path_to(node: int) -> list[tuple[int, bool]]:
    """The nodes above this one, from the root down, each with whether the way goes left there."""
    return [*path_to((node - 1) // 2), ((node - 1) // 2, node % 2 == 1)] if node else []
