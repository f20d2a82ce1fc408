"""Ranking people by a prediction, and encouraging the top of the ranking at any budget."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Ranking:
    """Each row's place in its cell, as shares of the cell's weight. One sort serves every budget."""

    ahead: np.ndarray  # the share that ranks strictly higher
    tied: np.ndarray  # the share with the same value, the row included
    worthwhile: np.ndarray  # whether the value is above zero

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray, cell: np.ndarray) -> "Ranking":
        """Rank from the highest value to the lowest within each cell."""
        order = np.lexsort((-values, cell))
        sorted_values, sorted_cells = values[order], cell[order]
        changes = (sorted_values[1:] != sorted_values[:-1]) | (sorted_cells[1:] != sorted_cells[:-1])
        run = np.empty(len(values), int)
        run[order] = np.r_[0, np.cumsum(changes)]
        mass, total = np.bincount(run, weights), np.bincount(cell, weights)
        ahead = (np.cumsum(mass) - mass)[run] - (np.cumsum(total) - total)[cell]
        size = np.where(total > 0, total, 1.0)[cell]
        return cls(ahead / size, mass[run] / size, values > 0)

    @property
    def place(self) -> np.ndarray:
        """The mid-rank, from 0 at the top to 1 at the bottom."""
        return self.ahead + self.tied / 2

    def top(self, budget: float | np.ndarray) -> np.ndarray:
        """The chance of being in the top share ``budget``. Ties share what is left equally."""
        return np.clip(np.round((budget - self.ahead) / np.maximum(self.tied, 1e-12), 6), 0.0, 1.0)

    def encourage(self, budget: float) -> np.ndarray:
        """The best rule within a budget, which leaves it unspent rather than encourage at a loss."""
        return self.top(budget) * self.worthwhile
