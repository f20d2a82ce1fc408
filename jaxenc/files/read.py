"""Getting a table from a file, from standard input or from another library.

A file's format is told by its first bytes, so its name does not matter.
"""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from jaxenc.errors import DataError, JaxencError, emit, suggest
from jaxenc.files import formats, frames, limits
from jaxenc.files.options import ReadOptions
from jaxenc.files.table import Table
from jaxenc.wording.phrases import listed

_CHUNK_BYTES = 2**24
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


def read_table(source: Any, **options: Any) -> pd.DataFrame:
    """Read a table as ``Study`` would.

    ``source`` is a path, ``"-"`` for standard input, an open file, or a pandas, Polars or Arrow table.
    Columns that are certainly numbers or dates are typed. Labels, IDs with leading zeros, and columns that
    are ambiguous or hold stray text stay as text, to be settled or refused when they are used.

    Args:
        encoding: Of a text file. Needed only for a code page that the text does not give away.
        delimiter: The character between fields.
        header_row: The line that holds the column names, counting from 1.
        sheet: The sheet of a workbook that has several tables.
        duplicates: Which of two columns with the same name to use, "first" or "last".
        decimal: The decimal mark, "." or ",".
        dates: "day-first", "month-first" or a ``strptime`` format.
        missing: Further values that mean missing, as a list, or as a list for each column.
        not_missing: Usual spellings of missing that are real labels here.
    """
    table = open_table(source, **options)
    frame = table.to_frame()
    emit([*table.notes, *table.faults.values()])
    return frame


def open_table(source: Any, **options: Any) -> Table:
    """``source`` as a Table, with no column typed yet."""
    if isinstance(source, Table):
        return source.knowing(options, {}) if options else source
    if isinstance(source, pd.DataFrame):
        remembered = source.attrs.get("jaxenc", {})
        reading = ReadOptions().updated(remembered.get("reading", {})).updated(options)
        table = frames.from_frame(source, "The table", reading, remembered.get("value_labels"))
        return table.labelled(remembered.get("labels", {}))
    reading = ReadOptions().updated(options)
    if isinstance(source, str | os.PathLike) or hasattr(source, "read"):
        return _open_file(source, reading)
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):  # A lazy Polars frame.
        source = source.collect()
    with explaining("The data", "a table"):
        if isinstance(source, Mapping):
            return frames.from_frame(pd.DataFrame(source), "The table", reading)
        if hasattr(source, "__arrow_c_stream__") and not isinstance(source, pd.Series):
            columns = source.to_arrow() if hasattr(source, "to_arrow") else pa.table(source)
            return frames.from_arrow(columns, "The table", reading)
    raise DataError(
        "The data must be a pandas, Polars or Arrow table with named columns, or the path of a file, but it "
        f"is of type {type(source).__name__}."
    )


def _open_file(source: Any, reading: ReadOptions) -> Table:
    name, content = _contents(source)
    for mark, opener in _COMPRESSIONS.items():
        if re.match(mark, content):
            with explaining(name, "a compressed file"):
                content = _decompressed(partial(opener, mode="rb"), content, name)
    if content.startswith(b"PK\x03\x04"):
        with explaining(name, "a workbook or a zip archive"):
            content = _unzipped(content, name)
    kind, read = formats.reader_of(content, name)
    if reading.sheet is not None and kind != "a workbook":
        raise DataError(f"A sheet was named, but {name} is {kind} and not a workbook. Leave out --sheet.")
    if kind == "text":
        return read(content, name, reading)
    with explaining(name, kind):
        table = read(content, name, reading)
    if not len(table):
        raise DataError(f"{name} has no rows of data. Check that it was saved whole.")
    return table


def is_text(head: bytes, name: str) -> bool:
    """Whether a file that starts so is in none of the binary formats, and is not compressed."""
    return (
        not any(re.match(mark, head) for mark in _COMPRESSIONS) and formats.reader_of(head, name)[0] == "text"
    )


def _contents(source: Any) -> tuple[str, bytes]:
    """What to call the source in a message, and its bytes."""
    if hasattr(source, "read"):
        return "the file", _read_all(source, "the file")
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise DataError(
                "The data is -, but nothing is piped to standard input. Pipe a table, or give a path."
            )
        return "standard input", _read_all(getattr(sys.stdin, "buffer", sys.stdin), "standard input")
    path = Path(os.path.expanduser(source))
    try:
        limits.require_bytes(path.name, path.stat().st_size)
        with path.open("rb") as file:
            return path.name, _read_all(file, path.name)
    except OSError as error:
        raise DataError(f"Cannot read {source}: {error.strerror}. {_path_remedy(path)}") from error


def _path_remedy(path: Path) -> str:
    with suppress(OSError):
        if not path.exists() and (nearest := suggest(path.name, os.listdir(path.parent))).endswith("?"):
            return nearest
    return "Give the path of a table's file."


def _read_all(file: IO[Any], name: str) -> bytes:
    content = io.BytesIO()
    while chunk := file.read(_CHUNK_BYTES):
        content.write(chunk.encode() if isinstance(chunk, str) else chunk)
        limits.require_bytes(name, content.tell())
    return content.getvalue()


def _decompressed(opener: Callable[[IO[bytes]], IO[bytes]], content: bytes, name: str) -> bytes:
    # Measured first and kept second, so that a small file that unpacks to a vast one takes no memory.
    with opener(io.BytesIO(content)) as file:
        while file.read(_CHUNK_BYTES):
            limits.require_bytes(name, file.tell(), " after decompression")
    with opener(io.BytesIO(content)) as file:
        return file.read()


def _unzipped(content: bytes, name: str) -> bytes:
    """The one file of a zip archive. A workbook, which is also an archive, is returned as it is."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.require_bytes(name, size, " after decompression")
        members = [member for member in archive.namelist() if not re.search(r"/$|(^|/)(__MACOSX|\.)", member)]
        if {"[Content_Types].xml", "mimetype"} & set(members):
            return content
        if len(members) != 1:
            raise DataError(
                f"{name} is a zip archive of {listed(members) or 'nothing'}. Unpack it, and give one file."
            )
        with archive.open(members[0]) as file:
            unpacked = _read_all(file, name)
    if unpacked.startswith(b"PK\x03\x04"):
        raise DataError(f"{name} is a zip archive that holds a workbook or another archive. Unpack it first.")
    return unpacked


@contextmanager
def explaining(name: str, kind: str) -> Iterator[None]:
    """Report any library's failure on a damaged file as a DataError, even a panic in Rust."""
    try:
        yield
    except (JaxencError, GeneratorExit, KeyboardInterrupt, MemoryError, SystemExit):
        raise
    except BaseException as error:
        raise DataError(
            f"{name} cannot be read as {kind} ({str(error)[:200] or type(error).__name__}). It may be "
            "truncated, damaged or locked by a password: save or copy it again."
        ) from error
