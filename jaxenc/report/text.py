"""Labels, numbers and tables as people read them, for the page and the terminal alike."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxenc.report.sections import ShownTable

# Control codes drive terminals, direction overrides reorder the text around them, and lone surrogates
# and non-characters cannot be written as UTF-8 or XML.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
MISSING = "–"
_HEADINGS = {"se": "Standard error", "p value": "p-value", "first stage f": "First-stage F"}


def plain(label: object) -> str:
    """Text in which each unprintable character is spelled out, so that distinct labels stay distinct."""
    return _UNPRINTABLE.sub(lambda found: found.group().encode("unicode_escape").decode(), str(label))


def heading(name: object) -> str:
    """A column's name in words. What follows a colon is the user's own label, and is left alone."""
    ours, colon, label = str(name).partition(": ")
    words = ours.replace("_", " ").replace("takeup", "take-up").replace("held out", "held-out")
    return plain(_HEADINGS.get(words, words[:1].upper() + words[1:]) + colon + label)


class Cell(NamedTuple):
    """A value, and the interval that is set beneath it."""

    text: str
    interval: str = ""


class Column(NamedTuple):
    """A formatted column."""

    heading: str
    cells: list[Cell]
    numeric: bool


def _decimals(size: float) -> int:
    """The decimals that show three significant digits of ``size``."""
    return max(0, 2 - math.floor(math.log10(size))) if math.isfinite(size) and size > 0 else 0


def _fixed(value: float, decimals: int) -> str:
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    text = f"{value:z,.{decimals}f}"
    if decimals > 7 or abs(value) >= 1e12:
        text = f"{value:.2e}" if value else "0"
    return text.replace("-", "−")


def _value(value: object, decimals: int | None = None) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return MISSING
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return _fixed(int(value), 0)
    if isinstance(value, Real):
        return _fixed(float(value), _decimals(abs(float(value))) if decimals is None else decimals)
    return plain(value)


def _numbers(table: ShownTable, name: str, ends: tuple[str, str] | None) -> Column:
    """Format the numeric column ``name``, with the interval in the two columns ``ends`` if it has one."""
    share = name in table.percent or name in table.points
    block = table.frame[[name, *(ends or ())]].to_numpy(float, na_value=np.nan) * (100 if share else 1)
    unit = "%" if name in table.percent else ""
    sizes = np.abs(block[np.isfinite(block) & (block != 0)])
    # One precision for a column lines its digits up, unless its rows are in different units.
    alike = not table.rounded and (sizes.size == 0 or np.median(sizes) > sizes.max() / 30)
    cells = []
    for row in block:
        size = sizes.max(initial=0) if alike else np.abs(row[np.isfinite(row)]).max(initial=0)
        decimals = 1 if share else _decimals(size)
        if table.rounded and size >= 1000:
            row = row.round(
                2 - math.floor(math.log10(np.abs(row[0]) if 1000 <= abs(row[0]) < np.inf else size))
            )
        value, *limits = (MISSING if np.isnan(x) else _fixed(x, decimals) for x in row)
        known = limits and MISSING not in limits and limits[0] != limits[1]
        cells.append(Cell(value + unit * math.isfinite(row[0]), " to ".join(limits) if known else ""))
    return Column(heading(name) + (" (points)" if name in table.points else ""), cells, True)


def columns(table: ShownTable) -> list[Column]:
    """The table's columns as text, each estimate joined with its interval."""
    frame = table.frame
    index = [] if frame.index.names == [None] and frame.index.dtype.kind in "iu" else frame.index.names
    shown = [
        Column(heading(name or ""), [Cell(_value(x)) for x in frame.index.get_level_values(level)], False)
        for level, name in enumerate(index)
    ]
    ends = {name: (f"{name}_low", f"{name}_high") for name in frame} | {"estimate": ("low", "high")}
    ends = {name: pair for name, pair in ends.items() if {name, *pair} <= set(frame)}
    for name in frame.columns.drop([end for pair in ends.values() for end in pair]):
        kind = frame[name].dtype.kind
        if kind == "f" or name in ends:
            shown.append(_numbers(table, name, ends.get(name)))
        else:
            shown.append(Column(heading(name), [Cell(_value(x)) for x in frame[name]], kind in "iu"))
    return shown


def setting_lines(settings: Mapping[str, object], within: str = "") -> Iterator[tuple[str, str]]:
    """Nested settings as flat pairs of text. Names stay as the user would type them."""
    for name, value in settings.items():
        if isinstance(value, Mapping) and value:
            yield from setting_lines(value, f"{within}{name}.")
        elif isinstance(value, list | tuple):
            items = (json.dumps(x, default=str) if isinstance(x, Mapping) else str(x) for x in value)
            yield plain(f"{within}{name}"), plain(", ".join(items)) or "none"
        else:
            yield plain(f"{within}{name}"), "none" if value is None or value == {} else plain(value)
