"""Gross outliers ("wild" values): so far from the rest of their column that they are probably mistyped."""

from collections.abc import Iterator, Mapping
from itertools import chain

import numpy as np

from jaxenc.files.table import Kind, Table
from jaxenc.threads import in_parallel
from jaxenc.wording.sentences import say

GAP = 8.0
"""A wild value is this many times as far from the median as the furthest of the others. A heavy tail thins
out gradually, and seldom leaves such a gap."""
MOST_WILD, ROWS_FOR_ONE_MORE = 5, 1000
FEWEST_OTHERS = 20
"""Values off the median that must remain, to show what is usual."""


def usual_range(values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest of the values that are neither blank nor wild."""
    filled = values[~np.isnan(values)]
    distance = np.abs(filled - np.median(filled))
    most = min(MOST_WILD + len(filled) // ROWS_FOR_ONE_MORE, int(np.count_nonzero(distance)) - FEWEST_OTHERS)
    if most > 0:
        furthest = np.sort(np.partition(distance, -most - 1)[-most - 1 :])
        gaps = np.flatnonzero(furthest[1:] > GAP * furthest[:-1])
        filled = filled[distance <= furthest[gaps[0]]] if len(gaps) else filled
    return float(filled.min()), float(filled.max())


def wild_cells(table: Table, name: str, values: np.ndarray, outcome: bool = False) -> Iterator[str]:
    """Warn of a column's gross outliers, naming the first three rows. ``outcome`` says it is the outcome."""
    low, high = usual_range(values)
    wild = np.flatnonzero((values < low) | (values > high))
    if not len(wild):
        return
    dated = table.kind(name) == "date"
    written = table.series(name).iloc[wild[:3]].astype(str) if dated else map("{:g}".format, values[wild[:3]])
    rows = table.positions[wild[:3]] + 1
    cells = [say("cell-in-row", text=text, row=row) for text, row in zip(written, rows, strict=True)]
    more = max(len(wild) - 3, 0)
    yield say(
        "wild-value", name=name, cells=cells, more=more, dated=dated, low=low, high=high, outcome=outcome
    )


def wild_columns(table: Table, kinds: Mapping[str, Kind]) -> Iterator[str]:
    """``wild_cells`` of each column whose kind is a number or a date."""

    def notes(name: str) -> list[str]:
        return list(wild_cells(table, name, table.quantities(name, kinds[name])))

    measured = [name for name, kind in kinds.items() if kind in ("numeric", "date")]
    return chain.from_iterable(in_parallel(notes, measured, len(table)))
