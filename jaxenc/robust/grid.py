"""The cells of a scorecard: which were seen, how they are ordered, and how a card reaches the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.errors import DataError
from jaxenc.policies.scorecard import Axis
from jaxenc.robust.cards import fill_unseen, monotone_cards, partial_order
from jaxenc.robust.figures import ChosenPolicy
from jaxenc.robust.forms import DecisionBlocks, Family
from jaxenc.study.study import Study

MOST_CELLS = 2000
MOST_LISTED = 5000
MOST_COUNTED = 50_000


@dataclass(frozen=True, eq=False)
class CardGrid:
    """A card's decisions are one for each cell that was seen.

    A grid that ``defers`` has two: for those who are not recommended now, and then for those who are. The
    status quo is then one of its cards even if it is not a monotone function of the cells.
    """

    study: Study
    axes: tuple[Axis, ...]  # the cut comes first, if there is one
    levels: np.ndarray  # [axes, n]
    split: bool
    keeps_status_quo: bool

    def __post_init__(self) -> None:
        if (cells := np.prod(self.shape, dtype=float)) > MOST_CELLS:
            raise DataError(
                f"The card would have {cells:,.0f} cells, and the limit is {MOST_CELLS:,}. Use fewer "
                "scores, or coarser levels."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        """Sides of the cut, then the levels of each score."""
        return (1,) * (not self.split) + tuple(len(axis.labels) for axis in self.axes)

    def _oriented(self, array: np.ndarray) -> np.ndarray:
        """Turn an array over ``shape`` so that a card rises along every score, or turn it back."""
        start = not self.split
        return np.flip(array, tuple(start + at for at, axis in enumerate(self.axes) if axis.decreasing))

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The place of each seen cell in the rising grid, and each row's cell."""
        rising = self._oriented(np.arange(np.prod(self.shape)).reshape(self.shape))
        return np.unique((rising if self.split else rising[0])[tuple(self.levels)], return_inverse=True)

    @cached_property
    def present(self) -> np.ndarray:
        """The share of each seen cell that is recommended now."""
        cell, weights = self._cells[1], self.study.weights
        return np.bincount(cell, weights * self.study.encouraged) / np.bincount(cell, weights)

    @cached_property
    def _places(self) -> np.ndarray:
        return np.column_stack(np.unravel_index(self._cells[0], self.shape))

    @cached_property
    def _is_a_card(self) -> bool:
        """Whether the status quo is itself a monotone card."""
        order = partial_order(self._places, self._places[:, 0])
        return bool(np.isin(self.present, (0, 1)).all() and (np.diff(self.present[order]) >= 0).all())

    @property
    def defers(self) -> bool:
        return self.keeps_status_quo and not self._is_a_card

    @cached_property
    def _decisions(self) -> np.ndarray:
        layers = [np.insert(self._places, 1, layer, axis=1) for layer in range(1 + self.defers)]
        return np.vstack(layers)

    @cached_property
    def order(self) -> np.ndarray:
        return partial_order(self._decisions, self._decisions[:, 0])

    @property
    def status_quo(self) -> np.ndarray:
        return np.repeat([0.0, 1.0], len(self.present)) if self.defers else self.present

    @cached_property
    def blocks(self) -> DecisionBlocks:
        encouraged = self.study.encouraged
        force = np.stack([encouraged, 1 - encouraged]) if self._is_a_card else np.ones((2, len(encouraged)))
        return DecisionBlocks(self._cells[1], len(self.present), force)

    def forced(self, cards: np.ndarray) -> np.ndarray:
        """How far each of [..., decisions] cards imposes each arm on each cell."""
        count = len(self.present)
        return np.concatenate([1.0 - cards[..., -count:], cards[..., :count]], axis=-1)

    def linear(self, slopes: np.ndarray) -> tuple[Any, np.ndarray]:
        """slopes·x, for [..., 2K] slopes, as a constant and a slope for each of the card's decisions."""
        withheld, given = np.split(slopes, 2, axis=-1)
        return withheld.sum(axis=-1), np.concatenate(
            [given, -withheld], -1
        ) if self.defers else given - withheld

    def choice(self, card: np.ndarray, family: Family) -> ChosenPolicy:
        """A fractional card is a mixture of the 0/1 cards that its thresholds give."""
        steps = np.unique(np.append(card[card > 0], 1.0))
        return ChosenPolicy(
            self.blocks, self.forced(1.0 * (card >= steps[:, None])), np.diff(steps, prepend=0), family
        )

    def family(self) -> Family:
        size = 1.0
        for side in np.unique(self._places[:, 0]):
            places = self._decisions[self._decisions[:, 0] == side]
            size *= _count_cards(places)
        cards = monotone_cards(self.order, len(self._decisions), MOST_LISTED) if size <= MOST_LISTED else None
        return Family(size, None if cards is None else self.forced(cards), len(self._decisions) + 1)

    def spread(self, values: np.ndarray, blank: float) -> np.ndarray:
        """Values of the seen cells on the whole rising grid."""
        whole = np.full(np.prod(self.shape), blank, float)
        whole[self._cells[0]] = values
        return whole.reshape(self.shape)

    def whole_card(self, card: np.ndarray) -> np.ndarray:
        """[2, *levels] the card by present recommendation, with the cells that were never seen filled in."""
        count, scores = len(self.present), tuple(range(1, len(self.shape)))
        seen = self.spread(np.ones(count), 0) > 0
        layers = [fill_unseen(self.spread(card[:count], 0), seen)] * 2
        if self.defers:
            withheld = np.flip(self.spread(1 - card[count:], 0), scores)
            layers[1] = 1 - np.flip(fill_unseen(withheld, np.flip(seen, scores)), scores)
        whole = np.stack([self._oriented(layer) for layer in layers])
        return whole if self.split else whole[:, 0]

    def table(self, card: np.ndarray) -> pd.DataFrame:
        """Every cell, with the share recommended now and under the card."""
        names = [
            f"{'side' if self.split and not at else 'score'}: {a.column}" for at, a in enumerate(self.axes)
        ]
        frame = pd.MultiIndex.from_product([axis.labels for axis in self.axes], names=names).to_frame(
            index=False
        )
        rows = self._oriented(self.spread(np.bincount(self._cells[1]), 0)).ravel().astype(int)
        present = self._oriented(self.spread(self.present, np.nan)).ravel()
        if_not, if_encouraged = self.whole_card(card).reshape(2, -1)
        proposed = np.where(if_not == if_encouraged, if_not, present)
        return frame.assign(
            rows=rows,
            seen=rows > 0,
            present=present,
            proposed=proposed,
            as_now=if_not != if_encouraged,
            changed=np.abs(proposed - present) > 1e-9,
        )


def _count_cards(places: np.ndarray) -> float:
    """The number of monotone cards on these places, or an upper bound where they are too many to count."""
    cards = monotone_cards(partial_order(places, places[:, 0]), len(places), MOST_COUNTED)
    if cards is not None:
        return float(len(cards))
    varying = np.flatnonzero(np.ptp(places, axis=0))[0]
    first = places[:, varying] <= (places[:, varying].min() + places[:, varying].max()) // 2
    return min(_count_cards(places[first]) * _count_cards(places[~first]), 1e100)


def joint_family(grids: Sequence[CardGrid]) -> Family:
    """All the cards of all the grids."""
    families = [grid.family() for grid in grids]
    if len(families) == 1:
        return families[0]
    return Family(sum(one.size for one in families), None, sum(one.dimension for one in families))
