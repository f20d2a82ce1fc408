"""The covariates as the effect model reads them: winsorised numbers, and a code for each large category."""

from typing import NamedTuple

import numpy as np

from jaxenc.effect_model.terms import CUTS
from jaxenc.estimation.glm import indicator_steps
from jaxenc.estimation.moments import Array, namespace

POOL_ABOVE = 20
"""A category with more levels than this gets random effects. A smaller one has a column for each level."""
SAMPLE = 2048
"""Evenly spaced rows that are enough to place a quantile."""
TAIL = 500
"""One value in this many, at each end of a column, is pulled in."""


class Inputs(NamedTuple):
    """Covariates as numbers and as category codes. The highest code stands for an unseen level."""

    columns: Array  # [d, n]
    codes: Array  # [c, n] integers

    @classmethod
    def of(cls, encoded: Array, coded: np.ndarray) -> "Inputs":
        """[d, n] encoded columns, parted by which are ``coded``. Zeros stand in if none is a number."""
        columns = (
            namespace(encoded).zeros((1, encoded.shape[1]), encoded.dtype) if coded.all() else encoded[~coded]
        )
        return cls(columns, encoded[coded].astype(int))

    def take(self, rows: Array) -> "Inputs":
        """Some of the rows."""
        xp = namespace(self.columns, rows)
        return Inputs(*(xp.take(lines, rows, axis=1) for lines in self))

    def showing(self, columns: np.ndarray, codes: np.ndarray, levels: int) -> "Inputs":
        """The same rows with all but the marked columns at their means, and other categories unseen."""
        xp = namespace(self.columns)
        return Inputs(self.columns * columns[:, None], xp.where(codes[:, None], self.codes, levels - 1))


class Scaling(NamedTuple):
    """How raw columns become inputs of about unit size. It depends on no outcome."""

    low: Array  # [d]
    high: Array
    centre: Array
    unit: Array
    cuts: Array  # [d, CUTS] the deciles, once scaled

    @classmethod
    def of(cls, columns: Array) -> "Scaling":
        """The scaling of [d, n] columns. An indicator keeps a step of one, however rare it is."""
        xp, steps = namespace(columns), indicator_steps(columns)
        ordered = xp.sort(columns[:, :: -(-columns.shape[1] // SAMPLE)], axis=1)
        count = ordered.shape[1]
        low, high = ordered[:, count // TAIL], ordered[:, -1 - count // TAIL]
        whole = (steps > 0) | (low == high)
        low, high = xp.where(whole, columns.min(axis=1), low), xp.where(whole, columns.max(axis=1), high)
        clipped = xp.clip(columns, low[:, None], high[:, None])
        centre, spread = clipped.mean(axis=1), clipped.std(axis=1)
        unit = xp.where(steps > 0, steps, xp.where(high > low, spread, 1))
        ordered = (xp.clip(ordered, low[:, None], high[:, None]) - centre[:, None]) / unit[:, None]
        # Each cut lies between two values, so that rounding cannot carry tied rows across it.
        at = ordered[:, np.arange(1, CUTS + 1) * count // (CUTS + 1)]
        above = xp.where(ordered[:, None, :] > at[:, :, None] + 1e-4, ordered[:, None, :], xp.inf).min(axis=2)
        return cls(low, high, centre, unit, xp.minimum((at + above) / 2, at + 0.25))

    def apply(self, raw: Inputs) -> Inputs:
        """The inputs with their columns clipped, centred and scaled."""
        clipped = namespace(raw.columns, self.low).clip(raw.columns, self.low[:, None], self.high[:, None])
        return raw._replace(columns=(clipped - self.centre[:, None]) / self.unit[:, None])
