"""Monotone cards: their partial order, their number, and the best one, by HiGHS."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array

from jaxenc.errors import JaxencError


class CardProgram(NamedTuple):
    """Maximise gain·x − penalty·max(0, gaps·x + gap_base) with lifts·x ≤ limits, over monotone cards x."""

    order: np.ndarray  # [pairs, 2] x[first] ≤ x[second]
    gain: np.ndarray  # [K]
    lifts: np.ndarray  # [k, K]
    limits: np.ndarray  # [k]
    gaps: np.ndarray  # [g, K]
    gap_base: np.ndarray  # [g]
    penalty: float = 0.0

    def objective(self, card: np.ndarray) -> float:
        return float(self.gain @ card - self.penalty * np.max(self.gaps @ card + self.gap_base, initial=0.0))


def partial_order(places: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Pairs (i, j) on one side with no score of cell i above cell j's and no cell between them.

    Only cells that were seen are listed, and the order passes through those that were not.
    """
    below = (places[:, None, :] <= places[None, :, :]).all(axis=2) & (side[:, None] == side[None, :])
    np.fill_diagonal(below, False)
    steps = below.astype(np.float32)
    return np.argwhere(below & ~(steps @ steps > 0))


def monotone_cards(order: np.ndarray, cells: int, most: int) -> np.ndarray | None:
    """Every monotone 0/1 card, [cards, cells], or None if there are more than ``most``.

    Each pair in ``order`` must run from an earlier cell to a later one.
    """
    cards = np.zeros((1, cells), bool)
    for cell in range(cells):
        free = cards[~cards[:, order[order[:, 1] == cell, 0]].any(axis=1)]
        cards[:, cell] = True
        cards = np.vstack([cards, free])
        if len(cards) > most:
            return None
    return cards


def best_card(program: CardProgram, *, fractional: bool = False) -> np.ndarray | None:
    """The optimal card, or None if none meets the limits.

    Nature chooses for each row apart, and each row has one unknown arm. The inner minimum of the paper's
    vertex program is then at the same vertex for every card, and is already in these coefficients.
    """
    cells, pairs = len(program.gain), len(program.order)
    # HiGHS's tolerances are absolute, so every row is brought to one scale, whatever the outcome's units.
    unit = max(np.abs(program.gain).max(), program.penalty * np.abs(program.gaps).max(initial=0.0)) or 1.0
    cost = 1e3 * np.append(-program.gain, program.penalty) / unit
    rows = np.block(
        [[program.lifts, np.zeros((len(program.lifts), 1))], [program.gaps, -np.ones((len(program.gaps), 1))]]
    )
    monotone = csr_array(
        (np.tile([1.0, -1.0], pairs), (np.repeat(np.arange(pairs), 2), program.order.ravel())),
        shape=(pairs, cells + 1),
    )
    result = milp(
        cost,
        constraints=[
            LinearConstraint(1e3 * rows, ub=1e3 * np.concatenate([program.limits, -program.gap_base])),
            LinearConstraint(monotone, ub=0.0),
        ],
        integrality=np.append(np.full(cells, not fractional), False),
        bounds=Bounds(0.0, np.append(np.ones(cells), np.inf)),
        options={"mip_rel_gap": 0.0},
    )
    if result.status == 2:
        return None
    if not result.success:
        raise JaxencError(f"HiGHS could not solve for the card: {result.message}")
    return np.clip(np.round(result.x[:cells], 9 if fractional else 0), 0.0, 1.0) + 0.0


def fill_unseen(card: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Give each unseen cell the least that monotonicity allows. Axis 0 is the side of the cut."""
    filled = np.where(seen, card, 0.0)
    for axis in range(1, card.ndim):
        filled = np.maximum.accumulate(filled, axis=axis)
    return np.where(seen, card, filled)
