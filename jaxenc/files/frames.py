"""Tables from pandas and Arrow, and from the files that hold Arrow's columns."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxenc.files import limits, words
from jaxenc.files.options import ReadOptions
from jaxenc.files.table import Table

_BATCH_ROWS = 16_384


def from_frame(
    frame: pd.DataFrame, name: str, reading: ReadOptions, labels: Mapping[Any, Any] | None = None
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


def from_arrow(
    columns: pa.Table, name: str, reading: ReadOptions, start: int = 0, total: int | None = None
) -> Table:
    """The table of Arrow's columns. Those of a piece begin at row ``start`` of the ``total``."""
    # Nullable integers, since a float would round a long ID.
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    frame = columns.replace_schema_metadata().to_pandas(date_as_object=False, types_mapper=exact.get)
    # pandas stores an evenly spaced index as a note of its range, and not as a column.
    with suppress(LookupError, TypeError, ValueError):
        index = columns.schema.pandas_metadata["index_columns"][0]
        values = range(index["start"], index["stop"], index["step"])
        if index["name"] is not None and len(values) == (total or len(frame)):
            frame.index = pd.RangeIndex.from_range(values[start : start + len(frame)], name=index["name"])
    return from_frame(frame, name, reading)


def _decoded_bytes(column: pa.Array) -> int:
    """What a column takes once every repeat of a text is written out."""
    if pa.types.is_dictionary(column.type) and _is_text(column.type.value_type):
        uses = np.bincount(column.indices.drop_null(), minlength=len(column.dictionary))
        return int(uses @ pc.binary_length(column.dictionary).fill_null(0).to_numpy()) + 4 * len(column)
    return column.nbytes


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def _within_limit(
    batches: Iterable[pa.RecordBatch], name: str, each: bool = False
) -> Iterator[pa.RecordBatch]:
    """The batches, while their decoded size is within the limit: together, or else ``each`` alone."""
    size = 0
    for batch in batches:
        size = size * (not each) + sum(map(_decoded_bytes, batch.columns))
        limits.require_bytes(name, size, " after decompression")
        yield batch


def parquet_batches(source: Any, name: str, rows: int, each: bool = False) -> Iterator[pa.Table]:
    """A Parquet file, so many rows at a time. Repeated text is measured before it is written out."""
    import pyarrow.parquet as pq

    about = pq.read_metadata(source)
    schema = about.schema.to_arrow_schema()
    groups = map(about.row_group, range(about.num_row_groups))
    chunks = [group.column(place) for group in groups for place in range(group.num_columns)]
    # Arrow cannot read text that is stored as differences into a dictionary.
    plain = {one.path_in_schema for one in chunks if "DELTA" in str(one.encodings)}
    coded = [field.name for field in schema if _is_text(field.type) and field.name not in plain]
    with pq.ParquetFile(source, read_dictionary=coded, buffer_size=2**20, pre_buffer=False) as file:
        for batch in _within_limit(file.iter_batches(rows), name, each):
            columns = [column.cast(field.type) for column, field in zip(batch.columns, schema, strict=True)]
            yield pa.Table.from_arrays(columns, schema=schema.with_metadata(about.metadata or {}))


def read_parquet(content: bytes, name: str, reading: ReadOptions) -> Table:
    import pyarrow.parquet as pq

    about = pq.read_metadata(source := pa.BufferReader(content))
    groups = map(about.row_group, range(about.num_row_groups))
    limits.require_bytes(name, sum(group.total_byte_size for group in groups), " after decompression")
    limits.require_shape(name, about.num_rows, about.num_columns)
    batches = list(parquet_batches(source, name, _BATCH_ROWS))
    return from_arrow(pa.concat_tables(batches) if batches else pa.table({}), name, reading)


def read_arrow(content: bytes, name: str, reading: ReadOptions) -> Table:
    """A Feather file, or an Arrow stream."""
    if content.startswith(b"ARROW1"):
        file = pa.ipc.open_file(content)
        batches = map(file.get_batch, range(file.num_record_batches))
    else:
        batches = file = pa.ipc.open_stream(content)
    return from_arrow(pa.Table.from_batches(list(_within_limit(batches, name)), file.schema), name, reading)
