"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
from collections import defaultdict
from contextlib import suppress
from datetime import date
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from jaxenc.errors import DataError, suggest
from jaxenc.files import layout, limits, words
from jaxenc.files.options import ReadOptions
from jaxenc.files.table import Table
from jaxenc.wording.phrases import listed, option, shown
from jaxenc.wording.sentences import say

_FORMULA = re.compile(
    rb'<(?:\w+:)?c(?= )(?=[^>]* r="([A-Z]+)([0-9]+)")([^>]*)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</[\w:]+>)'
    rb"\s*(?:<(?:\w+:)?v>([^<]*))?"
)
"""A cell with a formula: its column, its row, its attributes and its stored value."""


def read_workbook(content: bytes, name: str, reading: ReadOptions) -> Table:
    from python_calamine import CalamineWorkbook

    archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
    if archive is not None:
        _require_compact_sheets(archive, name)
    sheet = _choose_sheet(CalamineWorkbook.from_filelike(io.BytesIO(content)), name, reading.sheet)
    rows = sheet.to_python(skip_empty_area=False)
    _fill_merged(rows, sheet.merged_cell_ranges or ())
    place = reading.header_row - 1 if reading.header_row else layout.find_header(rows[: layout.SAMPLE_ROWS])
    if place >= len(rows) - 1:
        raise DataError(
            f"Sheet {shown(sheet.name)} of {name} has no rows of data below row {place + 1}. Check it."
        )
    limits.require_shape(name, len(rows), len(rows[place]))
    notes = [] if reading.header_row else layout.skipped_titles(rows[:place], place + 1, name)
    cells = pd.DataFrame(rows[place + 1 :], dtype=object)
    frame, trimmed = layout.trim(cells.where(cells != "", None), rows[place], name)
    for index in range(frame.shape[1]):
        frame.isetitem(index, _uniform(frame.iloc[:, index]))
    table = Table(frame, reading, notes=notes + trimmed)
    if archive is not None and "content.xml" in archive.namelist():
        if re.search(rb'number-rows-spanned="(?!1")', archive.read("content.xml")):
            table.notes.append(say("merged-cells-unread", name=name))
    elif archive is not None:
        for column, lines in _uncalculated(archive, sheet.name).items():
            title = words.clean(rows[place][column]) if column < len(rows[place]) else ""
            if below := [line for line in lines if line > place + 1]:
                message = say(
                    "formulas-without-values", column=title, name=name, count=len(below), row=below[0]
                )
                table.faults[words.name_key(title or f"column {column + 1}")] = message
    return table


def _fill_merged(rows: list[list[Any]], ranges: Any) -> None:
    """Give a cell that is merged down several rows to each of them. A file stores it in the first alone."""
    for (top, left), (bottom, _) in ranges:
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row):
                row[left] = rows[top][left]


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _uncalculated(archive: zipfile.ZipFile, sheet: str) -> dict[int, list[int]]:
    """For each column, from 0, the rows of the formulas whose value the file does not hold."""
    try:
        book, links = (archive.read(f"xl/{one}") for one in ("workbook.xml", "_rels/workbook.xml.rels"))
        (own,) = (
            one for one in ElementTree.fromstring(book).iterfind(".//{*}sheet") if one.get("name") == sheet
        )
        link = next(value for key, value in own.items() if key.endswith("}id"))
        (target,) = (one.attrib["Target"] for one in ElementTree.fromstring(links) if one.get("Id") == link)
        xml = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    except KeyError:  # A binary workbook has other parts, and only Excel writes one.
        return {}
    formulas = _FORMULA.findall(xml) if re.search(rb"[<:]f[ >]", xml) else []
    # Some programs store a 0 for every formula, and ask for the workbook to be calculated when it is opened.
    zeros = b'fullCalcOnLoad="1"' in book and all(value == b"0" for *_, value in formulas)
    found = defaultdict(list)
    for column, row, attributes, value in formulas:
        if zeros or not (value or b't="str"' in attributes):
            found[_column_number(column) - 1].append(int(row))
    return found


def _uniform(column: pd.Series) -> pd.Series:
    """A sheet's column under one type, if all its cells have that type."""
    kinds = set(map(type, column.dropna()))
    if kinds <= {int, float}:
        return column.astype(float)
    with suppress(pd.errors.OutOfBoundsDatetime):
        return pd.to_datetime(column) if all(issubclass(kind, date) for kind in kinds) else column
    return column


def _choose_sheet(workbook: Any, name: str, wanted: str | None) -> Any:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    about = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted is not None:
        names = [sheet.name for sheet in about]
        for one in names:
            if words.name_key(one) == words.name_key(wanted):
                return workbook.get_sheet_by_name(one)
        raise DataError(f"{name} has no sheet {shown(wanted)}. {suggest(wanted, names)}")
    visible = [sheet.name for sheet in about if sheet.visible == SheetVisibleEnum.Visible]
    filled = [sheet for sheet in map(workbook.get_sheet_by_name, visible) if sheet.height]
    tables = [sheet for sheet in filled if sheet.height > 1 and sheet.width > 1] or filled
    if not tables:
        raise DataError(f"{name} is empty. Check that it was saved whole.")
    if len(tables) > 1:
        largest = max(tables, key=lambda sheet: sheet.height)
        raise DataError(
            f"{name} has tables on several sheets: {listed(sheet.name for sheet in tables)}. Choose one, for "
            f"example with {option('sheet', largest.name)}."
        )
    return tables[0]


def _require_compact_sheets(archive: zipfile.ZipFile, name: str) -> None:
    """Refuse a sheet that one stray cell makes vast: the reader allocates its whole rectangle."""
    for member in archive.namelist():
        if member.startswith("xl/worksheets/") and member.endswith(".xml"):
            xml = archive.read(member)
            if far := set(re.findall(rb' r="([A-Z]{2,3})[0-9]+"[^>/]*>', xml)):
                rows = max(map(int, re.findall(rb'row r="([0-9]+)"', xml)), default=0)
                limits.require_shape(name, rows, max(map(_column_number, far)))
