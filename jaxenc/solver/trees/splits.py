"""The questions that a tree may ask of its rows, and the totals of their scores on the left of each."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxenc.solver.trees.cuts import MOST_CUTS, cut_points
from jaxenc.solver.trees.rule import LEAF, TreeRule

Shape = tuple
"""A tree without its chances: () for a leaf, or (split, left shape, right shape)."""
WHOLE = 0
"""The split that sends every row left, and so stands for asking nothing."""
MOST_SUBSET_LEVELS = 8
"""A category with up to this many levels is split in every way."""
MOST_ORDERS = 4
CHUNK = 2**20


class _BinnedFeature(NamedTuple):
    """One feature's rows in bins, and its splits as sets of bins."""

    bins: np.ndarray  # [n]
    left: np.ndarray  # [splits, bins]
    cuts: np.ndarray  # [splits] NaN for a category
    bin_of: np.ndarray  # each code's bin, and last that of a blank; −1 if no row has it


def _quantity(values: np.ndarray) -> _BinnedFeature:
    """Every cut, with any blanks on each side in turn, and then blanks against all the rest."""
    cuts, blank = cut_points(values), np.isnan(values)
    bins = np.searchsorted(cuts.astype(values.dtype), values)
    left = np.tri(len(cuts), len(cuts) + 1, dtype=bool)
    if not blank.any():
        return _BinnedFeature(bins, left, cuts, np.array([-1]))
    left = np.vstack([left, left, np.ones(len(cuts) + 1, bool)])
    left = np.column_stack([left, np.arange(len(left)) // max(len(cuts), 1) == 1])
    bins[blank] = len(cuts) + 1
    return _BinnedFeature(bins, left, np.r_[cuts, cuts, np.inf], np.array([len(cuts) + 1]))


def _category(values: np.ndarray, levels: int, scores: np.ndarray) -> _BinnedFeature:
    """Every subset of a few levels. Of many, each level alone, and those that lead in one of the ``scores``.

    Beyond the most cuts, levels of a similar mean score share a bin.
    """
    size = levels + 1
    codes = np.where(np.isnan(values), size - 1, values).astype(int)
    counts = np.bincount(codes, minlength=size)
    present, bin_of = np.flatnonzero(counts), np.full(size, -1)
    bin_of[present] = np.arange(len(present))
    if len(present) > MOST_CUTS + 1:
        ranked = present[np.argsort(np.bincount(codes, scores[:, 0])[present] / counts[present])]
        before = np.cumsum(counts[ranked]) - counts[ranked]
        bin_of[ranked] = np.unique(before * MOST_CUTS // len(codes), return_inverse=True)[1]
    bins, count = bin_of[codes], bin_of.max() + 1
    if count <= MOST_SUBSET_LEVELS:
        left = (np.arange(1, 2 ** (count - 1))[:, None] >> np.arange(count)) % 2 == 1
    else:
        means = [np.bincount(bins, line) / np.bincount(bins) for line in scores.T[:MOST_ORDERS]]
        leading = [
            np.arange(1, count)[:, None] > mean.argsort().argsort() for mean in means if np.ptp(mean) > 0
        ]
        left = np.vstack([np.eye(count, dtype=bool), *leading])
        left = np.unique(left ^ left[:, -1:], axis=0)
    return _BinnedFeature(bins, left, np.full(len(left), np.nan), bin_of)


class Splits:
    """The candidate splits of [n, d] features, numbered from ``WHOLE``, and the rows' [n, lines] scores.

    The first line of the scores counts the rows. ``levels`` gives the number of codes of each category.
    """

    def __init__(self, features: np.ndarray, scores: np.ndarray, levels: dict[int, int]) -> None:
        found = {
            place: _category(values, levels[place], scores[:, 1:]) if place in levels else _quantity(values)
            for place, values in enumerate(map(np.ascontiguousarray, features.T))
        }
        whole = _BinnedFeature(np.zeros(len(scores), int), np.ones((1, 1), bool), np.zeros(1), np.array([-1]))
        self.places = [LEAF, *(place for place, column in found.items() if len(column.left))]
        self.columns, self.width = [whole, *(found[place] for place in self.places[1:])], features.shape[1]
        self.scores, self._codes = scores, max(levels.values(), default=0)
        counts, sizes = np.array([column.left.shape for column in self.columns]).T
        self.owner = np.repeat(np.arange(len(counts)), counts)
        self._split_edges, self._bin_edges = np.r_[0, np.cumsum(counts)], np.r_[0, np.cumsum(sizes)]
        self._bins = np.empty((len(scores), len(counts)), np.int32)
        for place, column in enumerate(self.columns):
            self._bins[:, place] = column.bins + self._bin_edges[place]

    def __len__(self) -> int:
        return len(self.owner)

    def _locate(self, split: int) -> tuple[_BinnedFeature, int]:
        return self.columns[self.owner[split]], split - self._split_edges[self.owner[split]]

    def goes_left(self, split: int, rows: np.ndarray) -> np.ndarray:
        """Which of these rows a split sends left."""
        column, own = self._locate(split)
        return column.left[own][column.bins[rows]]

    def _summed(self, cells: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
        """[size, lines] the scores of these rows, each added to all of its [rows, c] ``cells``."""
        starts = np.arange(0, cells.size + 1, cells.shape[1], dtype=cells.dtype)
        spread = sparse.csc_array((np.ones(cells.size), cells.ravel(), starts), shape=(size, len(rows)))
        return spread @ self.scores[rows]

    def _by_split(self, by_bin: np.ndarray) -> np.ndarray:
        """From totals for each bin, along the first axis, to totals for the left of each split."""
        flat = by_bin.reshape(len(by_bin), -1)
        out = np.empty((len(self), flat.shape[1]), flat.dtype)
        for place, column in enumerate(self.columns):
            splits, bins = (
                slice(*edges[place : place + 2]) for edges in (self._split_edges, self._bin_edges)
            )
            np.matmul(column.left.astype(flat.dtype), flat[bins], out=out[splits])
        return out.reshape(len(self), *by_bin.shape[1:])

    def totals(self, rows: np.ndarray) -> np.ndarray:
        """[lines, splits] the totals of those of the rows that each split sends left."""
        return self._by_split(self._summed(self._bins[rows], rows, self._bin_edges[-1])).T

    def histogram(self, rows: np.ndarray) -> np.ndarray:
        """[bins², lines] the totals of these rows in each pair of bins. It adds across sets of rows."""
        (first, second), size = np.triu_indices(len(self.columns)), int(self._bin_edges[-1])
        step = max(max(CHUNK, 4 * size**2) // len(first), 1)
        total = np.zeros((size**2, self.scores.shape[1]))
        for start in range(0, len(rows), step):
            bins = self._bins[some := rows[start : start + step]]
            total += self._summed((bins * size).take(first, 1) + bins.take(second, 1), some, size**2)
        return total

    def paired(self, histogram: np.ndarray) -> np.ndarray:
        """[lines, splits, splits] the totals that each pair of splits both send left."""
        size = self._bin_edges[-1]
        upper = histogram.astype(np.float32)
        upper[:: size + 1] /= 2
        half = self._by_split(upper.reshape(size, size, -1)).transpose(1, 2, 0)
        table = self._by_split(np.ascontiguousarray(half))
        return np.add(table.transpose(1, 0, 2), table.transpose(1, 2, 0), order="C")

    def partition(self, shape: Shape, rows: np.ndarray) -> list[np.ndarray]:
        """The rows in each leaf, from left to right."""
        if not shape:
            return [rows]
        left = self.goes_left(shape[0], rows)
        return self.partition(shape[1], rows[left]) + self.partition(shape[2], rows[~left])

    def rule(self, shape: Shape, chances: np.ndarray, levels: int) -> TreeRule:
        """A shape with its leaves' ``chances`` as a rule, in a heap of so many ``levels`` below the root.

        A blank or a category that none of a node's rows has goes the way of most of them.
        """
        nodes, codes = 2 ** (levels + 1) - 1, self._codes
        feature, cut, flags = np.full(nodes, LEAF), np.zeros(nodes), np.zeros((nodes, codes + 1), bool)
        at_nodes, remaining = np.zeros((nodes, chances.shape[1])), iter(chances)

        def fill(node: int, shape: Shape, rows: np.ndarray) -> None:
            if not shape:
                at_nodes[node] = next(remaining)
                return
            (column, own), left = self._locate(shape[0]), self.goes_left(shape[0], rows)
            seen = np.bincount(column.bins[rows], minlength=column.left.shape[1] + 1) > 0
            sides = np.where(seen, np.append(column.left[own], False), left.mean() > 0.5)[column.bin_of]
            feature[node], cut[node] = self.places[self.owner[shape[0]]], column.cuts[own]
            flags[node], flags[node, : len(sides)] = sides[-1], sides
            fill(2 * node + 1, shape[1], rows[left])
            fill(2 * node + 2, shape[2], rows[~left])

        fill(0, shape, np.arange(len(self.scores)))
        return TreeRule(feature, cut, flags[:, :-1], flags[:, -1], at_nodes, levels, 0.0, self.width)


def grafted(shape: Shape, subtrees: list[Shape]) -> Shape:
    """A shape with its leaves, from left to right, replaced by the ``subtrees``."""
    remaining = iter(subtrees)

    def graft(node: Shape) -> Shape:
        return (node[0], graft(node[1]), graft(node[2])) if node else next(remaining)

    return graft(shape)


def stump(split: int) -> Shape:
    """The shape that asks one question, or none."""
    return () if split == WHOLE else (int(split), (), ())


def splits_in(shape: Shape) -> list[int]:
    """The splits of a shape, the root first."""
    return [shape[0], *splits_in(shape[1]), *splits_in(shape[2])] if shape else []


def pruned(shape: Shape, chances: np.ndarray) -> tuple[Shape, np.ndarray]:
    """The same policy without the questions whose answers make no difference."""
    if not shape:
        return shape, chances
    count = len(splits_in(shape[1])) + 1
    (left, first), (right, second) = pruned(shape[1], chances[:count]), pruned(shape[2], chances[count:])
    if left == right and np.array_equal(first, second):
        return left, first
    return (shape[0], left, right), np.vstack([first, second])
