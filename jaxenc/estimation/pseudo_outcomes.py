"""Pseudo-outcomes: one number for each row whose mean estimates an effect, with what its interval needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np


def cell_means(values: np.ndarray, cell: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean of ``values`` in each cell, and zero in a cell that has no weight."""
    total = np.bincount(cell, weights)
    return np.bincount(cell, weights * values) / np.where(total > 0, total, 1.0)


def centred(values: np.ndarray, cell: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``values`` less the mean of their cell. What is left of a constant by rounding becomes exactly zero."""
    rest = values - cell_means(values, cell, weights)[cell]
    return np.where(np.abs(rest) > 1e-9 * np.abs(values), rest, 0.0)


@dataclass(frozen=True, eq=False)
class PseudoOutcome:
    """Each row's effect plus noise of mean zero. Sums and multiples of them carry everything along."""

    values: np.ndarray  # [n]
    jumps: np.ndarray | None = None  # [2, n] the change with one event more or less: of outcome, of take-up
    winsorised: np.ndarray | None = None  # [n] the values with wild outcomes pulled in, if there are any
    unmeasured: Any = None  # [n] or one number: how far a row's outcome is a guess; None if none is used
    precision: np.ndarray | float = 1.0  # relative to the other rows

    @property
    def training(self) -> np.ndarray:
        """The values to fit models to: the winsorised ones, if there are any."""
        return self.values if self.winsorised is None else self.winsorised

    def __mul__(self, factor: np.ndarray | float) -> "PseudoOutcome":
        jumps, winsorised = (
            None if line is None else line * factor for line in (self.jumps, self.winsorised)
        )
        return PseudoOutcome(self.values * factor, jumps, winsorised, self.unmeasured)

    def __add__(self, other: "PseudoOutcome | np.ndarray | float") -> "PseudoOutcome":
        if not isinstance(other, PseudoOutcome):
            other = PseudoOutcome(np.asarray(other))
        jumps = [one.jumps for one in (self, other) if one.jumps is not None]
        return PseudoOutcome(
            self.values + other.values,
            sum(jumps[1:], jumps[0]) if jumps else None,
            None if self.winsorised is None and other.winsorised is None else self.training + other.training,
            other.unmeasured if self.unmeasured is None else self.unmeasured,
        )

    def __sub__(self, other: "PseudoOutcome | np.ndarray | float") -> "PseudoOutcome":
        return self + other * -1.0

    def centred(self, cell: np.ndarray, weights: np.ndarray) -> "PseudoOutcome":
        """The same less the mean of each row's cell."""
        winsorised = None if self.winsorised is None else centred(self.winsorised, cell, weights)
        return PseudoOutcome(centred(self.values, cell, weights), self.jumps, winsorised, self.unmeasured)
