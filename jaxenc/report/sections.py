"""What a report is made of. Each kind of result lays itself out as a list of sections."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Tables = Mapping[str, pd.DataFrame]


def pick(frame: pd.DataFrame, *names: str) -> pd.DataFrame:
    """The named columns in this order, each with its interval. Any that the table lacks is skipped."""
    return frame[[name + end for name in names for end in ("", "_low", "_high") if name + end in frame]]


@dataclass(frozen=True)
class Chart:
    """One panel. Panels are narrow enough to read on a phone, and sit two abreast on a desktop."""

    name: str  # its key in figures()
    title: str
    caption: str
    draw: Callable[[Axes], None]


@dataclass(frozen=True)
class ShownTable:
    """A table for people to read. Columns ``x``, ``x_low`` and ``x_high`` are shown as one."""

    title: str
    frame: pd.DataFrame
    caption: str = ""
    percent: Collection[str] = ()  # columns that hold shares
    points: Collection[str] = ()  # columns that hold differences between shares
    terminal: bool = False  # whether the terminal summary shows it too
    terminal_omits: Collection[str] = ()  # estimates that the terminal leaves out, to fit 80 columns
    folded: bool = False  # whether the page hides it until the reader asks
    rounded: bool = False  # whether each row has three digits of its own, since its units are its own


@dataclass(frozen=True)
class Section:
    """A heading, a few sentences, charts and then tables."""

    title: str
    text: str = ""
    charts: Sequence[Chart] = ()
    tables: Sequence[ShownTable] = ()
