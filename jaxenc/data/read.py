"""Getting a table from a file, from standard input or from another library."""

import warnings
from typing import Any

import pandas as pd

from jaxenc.data import limits, words
from jaxenc.data.options import Reading
from jaxenc.data.table import Table
from jaxenc.errors import DataError, JaxencWarning


def open_table(source: Any, **options: Any) -> Table:
    """``source`` as a Table, with no column typed yet."""
    if isinstance(source, Table):
        return source.knowing(options, {})
    if isinstance(source, pd.DataFrame):
        frame = source
    elif hasattr(source, "to_pandas"):
        frame = source.to_pandas()
    elif str(source).endswith(".dta"):
        frame = pd.read_stata(source)
    else:
        frame = pd.read_csv(source, dtype=str, keep_default_na=False)
    remembered = frame.attrs.get("jaxenc", {})
    if frame.shape[1] > limits.COLUMNS:
        raise DataError("Too many columns.")
    frame = frame.set_axis([words.clean(name) for name in frame.columns], axis=1).reset_index(drop=True)
    frame.attrs = {}
    reading = Reading(**remembered.get("reading", {})).updated(options)
    return Table(frame, reading, value_labels=remembered.get("value_labels"))


def read_table(source: Any, **options: Any) -> pd.DataFrame:
    """Read a table."""
    table = open_table(source, **options)
    frame = table.to_frame()
    for note in table.notes:
        warnings.warn(note, JaxencWarning, stacklevel=2)
    return frame
