"""CSV, TSV and their relatives, read as text so that nothing is retyped before it is used."""

import csv
import io
import re
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxenc.data import layout, limits
from jaxenc.data.decoding import to_utf8
from jaxenc.data.options import Reading, counted, option, shown
from jaxenc.data.table import Table
from jaxenc.errors import DataError

# In order of preference: a comma is the likeliest to occur inside values as well.
_DELIMITERS = "\t;|,"
_SAMPLE_BYTES = 2**21
_BATCH_ROWS = 50_000


def read_delimited(content: bytes, name: str, reading: Reading) -> Table:
    content, notes = to_utf8(content, name, reading.encoding)
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    content = content.rstrip(b"\x1a\0")
    _require_text_table(content, name)
    delimiter = reading.delimiter
    if hint := re.match(
        rb'"?sep=([\t -~])"?[,;\t]*\n', content
    ):  # Excel's own hint, which stays as an empty line.
        delimiter, content = delimiter or hint[1].decode(), content[hint.end() - 1 :]
    first_line = reading.header_row or 1
    start = _offset(content, 0, first_line - 1)
    sample = content[start : start + _SAMPLE_BYTES].decode(errors="ignore")
    delimiter = delimiter or _find_delimiter(sample)
    rows, ends = _sample_rows(sample, delimiter)
    if not any(cell.strip() for row in rows[: 1 if reading.header_row else None] for cell in row):
        raise DataError(f"{name} has no header on line {first_line}. Check the file, or set --header-row.")
    place = 0 if reading.header_row else layout.find_header(rows)
    header = rows[place]
    limits.require_shape(name, 0, len(header))
    notes += layout.skipped_titles(rows[:place], ends[place], name)
    body = content[_offset(content, start, ends[place]) :]
    if not body.strip():
        raise DataError(f"{name} has a header and no rows of data. Check that it was saved whole.")
    columns = _read_quickly(body, delimiter, len(header))
    if columns is None:
        columns = _read_carefully(body, delimiter, len(header), first_line + ends[place], name, notes)
    frame = columns.to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow"))
    frame, trimmed = layout.trim(frame, header, name)
    # The decimal mark of a file with semicolons is in doubt, so the table has to know.
    reading = replace(reading, delimiter=delimiter) if delimiter == ";" else reading
    return Table(frame, reading, notes=notes + trimmed)


def _require_text_table(content: bytes, name: str) -> None:
    head = content[:4096].lstrip()
    if not content.strip():
        raise DataError(f"{name} is empty. Check that it was saved whole.")
    if len(re.findall(rb"[\x00-\x08\x0e-\x1a]", head)) > 2 + len(head) / 100:
        what = "a binary file of an unknown kind"
    elif re.match(rb'(\[\s*)?\{\s*"|<(!doctype|html|\?xml|table)', head, re.IGNORECASE):
        what = "JSON, HTML or XML"
    else:
        return
    raise DataError(f"{name} is {what}, not a table. Save it as CSV, Parquet, Excel, Stata, SPSS or SAS.")


def _offset(content: bytes, start: int, lines: int) -> int:
    """Where the line that is ``lines`` after the one at ``start`` begins."""
    for _ in range(min(lines, len(content))):
        start = content.find(b"\n", start) + 1 or len(content)
    return start


def _sample_rows(sample: str, delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the number of lines up to the end of each."""
    reader = csv.reader(io.StringIO(sample), delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], []
    with suppress(csv.Error):  # The full reading reports it, with its line.
        for row in islice(reader, layout.SAMPLE_ROWS):
            rows.append(row)
            ends.append(reader.line_num)
    return rows, ends


def _find_delimiter(sample: str) -> str:
    """The delimiter under which there is a header, and most lines have as many fields as it has."""
    found = {delimiter: _evidence(sample, delimiter) for delimiter in _DELIMITERS if delimiter in sample}
    best = max(found, key=found.__getitem__, default="\t")
    headed, share = found.get(best, (False, 0.0))
    # Decimal commas split a lone column evenly, but leave no row of words to be the header.
    return best if headed or (share > 0.5 and best != ",") else "\t"


def _evidence(sample: str, delimiter: str) -> tuple[bool, float]:
    rows = [row for row in _sample_rows(sample, delimiter)[0] if "".join(row).strip()]
    place = layout.find_header(rows)
    if not rows or len(rows[place]) < 2:
        return False, 0.0
    width = len(rows[place])
    # A field with one quotation mark in it has been cut out of a quoted field.
    whole = [row for row in rows[place:] if not any(cell.count('"') % 2 for cell in row[:1])]
    even = sum(len(row) >= width and not "".join(row[width:]).strip() for row in whole)
    return place == 0 or layout.is_worded(rows[place]), even / len(rows)


def _read_quickly(body: bytes, delimiter: str, width: int) -> pa.Table | None:
    """The columns by Arrow's reader, or None if the text has anything that it might misread."""
    if f'{delimiter} "'.encode() in body or b'\n "' in body:
        return None
    names = list(map(str, range(width)))
    try:
        columns = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**24),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    # A line break inside a cell may be a quote that was never closed, and has swallowed rows.
    broken = b'"' in body and any(
        pc.any(pc.match_substring(column, "\n")).as_py() for column in columns.columns
    )
    return None if broken else columns


def _read_carefully(
    body: bytes, delimiter: str, width: int, first_line: int, name: str, notes: list[str]
) -> pa.Table:
    """The columns by Python's reader, which can say what is wrong with a line."""
    if b'" ' in body and delimiter != " ":  # The strict reader would refuse spaces after a closing quote.
        field_start = rb"(?<![^\n" + re.escape(delimiter.encode()) + rb"])"
        body = re.sub(field_start + rb' *+("(?:[^"]++|"")*+") *', rb"\1", body)
    text = io.TextIOWrapper(io.BytesIO(body), "utf-8")
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
    batches: list[pa.RecordBatch] = []
    rows: list[list[str]] = []
    asides: list[tuple[int, str]] = []
    unfinished: tuple[int, list[str]] | None = None
    line = first_line
    try:
        for row in reader:
            if len(row) == width or (len(row) > width and not "".join(row[width:]).strip()):
                if unfinished:
                    raise _ragged(name, *unfinished, width, delimiter)
                rows.append(row[:width])
            elif "".join(row).strip():
                comment = row[0].lstrip().startswith("#")
                if not comment and (len(row) > 1 or not re.search(r"[^\W\d]\W* \S", row[0])):
                    raise _ragged(name, *(unfinished or (line, row)), width, delimiter)
                # A lone sentence is a footnote only if no row of data comes after it.
                unfinished = unfinished or (None if comment else (line, row))
                asides.append((line, delimiter.join(row)))
            if len(rows) == _BATCH_ROWS:
                batches.append(_batch(rows, width))
                rows = []
            line = first_line + reader.line_num
    except csv.Error as error:
        raise DataError(
            f"Line {line:,} of {name} has a quotation mark that is not closed where its field ends "
            f"({error}). "
            'Close it, and write a quotation mark inside a field as "".'
        ) from error
    if asides:
        more = f" and {len(asides) - 1:,} more" if len(asides) > 1 else ""
        notes.append(
            f"Line {asides[0][0]:,} of {name} ({shown(asides[0][1])}){more} was left out as a comment."
        )
    return pa.Table.from_batches([*batches, _batch(rows, width)])


def _batch(rows: list[list[str]], width: int) -> pa.RecordBatch:
    columns = [pa.array([row[place] for row in rows], pa.large_string()) for place in range(width)]
    return pa.record_batch(columns, names=list(map(str, range(width))))


def _ragged(name: str, line: int, row: list[str], width: int, delimiter: str) -> DataError:
    cause = (
        "Put quotes around any value that holds the delimiter"
        if len(row) > width
        else "Complete or remove the line"
    )
    return DataError(
        f"Line {line:,} of {name} has {counted(len(row), 'field')} where the header has {width:,}: "
        f"{shown(delimiter.join(row))}. {cause}. If the fields are not separated by {delimiter!r}, or the "
        f"header is on another line, say so, as in {option('delimiter', ';')} or --header-row."
    )
