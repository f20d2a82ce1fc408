"""The binary formats: Parquet and Arrow, workbooks, Stata, SPSS and SAS."""

import io
import re
import tempfile
import warnings
import zipfile
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxenc.data import layout, limits, words
from jaxenc.data.options import Reading, listed, option, shown
from jaxenc.data.table import Table
from jaxenc.errors import DataError, suggest


def from_frame(
    frame: pd.DataFrame, name: str, reading: Reading, labels: Mapping[Any, Any] | None = None
) -> Table:
    """The table of a DataFrame, which is left as it was. A named index counts as a column."""
    limits.require_shape(name, 0, frame.shape[1])
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    if levels and not isinstance(frame.columns, pd.MultiIndex):
        frame = frame.reset_index(levels)
    frame = frame.set_axis([words.clean(column) for column in frame.columns], axis=1).reset_index(drop=True)
    frame.attrs = {}
    value_labels = {}
    for column, known in (labels or {}).items():
        if known:
            value_labels[words.clean(column)] = {words.key(code): str(label) for code, label in known.items()}
    return Table(frame, reading, value_labels=value_labels)


def _from_labelled(
    frame: pd.DataFrame, name: str, reading: Reading, labels: dict[str, dict[Any, str]]
) -> Table:
    """A column such as 1 Yes, 2 No becomes its words, so that it is binary as it would be in a CSV."""
    for column, known in list(labels.items()):
        codes = set(frame[column].dropna().unique()) if known else set()
        answers = {words.key(known.get(code, "")) for code in codes}
        if not codes <= {0, 1} and words.is_yes_no(answers):
            frame[column] = frame[column].map(labels.pop(column))
    return from_frame(frame, name, reading, labels)


def from_arrow(columns: pa.Table, name: str, reading: Reading) -> Table:
    # Nullable integers, since a float would round a long ID.
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    frame = columns.replace_schema_metadata().to_pandas(date_as_object=False, types_mapper=exact.get)
    return from_frame(frame, name, reading)


def read_parquet(content: bytes, name: str, reading: Reading) -> Table:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
    groups = (file.metadata.row_group(index) for index in range(file.num_row_groups))
    limits.require_bytes(name, sum(group.total_byte_size for group in groups), " after decompression")
    limits.require_shape(name, file.metadata.num_rows, file.metadata.num_columns)
    return from_arrow(file.read(), name, reading)


def read_feather(content: bytes, name: str, reading: Reading) -> Table:
    file = pa.ipc.open_file(pa.BufferReader(content))
    batches, size = [], 0
    for index in range(file.num_record_batches):
        batches.append(file.get_batch(index))
        size += batches[-1].nbytes
        limits.require_bytes(name, size, " after decompression")
    return from_arrow(pa.Table.from_batches(batches, file.schema), name, reading)


def read_stata(content: bytes, name: str, reading: Reading) -> Table:
    with warnings.catch_warnings(), pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        warnings.simplefilter("ignore")  # They are about pandas' own conversions, not about the data.
        frame = reader.read(convert_categoricals=False)
        sets = reader.value_labels()
        # Which set of labels a column uses is not public in pandas. By custom it has the column's name.
        used = getattr(reader, "_lbllist", frame.columns)
    labels = {column: sets.get(label_set, {}) for column, label_set in zip(frame.columns, used, strict=True)}
    return _from_labelled(frame, name, reading, labels)


def read_statistical(function: str, content: bytes, name: str, reading: Reading) -> Table:
    """An SPSS or SAS file, by the pyreadstat function of this name."""
    try:
        import pyreadstat
    except ImportError as error:
        raise DataError(
            f"{name} is an SPSS or SAS file, which needs the stats-files extra. Install jaxenc[stats-files], "
            "or save the file as CSV."
        ) from error
    if function == "read_xport" and len(content) % 80:  # The format has no count of rows to check instead.
        raise DataError(
            f"{name} is truncated: a SAS transport file is whole records of 80 bytes. Copy it again."
        )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(content)
        read = getattr(pyreadstat, function)
        _, about = read(str(path), metadataonly=True, encoding=reading.encoding)
        limits.require_shape(name, about.number_rows or 0, about.number_columns)
        frame, about = read(str(path), encoding=reading.encoding)
    return _from_labelled(frame, name, reading, dict(about.variable_value_labels))


def read_workbook(content: bytes, name: str, reading: Reading) -> Table:
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(io.BytesIO(content)):
        _require_compact_sheets(content, name)
    sheet = _choose_sheet(CalamineWorkbook.from_filelike(io.BytesIO(content)), name, reading.sheet)
    rows = sheet.to_python(skip_empty_area=False)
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
    return Table(frame, reading, notes=notes + trimmed)


def _uniform(column: pd.Series) -> pd.Series:
    """A sheet's column under one type, if all its cells have that type."""
    kinds = set(map(type, column.dropna()))
    if kinds <= {int, float}:
        return column.astype(float)
    return pd.to_datetime(column) if all(issubclass(kind, date) for kind in kinds) else column


def _choose_sheet(workbook: Any, name: str, wanted: str | None) -> Any:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    about = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted is not None:
        for sheet in about:
            if words.name_key(sheet.name) == words.name_key(wanted):
                return workbook.get_sheet_by_name(sheet.name)
        raise DataError(
            f"{name} has no sheet {shown(wanted)}. {suggest(wanted, (sheet.name for sheet in about))}"
        )
    sheets = [
        workbook.get_sheet_by_name(sheet.name) for sheet in about if sheet.visible == SheetVisibleEnum.Visible
    ]
    filled = [sheet for sheet in sheets if sheet.height]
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


def _require_compact_sheets(content: bytes, name: str) -> None:
    """The reader sets memory aside for the whole rectangle, which one stray cell far out can make vast."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for member in archive.namelist():
            if member.startswith("xl/worksheets/") and member.endswith(".xml"):
                xml = archive.read(member)
                far = set(re.findall(rb' r="([A-Z]{2,3})[0-9]+"[^>/]*>', xml))
                if far:
                    columns = max(sum((c - 64) * 26**p for p, c in enumerate(reversed(ref))) for ref in far)
                    rows = max(map(int, re.findall(rb'row r="([0-9]+)"', xml)), default=0)
                    limits.require_shape(name, rows, columns)
