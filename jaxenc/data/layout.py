"""Finding the table on a page that was laid out for people, with titles above it and totals below."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.data import words
from jaxenc.data.cells import Cells
from jaxenc.data.numbers import matches
from jaxenc.data.options import counted, shown
from jaxenc.errors import DataError

SAMPLE_ROWS = 200
_VALUE = re.compile(r"[-+($€£]*[.,]?\d[\d.,:/ T-]*(e[-+]?\d+)?[ %$€£)]*")
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum|summe|gesamt|mean|average")
_FOOTNOTE = re.compile(r"[#*]|(sources?|notes?)\b.*:|\(?\d+ rows")


def find_header(rows: Sequence[Sequence[Any]]) -> int:
    """The place of the row that names the columns: the first that is all words and spans the table."""
    filled = [{place for place, cell in enumerate(row) if str(cell).strip()} for row in rows]
    occupied = [index for index, places in enumerate(filled) if places]
    # Only columns that the lower rows really use count, so that a stray cell cannot hide the header.
    body = occupied[len(occupied) // 2 :]
    uses = np.bincount(np.array([place for index in body for place in filled[index]], int))
    used = set(np.flatnonzero(uses > len(body) / 20).tolist())
    span = {index: len(filled[index] & used) for index in occupied}
    candidates: list[int] = []
    data_rows = 0
    for index in (index for index in occupied if 2 * span[index] > len(used) or len(filled[index]) > 2):
        if is_worded(rows[index]):
            candidates.append(index)
        elif span[index] == len(used) or len(filled[index]) > 2:
            data_rows += 1
        if data_rows == 3 or (candidates and data_rows):
            break
    return max(candidates or occupied or [0], key=lambda index: span.get(index, 0) >= 0.75 * len(used))


def is_worded(row: Sequence[Any]) -> bool:
    """Whether a row could be a header: no cell is a number, a date or a mark of a missing value."""
    cells = [words.clean(cell) for cell in row if str(cell).strip()]
    return not any(_VALUE.fullmatch(cell) or cell.lower() in words.MISSING for cell in cells)


def skipped_titles(rows: Sequence[Sequence[Any]], line: int, name: str) -> list[str]:
    """A note of the rows above the header, if any holds something."""
    titles = [text for row in rows if (text := " ".join(str(cell) for cell in row).strip())]
    if not titles:
        return []
    return [
        f"The header of {name} was taken from line {line}, below {counted(len(titles), 'title line')} "
        f"({shown(titles[0])}). If that is wrong, set --header-row."
    ]


def trim(frame: pd.DataFrame, header: Sequence[Any], name: str) -> tuple[pd.DataFrame, list[str]]:
    """Name the columns, and leave out the rows and columns that are layout and not data."""
    names = [words.clean(words.number_text(cell) if isinstance(cell, float) else cell) for cell in header]
    named = [place for place, title in enumerate(names) if title or not _blank(frame.iloc[:, place]).all()]
    frame = frame.iloc[:, named].set_axis([names[place] or f"column {place + 1}" for place in named], axis=1)
    if frame.shape[1] < 2:  # A blank in a lone column is a missing value, not an empty row.
        return frame, []
    empty = _rows_where(frame, lambda column, _: _blank(column))
    repeated = _rows_where(frame, lambda column, title: _blank(column, title)) & ~empty
    keep = ~empty & ~repeated
    notes = []
    for row in np.flatnonzero(keep)[:-21:-1]:
        first = _footer(frame, int(row), set_apart=bool(row and empty[row - 1]))
        if first is None:
            break
        keep[row] = False
        notes.append(
            f"The row that starts {shown(first)} at the end of {name} was left out as a total or a note."
        )
    if not keep.any():
        raise DataError(f"{name} has a header and no rows of data. Check that it was saved whole.")
    gaps = int(empty[: np.flatnonzero(keep)[-1]].sum())
    for count, what in ((gaps, "empty row"), (int(repeated.sum()), "repeated header row")):
        if count:
            notes.append(f"Left out {counted(count, what)} of {name}.")
    return (frame if keep.all() else frame[keep].reset_index(drop=True)), notes


def _blank(column: pd.Series, title: str | None = None) -> np.ndarray:
    """Which cells are empty or a ruled line, or else repeat ``title``."""
    if pd.api.types.is_numeric_dtype(column):
        return column.isna().to_numpy()
    cells = Cells.of(column)
    ruled = matches(cells.text, r"^[-=_]{3,}$")
    if title is not None:
        ruled = ruled | np.asarray(cells.text.to_pandas().str.lstrip("\ufeff") == title)
    return cells.spread(ruled) != 0


def _rows_where(frame: pd.DataFrame, test: Callable[[pd.Series, str], np.ndarray]) -> np.ndarray:
    """The rows in which every column passes. Few survive the first column, so the rest cost little."""
    rows = np.arange(len(frame))
    for place, title in enumerate(frame.columns):
        if len(rows):
            rows = rows[test(frame.iloc[rows, place], title)]
    return np.isin(np.arange(len(frame)), rows)


def _footer(frame: pd.DataFrame, row: int, *, set_apart: bool) -> str | None:
    """The first cell of a row, if the row is a total or a footnote."""
    cells = [
        (place, cell) for place, cell in enumerate(frame.iloc[row]) if not pd.isna(cell) and str(cell).strip()
    ]
    place, first = cells[0][0], words.clean(cells[0][1])
    lone = len(cells) == 1 and (_FOOTNOTE.match(first.lower()) or (set_apart and " " in first))
    if not (lone or _SUMMARY.fullmatch(first.lower())):
        return None
    # A word that other rows have in the same column is a label.
    return first if (frame.iloc[:, place] == cells[0][1]).sum() == 1 else None
