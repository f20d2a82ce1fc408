"""Arrays by arm. Each function takes NumPy or JAX arrays.

Scores and predictions are [arms, n], the control first. A policy, a propensity and a lift leave the control
out: they are [arms − 1, n], and with two arms just [n].
"""

import operator
from typing import Any

import numpy as np

from jaxenc.estimation.moments import Array, across_arms, namespace

RARELY_USED = 0.02
"""An arm with less than this share of a policy's encouragements does not decide its interval."""


def without_control(by_arm: Array) -> Array:
    """[arms, n] to the shape of a policy."""
    return by_arm[1] if len(by_arm) == 2 else by_arm[1:]


def with_control(lines: Array, control: Any = None) -> Array:
    """From the shape of a policy to [arms, n]. By default the control has the chance that is left."""
    xp = namespace(lines, control)
    control = 1 - any_arm(lines) if control is None else control
    first = xp.broadcast_to(xp.asarray(control, lines.dtype), lines.shape[-1:])
    return xp.concatenate([first[None], xp.atleast_2d(lines)])


def lifts(by_arm: Array) -> Array:
    """What each encouragement adds to [arms, n] scores."""
    return by_arm[1] - by_arm[0] if len(by_arm) == 2 else by_arm[1:] - by_arm[:1]


def any_arm(lines: Array) -> Array:
    """The [n] sum over the encouragements. Of a policy, it is the chance of any."""
    return lines if lines.ndim == 1 else across_arms(operator.add, lines)


def for_each_arm(lines: Array, like: Array) -> Array:
    """[..., n] lines with an axis for the arms if ``like`` has one, so that the two broadcast."""
    return lines[..., None, :] if like.ndim > lines.ndim else lines


def as_policy(arm: Array, arms: int) -> Array:
    """The policy that gives each row the ``arm`` with this code."""
    return without_control((arm[None, :] == np.arange(arms)[:, None]).astype(arm.dtype))


def drawn_arm(ticket: Array, probability: Array) -> Array:
    """The arm in whose cumulative chance each uniform ``ticket`` falls. Beyond them all is the control."""
    xp = namespace(ticket, probability)
    edges = xp.atleast_2d(probability).cumsum(axis=0)
    return ((ticket[None, :] >= edges).sum(axis=0) + 1) % (len(edges) + 1)


def feasible(shares: np.ndarray) -> np.ndarray:
    """Estimated shares of each encouragement, none below zero, with their total kept within 0 to 1."""
    positive = np.maximum(shares, 0)
    return np.clip(any_arm(shares), 0, 1) * (positive / np.maximum(any_arm(positive), 1e-300))


def floored(chances: Array, least: Array) -> Array:
    """[arms, n] chances, each raised to ``least``. The others give way, so that they still sum to one."""
    spare = namespace(chances, least).maximum(chances - least, 0)
    return least + spare * (1 - least.sum(axis=0, keepdims=True)) / (spare.sum(axis=0, keepdims=True) + 1e-30)


def arms_in_use(probability: np.ndarray) -> np.ndarray:
    """The codes of the encouragements on which a policy's figures rest."""
    shares = np.abs(np.atleast_2d(probability)).sum(axis=1)
    return 1 + np.flatnonzero(shares > RARELY_USED * shares.sum())
