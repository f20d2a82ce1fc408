"""Finding the table on a page that was laid out for people, with titles above it and totals below."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.errors import DataError
from jaxenc.files import words
from jaxenc.files.cells import Cells
from jaxenc.files.numbers import matches
from jaxenc.wording.sentences import say

SAMPLE_ROWS = 200
_ROWS_OF_EVIDENCE = 30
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
    found = max(candidates or occupied or [0], key=lambda index: span.get(index, 0) >= 0.75 * len(used))
    return _below_notes(rows, found, span, _value_columns([rows[index] for index in body]), len(used))


def _is_value(cell: Any) -> bool:
    return bool(_VALUE.fullmatch(words.clean(cell)))


def _written(row: Sequence[Any]) -> dict[int, str]:
    """The cells of a row that are neither empty nor a mark of a missing value, by place."""
    cells = ((place, words.clean(cell)) for place, cell in enumerate(row) if not pd.isna(cell))
    return {place: text for place, text in cells if text.lower() not in words.MISSING}


def _value_columns(rows: Sequence[Sequence[Any]]) -> set[int]:
    """The places of the columns that hold numbers or dates in most of some rows."""
    votes: Counter[int] = Counter()
    for row in rows[:_ROWS_OF_EVIDENCE]:
        votes.update({place: 1 if _is_value(text) else -3 for place, text in _written(row).items()})
    return {place for place, count in votes.items() if count > 0}


def _below_notes(
    rows: Sequence[Sequence[Any]], found: int, span: dict[int, int], values: set[int], width: int
) -> int:
    """The header further down, if the row that was ``found`` only starts a block of notes.

    That header is as wide as the table, is set off from the notes, and has no row of data above it.
    """
    set_off = False
    for index in range(found + 1, len(rows) - 1) if values else ():
        wide, cells = span.get(index, 0) >= 0.75 * width, _written(rows[index])
        if wide and 2 * sum(_is_value(cells.get(place, "")) for place in values) > len(values):
            break
        if wide and is_worded(rows[index]):
            wider = span[index] - span.get(found, 0) + (len(values) > 1) > 0
            if set_off and wider and cells != _written(rows[found]):
                found, set_off = index, False
        else:
            set_off = True
    return found


def _extra_headers(frame: pd.DataFrame) -> int:
    """How many of the first rows describe the columns, as the questions and codes of a survey's export do.

    Such a row has nothing that the rows below have, and has words where they have numbers or short labels.
    """
    rows = frame.head(3 + _ROWS_OF_EVIDENCE).to_numpy(object).tolist()
    cells = [*map(_written, rows)]
    for count in (3, 2, 1):
        if len(rows) >= count and any(text.startswith('{"ImportId"') for text in cells[count - 1].values()):
            return count
    for index, own in enumerate(cells[:3]):
        if any(map(_is_value, own.values())):
            return index
        below = {place: [row[place] for row in cells[index + 1 :] if place in row] for place in own}
        values = _value_columns(rows[index + 1 :])
        odd = [
            text
            for place, text in own.items()
            if place in values
            or (
                2 * len(set(below[place])) < len(below[place]) and (text.count(" ") > 1 or text.endswith("?"))
            )
        ]
        # One word in several columns, such as "refused", is an answer.
        described = len(set(odd)) > 1 or any(text.endswith(("?", "Response")) for text in odd)
        if not described or any(text in below[place] for place, text in own.items()):
            return index
    return min(len(cells), 3)


def is_worded(row: Sequence[Any]) -> bool:
    """Whether a row could be a header: no cell is a number, a date or a mark of a missing value."""
    cells = [words.clean(cell) for cell in row if str(cell).strip()]
    return not any(_VALUE.fullmatch(cell) or cell.lower() in words.MISSING for cell in cells)


def skipped_titles(rows: Sequence[Sequence[Any]], line: int, name: str) -> list[str]:
    """A note of the rows above the header, if any holds something."""
    titles = [text for row in rows if (text := " ".join(str(cell) for cell in row).strip())]
    return [say("titles-left-out", name=name, line=line, count=len(titles), titles=titles)] if titles else []


def trim(
    frame: pd.DataFrame, header: Sequence[Any], name: str, first: bool = True, last: bool = True
) -> tuple[pd.DataFrame, list[str]]:
    """Name the columns, and leave out the rows and columns that are layout and not data.

    Only the ``first`` piece of a file can have further rows of headers, and only the ``last`` a footer.
    """
    names = [words.clean(words.number_text(cell) if isinstance(cell, float) else cell) for cell in header]
    named = [place for place, title in enumerate(names) if title or not _blank(frame.iloc[:, place]).all()]
    frame = frame.iloc[:, named].set_axis([names[place] or f"column {place + 1}" for place in named], axis=1)
    if frame.shape[1] < 2:  # A blank in a lone column is a missing value, not an empty row.
        return frame, []
    empty = _rows_where(frame, lambda column, _: _blank(column))
    repeated = _rows_where(frame, lambda column, title: _blank(column, title)) & ~empty
    keep = ~empty & ~repeated
    notes = []
    if first and (count := _extra_headers(frame.iloc[(top := np.flatnonzero(keep)[:SAMPLE_ROWS])])):
        keep[top[:count]] = False
        example = max(_written(frame.iloc[top[0]].tolist()).values(), key=len, default="")
        notes.append(say("headers-left-out", count=count, name=name, example=example))
    for row in np.flatnonzero(keep)[:-21:-1] if last else ():
        opening = _footer(frame, int(row), set_apart=bool(row and empty[row - 1]))
        if opening is None:
            break
        keep[row] = False
        notes.append(say("footer-left-out", first=opening, name=name))
    if not keep.any():
        raise DataError(f"{name} has a header and no rows of data. Check that it was saved whole.")
    gaps = int(empty[: np.flatnonzero(keep)[-1] if last else None].sum())
    for count, what in ((gaps, "empty row"), (int(repeated.sum()), "repeated header row")):
        if count:
            notes.append(say("rows-left-out", count=count, what=what, name=name))
    return (frame if keep.all() else frame[keep].reset_index(drop=True)), notes


def _blank(column: pd.Series, title: str | None = None) -> np.ndarray:
    """Which cells are empty or a ruled line, or else repeat ``title``."""
    if pd.api.types.is_numeric_dtype(column):
        return column.isna().to_numpy()
    if (cells := Cells.of(column)).all_digits and not (title or "").isdigit():
        return cells.codes < 0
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
