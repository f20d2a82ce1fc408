"""The sizes past which input is refused. Each is well above what a study needs."""

from jaxenc.errors import DataError

FILE_BYTES = 2 * 2**30
"""Of a data file, both as stored and after decompression."""

CELLS = 5 * 10**8
"""Rows times columns of a Parquet file or a sheet, which can be far larger in memory than on disk."""

COLUMNS = 40_000
LEVELS = 5_000
"""Of one categorical column."""

GROUPS = 100
ARMS = 30
ENCODED_CELLS = 10**9
"""Rows times columns of an encoded matrix, which is 4 GB of float32."""

POLICY_BYTES = 2**30
CONFIG_BYTES = 2**20


def require_shape(name: str, rows: int, columns: int) -> None:
    """Refuse a table that is too large, before it is read. ``rows`` is 0 where only the width is known."""
    if columns > COLUMNS:
        raise DataError(
            f"{name} has {columns:,} columns, and the limit is {COLUMNS:,}. Save only those you need."
        )
    if rows * columns > CELLS:
        raise DataError(
            f"{name} spans {rows:,} rows by {columns:,} columns, and the limit is {CELLS:,} cells. Save only "
            "the rows and columns that you need."
        )


def require_bytes(name: str, size: int, state: str = "") -> None:
    if size > FILE_BYTES:
        raise DataError(
            f"{name} is too large: it is over the limit of {FILE_BYTES:,} bytes{state}. Save only the "
            "columns that you need, or use Parquet, which is smaller."
        )
