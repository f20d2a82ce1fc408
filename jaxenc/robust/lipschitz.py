"""Lipschitz extrapolation: from points where a function is known to intervals where it is not.

If |f(x) − f(x')| ≤ L·d(x, x'), then max_k f(x_k) − L·d(x, x_k) ≤ f(x) ≤ min_k f(x_k) + L·d(x, x_k). Every
anchor x_k gives a valid interval alone, so leaving anchors out to bound the memory can only widen it.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

DISTANCES = {"euclidean": "euclidean", "manhattan": "cityblock", "chebyshev": "chebyshev"}
"""The name of each distance in SciPy."""

MOST_ANCHORS = 2000
KEPT_PAIRS = 4_000_000
FEWEST_NEIGHBOURS = 16
PAIRS_AT_ONCE = 2_000_000


class Neighbours(NamedTuple):
    """The nearest anchors of each distinct target point. They serve every Lipschitz constant."""

    anchor: np.ndarray  # [points, k] positions among the anchors
    distance: np.ndarray  # [points, k]
    point: np.ndarray  # [targets] the distinct point of each target


def distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct point, and the distinct point of each row."""
    # Adding zero turns −0.0 into 0.0, whose bytes differ.
    packed = np.ascontiguousarray(points + 0.0)
    keys = packed.view(np.dtype((np.void, packed.itemsize * packed.shape[1]))).ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first, inverse


def choose_anchors(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows of distinct points in random order, at most ``MOST_ANCHORS`` of them."""
    return rng.permutation(distinct(points)[0])[:MOST_ANCHORS]


def find_neighbours(targets: np.ndarray, anchors: np.ndarray, distance: str) -> Neighbours:
    """All anchors of each target where they fit in ``KEPT_PAIRS``, and otherwise the nearest."""
    first, point = distinct(targets)
    kept = min(len(anchors), max(FEWEST_NEIGHBOURS, KEPT_PAIRS // max(len(first), 1)))
    positions = np.empty((len(first), kept), np.intp)
    distances = np.empty((len(first), kept))
    step = max(1, PAIRS_AT_ONCE // len(anchors))
    for start in range(0, len(first), step):
        block = slice(start, start + step)
        apart = cdist(targets[first[block]], anchors, DISTANCES[distance])
        if kept == len(anchors):
            positions[block], distances[block] = np.arange(kept), apart
        else:
            positions[block] = np.argpartition(apart, kept - 1, axis=1)[:, :kept]
            distances[block] = np.take_along_axis(apart, positions[block], axis=1)
    return Neighbours(positions, distances, point)


def envelope(
    neighbours: Neighbours, low: np.ndarray, high: np.ndarray, constant: float
) -> tuple[np.ndarray, np.ndarray]:
    """The interval at each target, given that the function is between ``low`` and ``high`` at the anchors."""
    reach = constant * neighbours.distance
    floor = (low[neighbours.anchor] - reach).max(axis=1)
    ceiling = (high[neighbours.anchor] + reach).min(axis=1)
    return floor[neighbours.point], ceiling[neighbours.point]


def smallest_consistent(neighbours: Neighbours, values: np.ndarray, start: float = 0.0) -> float:
    """The smallest constant, from ``start`` up, that leaves no target with an empty interval.

    The two anchors that cross at a target need (f_j − f_k)/(d_j + d_k). Moving to the largest such ratio
    and repeating is Dinkelbach's method, which ends after a few steps.
    """
    known, constant = values[neighbours.anchor], start
    points = np.arange(len(known))
    while len(points):
        apart, seen, line = neighbours.distance[points], known[points], np.arange(len(points))
        top, bottom = (seen - constant * apart).argmax(axis=1), (seen + constant * apart).argmin(axis=1)
        run = np.maximum(apart[line, top] + apart[line, bottom], 1e-12)
        needed = (seen[line, top] - seen[line, bottom]) / run
        points = points[needed > constant + 1e-12]
        constant = max(constant, float(needed.max()))
    return constant


def steepest_slope(
    anchors: np.ndarray, values: np.ndarray, margins: np.ndarray, distance: str
) -> tuple[float, float]:
    """The steepest slope between two anchors, and its upper confidence limit.

    The distance between two rows of ``margins`` is the margin of error of the difference in ``values``.
    The limit of the pair that is steepest in truth is among those maximised over, so none is corrected.
    """
    apart = cdist(anchors, anchors, DISTANCES[distance])
    apart[apart < 1e-6] = np.inf
    rise = np.abs(values[:, None] - values[None, :])
    length = (margins**2).sum(axis=1)
    margin = np.sqrt(np.maximum(length[:, None] + length[None, :] - 2 * margins @ margins.T, 0.0))
    return float((rise / apart).max()), float(((rise + margin) / apart).max())
