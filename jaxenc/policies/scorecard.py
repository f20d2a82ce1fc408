"""A printed table of recommendations, over ordered scores."""

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxenc.errors import DataError
from jaxenc.files import words
from jaxenc.files.table import Table
from jaxenc.policies.policy import Policy
from jaxenc.policies.reasons import from_contributions
from jaxenc.wording.phrases import listed, shown
from jaxenc.wording.sentences import say

MOST_LEVELS = 12
BUCKETS = 6
"""A score with more than ``MOST_LEVELS`` values is cut into this many buckets of equal size."""


@dataclass(frozen=True)
class Axis:
    """One ordered score. A number falls in the last level that starts at or below it."""

    column: str
    labels: tuple[str, ...]
    starts: tuple[float, ...] | None = None
    exact: bool = False  # each level was a single number in training
    decreasing: bool = False

    @classmethod
    def fit(cls, table: Table, column: str, levels: Sequence[Any] | None, decreasing: bool) -> "Axis":
        """The axis of a column. ``levels`` lists labels in rising order, or the starts of buckets."""
        kind = table.kind(column)
        if kind == "date":
            raise DataError(f"The score {shown(column)} holds dates. Turn it into a number, such as an age.")
        if kind == "category":
            return cls(column, _ordered_labels(table, column, levels), decreasing=decreasing)
        values = table.numbers(column)
        values = values[~np.isnan(values)]
        distinct = np.unique(values)
        if levels is None and len(distinct) <= MOST_LEVELS:
            starts = tuple(distinct.tolist())
            return cls(column, tuple(map(words.number_text, starts)), starts, True, decreasing)
        if levels is None:
            cuts = np.quantile(values, np.arange(1, BUCKETS) / BUCKETS, method="higher")
            levels = [float(f"{cut:.4g}") for cut in cuts]
        try:
            edges = np.unique(np.asarray(levels, float))
        except ValueError as error:
            raise DataError(
                f"The score {shown(column)} holds numbers, but its levels are {listed(levels)}. Give the "
                "numbers at which its buckets start."
            ) from error
        return cls.cut(column, edges[edges > distinct[0]].tolist(), decreasing)

    @classmethod
    def cut(cls, column: str, edges: Sequence[float], decreasing: bool = False) -> "Axis":
        texts = [words.number_text(edge) for edge in edges]
        between = (f"{low} to <{high}" for low, high in pairwise(texts))
        labels = (f"<{texts[0]}", *between, f"{texts[-1]}+") if texts else ("all",)
        return cls(column, labels, (-np.finfo(float).max, *edges), False, decreasing)

    def place(self, table: Table) -> tuple[np.ndarray, list[str]]:
        """Each row's level, and notes. A blank or unknown score gets the level that recommends least."""
        notes = []
        if self.starts is None:
            known = {words.key(label): place for place, label in enumerate(self.labels)}
            readings = [table.labels(self.column, coded=coded) for coded in (False, True)]
            found = max(readings, key=lambda reading: sum(key in known for key in reading.keys))
            level = np.array([*(known.get(key, -1) for key in found.keys), -1])[found.codes]
        else:
            values = table.numbers(self.column)
            level = np.maximum(np.searchsorted(self.starts, values, side="right") - 1, 0)
            near = np.isclose(values[:, None], np.array(self.starts)[None, :], rtol=1e-6, atol=0)
            if self.exact:
                # A level such as 0.7 may come back from another file format a hair lower.
                level = np.where(near.any(axis=1) & ~np.isin(values, self.starts), near.argmax(axis=1), level)
                if (new := ~near.any(axis=1) & ~np.isnan(values)).any():
                    unseen, count = np.unique(values[new]).tolist(), int(new.sum())
                    notes.append(say("values-between-levels", column=self.column, values=unseen, count=count))
            level = np.where(np.isnan(values), -1, level)
        least = len(self.labels) - 1 if self.decreasing else 0
        if count := int((level < 0).sum()):
            notes.append(say("values-not-on-card", column=self.column, count=count, level=self.labels[least]))
        return np.where(level < 0, least, level), notes


def _ordered_labels(table: Table, column: str, levels: Sequence[Any] | None) -> tuple[str, ...]:
    found, dtype = table.labels(column), table.series(column).dtype
    if levels is None and isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        levels = list(dtype.categories)
    if levels is not None:
        keys = [words.key(level) for level in levels]
        if absent := [name for key, name in zip(found.keys, found.names, strict=True) if key not in keys]:
            raise DataError(
                f"The levels given for {shown(column)} leave out {listed(absent)}. List them all."
            )
        if len(set(keys)) < len(keys):
            raise DataError(
                f"The levels given for {shown(column)}, {listed(levels)}, repeat. List each once."
            )
        return tuple(map(str, levels))
    # Buckets such as "1-2" and "3-4", and labelled codes, carry their own order.
    numbers = [re.match(r"-?\d+(\.\d+)?", key) for key in table.labels(column, coded=True).keys]
    leading = [float(number.group()) for number in numbers if number]
    if len(set(leading)) < len(numbers):
        raise DataError(
            f"The score {shown(column)} holds text in no evident order ({listed(found.names)}). List its "
            f"levels from low to high: levels={{{column!r}: [...]}}, or --levels {column}=A,B,C."
        )
    return tuple(found.names[place] for place in np.argsort(leading))


class ScorecardPolicy(Policy):
    """A table with one entry for each combination of the levels of its ``axes``.

    ``card[r]`` is the chance of encouraging someone whose present recommendation is r. The two differ only
    in cells that are left as they are now, and only then is the column ``present`` read.
    """

    kind: ClassVar[str] = "scorecard"

    def __init__(
        self,
        axes: Sequence[Axis],
        card: np.ndarray,
        present: str,
        *,
        yes: Any = None,
        trained_on: str | None = None,
    ) -> None:
        self.axes, self.card, self.present = tuple(axes), np.asarray(card, float), present
        self.yes = None if yes is None else str(yes)
        self.trained_on = trained_on
        if self.card.shape != (2, *(len(axis.labels) for axis in self.axes)):
            raise ValueError(f"a card of shape {self.card.shape} does not fit its scores")

    @property
    def defers(self) -> bool:
        """Whether any cell leaves the decision to the present recommendation."""
        return not np.array_equal(self.card[0], self.card[1])

    @property
    def columns(self) -> tuple[str, ...]:
        return (*(axis.column for axis in self.axes), *([self.present] if self.defers else []))

    def by_present(self, table: Table) -> tuple[np.ndarray, list[str]]:
        """[2, n] each row's chance if its present recommendation is 0 and if it is 1, and notes."""
        cell = np.zeros(len(table), int)
        notes: list[str] = []
        for axis in self.axes:
            level, found = axis.place(table)
            cell, notes = cell * len(axis.labels) + level, notes + found
        return self.card.reshape(2, -1)[:, cell], notes

    def _present(self, table: Table) -> np.ndarray:
        """Each row's present recommendation, NaN where it is blank."""
        if self.yes is None:
            return table.numbers(self.present)
        found = table.labels(self.present)
        return np.array([*(key == words.key(self.yes) for key in found.keys), np.nan])[found.codes]

    def _reasons(self, table: Table) -> np.ndarray:
        """Each entry of the card is set against the mean of those along one score."""
        present = (self._present(table) == 1) * 1 if self.defers else 0
        cell = present, *(axis.place(table)[0] for axis in self.axes)
        along = [*range(1, self.card.ndim), *[0] * self.defers]
        moved = np.stack([(self.card - self.card.mean(axis, keepdims=True))[cell] for axis in along])
        return from_contributions(table, dict.fromkeys(self.columns, "category"), moved, self._labels)

    def _probability(self, table: Table) -> tuple[np.ndarray, list[str]]:
        chances, notes = self.by_present(table)
        if not self.defers:
            return chances[0], notes
        present = self._present(table)
        if (unknown := ~np.isin(present, (0, 1)) & (chances[0] != chances[1])).any():
            raise DataError(
                f"The card keeps the present recommendation in some cells, but {shown(self.present)} is not "
                f"a yes or a no in {table.where(unknown)}. Fill it in."
            )
        return np.where(present == 1, chances[1], chances[0]), notes

    def _state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        meta = {"axes": [asdict(axis) for axis in self.axes], "present": self.present, "yes": self.yes}
        return meta, {"card": self.card}

    @classmethod
    def _restore(cls, meta: dict[str, Any], arrays: dict[str, np.ndarray], model: Any) -> Self:
        axes = []
        for saved in meta["axes"]:
            labels = tuple(map(str, saved["labels"]))
            starts = None if saved["starts"] is None else tuple(map(float, saved["starts"]))
            bad = starts is not None and (len(starts) != len(labels) or min(np.diff(starts), default=1) <= 0)
            if not labels or bad:
                raise ValueError("the levels of a score are not in order")
            column, exact, decreasing = str(saved["column"]), bool(saved["exact"]), bool(saved["decreasing"])
            axes.append(Axis(column, labels, starts, exact, decreasing))
        return cls(axes, arrays["card"], str(meta["present"]), yes=meta["yes"])
