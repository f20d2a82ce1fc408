"""What forcing either arm on a row would change, at worst and at best.

A row that keeps the arm it was seen under changes by nothing. One that is switched changes its take-up by
q − p, where p is identified and q lies in the uncertainty set, and its outcome by (q − p)·τ. Every bound is
then the status quo's observed figure plus a sum over the switched rows, which is affine in the policy.
"""

from typing import NamedTuple

import numpy as np

from jaxenc.robust.confounding import EfficacyBound


class Changes(NamedTuple):
    """Index 0 is for withholding the encouragement and index 1 for giving it."""

    low: np.ndarray  # [2, n]
    high: np.ndarray  # [2, n]
    noise: np.ndarray  # [2, n] the variance that the model expects of these scores
    low_jumps: np.ndarray  # [2, n] how ``low`` would move if the row gained an event, or lost its own
    high_jumps: np.ndarray


class Shift(NamedTuple):
    """The interval for q − p: the change in take-up if a row is switched to its other arm."""

    ends: np.ndarray  # [2, n] low and high
    anchored: np.ndarray  # [2, n] True where the end is a bound on q, and False where it is q = p


def takeup_shift(
    own: np.ndarray,
    encouraged: np.ndarray,
    allowed: np.ndarray,
    smooth: np.ndarray | None = None,
    *,
    monotone: bool = False,
) -> Shift:
    """Intersect the sets. ``allowed`` and ``smooth`` are [2, n] intervals for q; ``own`` is p.

    Where the sets do not meet, the interval is the point nearest to ``smooth`` that the others permit.
    """
    ends = allowed if smooth is None else np.clip(smooth, allowed[0], allowed[1])
    ends = ends - own
    if not monotone:
        return Shift(ends, np.ones(ends.shape, bool))
    anchored = np.where(encouraged == 1, ends < 0, ends > 0)
    return Shift(np.where(anchored, ends, 0.0), anchored)


def product_range(shift: np.ndarray, efficacy: np.ndarray) -> np.ndarray:
    """The range [2, n] of a product of two intervals. Its ends are at vertices."""
    vertices = (shift[:, None, :] * efficacy[None, :, :]).reshape(4, -1)
    return np.stack([vertices.min(axis=0), vertices.max(axis=0)])


def product_scores(
    shift: Shift, efficacy: tuple[EfficacyBound, EfficacyBound], residual: np.ndarray, margin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Doubly robust scores [2, n] of the ends of (q − p)·τ, and the shift [2, n] that each was taken at.

    ``residual`` is T − p. The predictions choose the vertex and the scores are taken there. A vertex chosen
    wrongly would narrow the range, so each end also gives up what it could lose if the predicted efficacy
    were out by ``margin``.
    """
    rows = np.arange(len(residual))
    predicted, scores = (np.stack(pair) for pair in zip(*efficacy, strict=True))
    vertices = (shift.ends[:, None, :] * predicted[None, :, :]).reshape(4, -1)
    moved = [(error, product_range(shift.ends, predicted + error)) for error in (-margin, margin)]
    ends, taken = [], []
    for end, (side, vertex) in enumerate(((-1, vertices.argmin(axis=0)), (1, vertices.argmax(axis=0)))):
        which, bound = np.divmod(vertex, 2)
        step, effect = shift.ends[which, rows], predicted[bound, rows]
        regret = np.max([side * (span[end] - step * (effect + error)) for error, span in moved], axis=0)
        score = step * scores[bound, rows] - shift.anchored[which, rows] * residual * effect
        ends.append(score + side * regret)
        taken.append(step)
    return np.stack(ends), np.stack(taken)


def switched(
    encouraged: np.ndarray, ends: np.ndarray, noise: np.ndarray | float = 0.0, jumps: np.ndarray | None = None
) -> Changes:
    """Changes that are ``ends`` under the arm that a row was not seen under, and zero under its own."""
    other = np.stack([encouraged, 1 - encouraged])
    low, high = np.broadcast_to(0.0, (2, *other.shape)) if jumps is None else other * jumps[:, None, :]
    return Changes(other * ends[0], other * ends[1], other * noise, low, high)
