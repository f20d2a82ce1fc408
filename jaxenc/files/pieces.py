"""Reading a large CSV or Parquet file a piece at a time, by the same readers as a small one."""

import gzip
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from jaxenc.errors import DataError
from jaxenc.files import frames
from jaxenc.files.decoding import is_wide
from jaxenc.files.delimited import Continuation, read_delimited
from jaxenc.files.options import ReadOptions
from jaxenc.files.read import explaining, is_text, open_table
from jaxenc.files.table import Table

PIECE_BYTES = 2**23
PIECE_CELLS = 2**20
"""A piece of text has about so many bytes, and a piece of a Parquet file so many cells."""
LONGEST_ROW = 4
"""In pieces. A row that seems longer has a quotation mark that was never closed."""


def open_pieces(source: Any, **options: Any) -> Table | Callable[[], Iterator[Table]]:
    """A function that reads a large file afresh, in pieces. Anything else is opened whole, as a Table."""
    path, reading = Path(os.path.expanduser(source)), ReadOptions().updated(options)
    if source == "-" or reading.sheet is not None or not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return open_table(source, **options)
    with explaining(path.name, "a table"):
        with path.open("rb") as file:
            head = file.read(4096)
        opener: Any = gzip.open if head.startswith(b"\x1f\x8b") else open
        if re.match(rb"PAR1[\x00-\x1f]", head):
            import pyarrow.parquet

            about = pyarrow.parquet.read_metadata(path)
            if about.num_rows * about.num_columns > PIECE_CELLS:
                return partial(_numbered, partial(_parquet, path, reading))
        with opener(path, "rb") as file:
            head = file.read(PIECE_BYTES + 1)
    if (
        len(head) > PIECE_BYTES
        and is_text(head, path.name)
        and b"\n" in head
        and not is_wide(head, reading.encoding)
    ):
        return partial(_numbered, partial(_text, partial(opener, path, "rb"), path.name, reading))
    return open_table(source, **options)


def _numbered(read: Callable[[], Iterator[Table]]) -> Iterator[Table]:
    """The pieces that have rows, with each row's place in the whole, and one way of writing numbers."""
    start, settled = 0, dict[tuple[str, str], str]()
    for table in read():
        table.positions, table.conventions.settled = table.positions + start, settled
        start += len(table)
        yield from [table] * bool(len(table))


def _parquet(path: Path, reading: ReadOptions) -> Iterator[Table]:
    import pyarrow.parquet

    with explaining(path.name, "Parquet"):
        about, start = pyarrow.parquet.read_metadata(path), 0
        for batch in frames.parquet_batches(
            path, path.name, max(PIECE_CELLS // about.num_columns, 1), each=True
        ):
            yield frames.from_arrow(batch, path.name, reading, start, about.num_rows)
            start += len(batch)


def _last_row_end(block: bytes, before: int) -> int:
    """Just after the last line break ahead of ``before`` that is outside quotation marks, or 0."""
    end = block.rfind(b"\n", 0, max(before, 0)) + 1
    if not block.count(b'"', 0, end) % 2:
        return end
    # Only a mark at the start of a field opens a quotation, so that 5'10" does not.
    spans = re.finditer(rb'(?:^|(?<=[\n,;\t|])) *"(?:[^"]++|"")*+("?)', block[:end])
    open_at = next((span.start() for span in spans if not span[1]), None)
    return end if open_at is None else _last_row_end(block, open_at)


def _blocks(file: IO[bytes], name: str) -> Iterator[tuple[bytes, bool]]:
    """Whole rows, and whether they are the last. The last block is never short, so it holds any footer."""
    block = b""
    while more := file.read(PIECE_BYTES):
        block += more
        if len(more) == PIECE_BYTES and (end := _last_row_end(block, len(block) - PIECE_BYTES // 8)):
            yield block[:end], False
            block = block[end:]
        elif len(block) > LONGEST_ROW * PIECE_BYTES:
            raise DataError(
                f"{name} has a quotation mark that is not closed within {len(block):,} bytes. Close it, and "
                'write a quotation mark inside a field as "".'
            )
    yield block, True


def _text(opened: Callable[[], IO[bytes]], name: str, reading: ReadOptions) -> Iterator[Table]:
    state = Continuation()
    with explaining(name, "text"), opened() as file:
        for block, state.last in _blocks(file, name):
            yield read_delimited(
                block, name, replace(reading, encoding=reading.encoding or state.encoding), state
            )
