"""CSV, TSV and their relatives, read as text so that nothing is retyped before it is used."""

import csv
import io
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxenc.errors import DataError
from jaxenc.files import dates, layout, limits
from jaxenc.files.decoding import not_a_table, require_not_binary, to_utf8
from jaxenc.files.options import ReadOptions
from jaxenc.files.table import Table
from jaxenc.wording.phrases import counted, option, shown
from jaxenc.wording.sentences import say

# In order of preference: a comma is the likeliest to occur inside values as well.
_DELIMITERS = "\t;|,"
_SAMPLE_BYTES = 2**21
_BATCH_ROWS = 50_000


@dataclass
class Continuation:
    """What the earlier pieces of a file have settled, and whether this piece is its last."""

    last: bool = True
    encoding: str | None = None
    delimiter: str = ","
    header: list[str] | None = None
    line: int = 1  # the first of this piece
    row_names: bool = False  # whether each row starts with a field that the header lacks, as R writes them
    row_numbers: bool = False  # whether those only count the rows


def read_delimited(
    content: bytes, name: str, reading: ReadOptions, state: Continuation | None = None
) -> Table:
    """The table of a whole file, or with a ``state`` that of its next piece."""
    state = state or Continuation()
    content, state.encoding, notes = to_utf8(content, name, reading.encoding)
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    body = content.rstrip(b"\x1a\0")
    if first := state.header is None:
        body = _after_header(body, name, reading, state, notes)
    header, delimiter = state.header or [], state.delimiter
    if state.row_names or delimiter == " ":  # R puts a backslash before a quotation mark.
        body = body.replace(b'\\"', b'""')
    columns = _read_quickly(body, delimiter, len(header))
    if columns is None:
        columns = _read_carefully(body, delimiter, len(header), state.line, name, notes, state.last)
    state.line += 0 if state.last else body.count(b"\n")
    frame = columns.to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow"))
    skipped = int(state.row_numbers)
    frame, trimmed = layout.trim(frame.iloc[:, skipped:], header[skipped:], name, first, state.last)
    # The decimal mark of a file with semicolons is in doubt, so the table has to know.
    reading = replace(reading, delimiter=delimiter) if delimiter == ";" else reading
    return Table(frame, reading, notes=notes + trimmed)


def _after_header(
    content: bytes, name: str, reading: ReadOptions, state: Continuation, notes: list[str]
) -> bytes:
    """Find the delimiter and the header, note them in the ``state``, and return what follows."""
    _require_text_table(content, name)
    delimiter = reading.delimiter
    # Excel's own hint, which stays as an empty line.
    if hint := re.match(rb'"?sep=([\t -~])"?[,;\t]*\n', content):
        delimiter, content = delimiter or hint[1].decode(), content[hint.end() - 1 :]
    first_line = reading.header_row or 1
    start = _offset(content, 0, first_line - 1)
    sample = content[start : start + _SAMPLE_BYTES].decode(errors="ignore")
    delimiter = delimiter or _find_delimiter(sample)
    rows, ends = _sample_rows(sample.replace('\\"', '""') if delimiter == " " else sample, delimiter)
    if not any(cell.strip() for row in rows[: 1 if reading.header_row else None] for cell in row):
        raise DataError(f"{name} has no header on line {first_line}. Check the file, or set --header-row.")
    place = 0 if reading.header_row else layout.find_header(rows)
    header = rows[place]
    limits.require_shape(name, 0, len(header))
    notes += layout.skipped_titles(rows[:place], ends[place], name)
    body = content[_offset(content, start, ends[place]) :]
    if not body.strip():
        raise DataError(f"{name} has a header and no rows of data. Check that it was saved whole.")
    below = [row for row in rows[place + 1 :] if row]
    if below and all(len(row) == len(header) + 1 for row in below) and any(row[-1].strip() for row in below):
        names = [row[0] for row in below]
        numbered = names == [str(number + 1) for number in range(len(names))]
        # Decimal commas also make every row one field too long, so a file with commas must quote the names.
        if len(set(names)) == len(names) and (body.startswith(b'"') or (numbered and delimiter in " \t")):
            header, state.row_names, state.row_numbers = ["", *header], True, numbered
    state.delimiter, state.header, state.line = delimiter, header, first_line + ends[place]
    return body


def _require_text_table(content: bytes, name: str) -> None:
    head = content[:4096].lstrip()
    if not content.strip():
        raise DataError(f"{name} is empty. Check that it was saved whole.")
    require_not_binary(content, name)
    if re.match(rb'(\[\s*)?\{\s*"|<(!doctype|html|\?xml|table)', head, re.IGNORECASE):
        raise not_a_table(name, "JSON, HTML or XML")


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
    if re.match(r'"[^"\n]*"( +"[^"\n]*")+ *\n', sample):
        return " "
    found = {delimiter: _evidence(sample, delimiter) for delimiter in _DELIMITERS if delimiter in sample}
    best = max(found, key=found.__getitem__, default="\t")
    headed, share = found.get(best, (False, 0.0))
    # Decimal commas split a lone column evenly, but leave no row of words to be the header.
    if headed or (share > 0.5 and best != ","):
        return best
    return " " if _is_spaced(sample) else "\t"


def _is_spaced(sample: str) -> bool:
    """Whether spaces split the text into three columns or more, and are not those of one column's values."""
    header, *rows = [row for line in sample.split("\n")[: layout.SAMPLE_ROWS] if (row := line.split())] or [
        []
    ]
    even = {len(row) - len(header) for row in rows} in ({0}, {1})
    if not (even and len(header) > 2 and layout.is_worded(header)) or any(map(layout.is_worded, rows)):
        return False
    return not dates.looks_like_date(pa.array([" ".join(row) for row in rows])).any()


def _evidence(sample: str, delimiter: str) -> tuple[bool, float]:
    """Whether this delimiter gives a header, and the share of lines that then have the header's width."""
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
    breaks = (pc.any(pc.match_substring(column, "\n")).as_py() for column in columns.columns)
    return None if b'"' in body and any(breaks) else columns


def _read_carefully(
    body: bytes, delimiter: str, width: int, first_line: int, name: str, notes: list[str], last: bool
) -> pa.Table:
    """The columns by Python's reader, which can say what is wrong with a line."""
    if b'" ' in body and delimiter != " ":  # The strict reader would refuse spaces after a closing quote.
        field_start = rb"(?<![^\n" + re.escape(delimiter.encode()) + rb"])"
        body = re.sub(field_start + rb' *+("(?:[^"]++|"")*+") *', rb"\1", body)
    text = io.TextIOWrapper(io.BytesIO(body), "utf-8")
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
    batches: list[pa.RecordBatch] = []
    rows: list[list[str]] = []
    comments: list[tuple[int, str]] = []
    footnote: tuple[int, list[str]] | None = None
    line = first_line
    try:
        for row in reader:
            if len(row) == width or (len(row) > width and not "".join(row[width:]).strip()):
                if footnote:
                    raise _ragged(name, *footnote, width, delimiter)
                rows.append(row[:width])
            elif "".join(row).strip():
                comment = row[0].lstrip().startswith("#")
                if not comment and (len(row) > 1 or not re.search(r"[^\W\d]\W* \S", row[0])):
                    raise _ragged(name, *(footnote or (line, row)), width, delimiter)
                # A lone sentence is a footnote only if no row of data comes after it.
                footnote = footnote or (None if comment else (line, row))
                comments.append((line, delimiter.join(row)))
            if len(rows) == _BATCH_ROWS:
                batches.append(_batch(rows, width))
                rows = []
            line = first_line + reader.line_num
    except csv.Error as error:
        raise DataError(
            f"Line {line:,} of {name} has a quotation mark that is not closed where its field ends "
            f'({error}). Close it, and write a quotation mark inside a field as "".'
        ) from error
    if footnote and not last:
        raise _ragged(name, *footnote, width, delimiter)
    if comments:
        (line, first), *others = comments
        notes.append(say("comments-left-out", line=line, name=name, text=first, others=len(others)))
    return pa.Table.from_batches([*batches, _batch(rows, width)])


def _batch(rows: list[list[str]], width: int) -> pa.RecordBatch:
    columns = [pa.array([row[place] for row in rows], pa.large_string()) for place in range(width)]
    return pa.record_batch(columns, names=list(map(str, range(width))))


def _ragged(name: str, line: int, row: list[str], width: int, delimiter: str) -> DataError:
    cause = "Complete or remove the line"
    if len(row) > width:
        cause = "Put quotes around any value that holds the delimiter"
    return DataError(
        f"Line {line:,} of {name} has {counted(len(row), 'field')} where the header has {width:,}: "
        f"{shown(delimiter.join(row))}. {cause}. If the fields are not separated by {delimiter!r}, or the "
        f"header is on another line, say so, as in {option('delimiter', ';')} or --header-row."
    )
