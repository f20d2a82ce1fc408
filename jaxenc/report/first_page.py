"""What the first page of a report is made of. It is for the person who signs, and holds no jargon."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from jaxenc.report.sections import ShownTable

MOST_GROUPS = 6


class Bar(NamedTuple):
    """One bar with its interval. Places are percentages of the chart's width."""

    label: str
    text: str
    start: float
    width: float
    low: float
    reach: float
    series: int


@dataclass(frozen=True)
class Block:
    """A question, and its answer in sentences of one claim each. Intervals go in its table or its bars."""

    title: str
    sentences: Sequence[str] = ()
    table: ShownTable | None = None
    bars: dict[str, list[Bar]] | None = None
    tree: pd.DataFrame | None = None


class FirstPage(NamedTuple):
    headline: list[str]
    blocks: list[Block]


def bars(frame: pd.DataFrame, panel: str, label: str, column: str, percent: bool) -> dict[str, list[Bar]]:
    """Bars for ``column`` and its interval, in a panel for each value of ``panel``, all on one scale."""
    frame = frame[frame[column].notna()]
    ends = frame[[f"{column}_low", f"{column}_high"]].apply(lambda end: end.fillna(frame[column]))
    least, most = min(ends.min().min(), 0), max(ends.max().max(), 0)
    names, found = frame[label].unique().tolist(), dict[str, list[Bar]]()

    def place(value: float) -> float:
        return round(100 * (value - least) / ((most - least) or 1), 1)

    for row, (low, high) in zip(frame.to_dict("records"), ends.to_numpy(), strict=True):
        (start, stop), value = sorted(map(place, (0, row[column]))), row[column]
        text = f"{value:z.1%}" if percent else f"{value:z,.3g}" if abs(value) < 1e3 else f"{value:,.0f}"
        bar = Bar(
            row[label],
            text,
            start,
            stop - start,
            place(low),
            place(high) - place(low),
            names.index(row[label]),
        )
        found.setdefault(row[panel], []).append(bar)
    return found
