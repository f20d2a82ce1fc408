"""CSV that a spreadsheet can open safely: no cell of text is taken for a formula."""

import codecs
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.data.cells import Cells
from jaxenc.data.numbers import matches
from jaxenc.data.options import counted, shown

_FORMULA = r"^[\s\x00]*[=+\-@＝＋－＠]"
_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"


def csv_bytes(columns: Mapping[Any, Any] | pd.DataFrame) -> tuple[bytes, tuple[str, ...]]:
    """The CSV of some columns, and a note for each in which a would-be formula got an apostrophe."""
    safe, notes = {}, []
    for place, (name, values) in enumerate(columns.items()):
        safe[place], guarded = _as_text(pd.Series(values).reset_index(drop=True))
        if guarded:
            notes.append(
                f"Column {shown(name)} has {counted(guarded, 'value')} that a spreadsheet would run as a "
                "formula. Each was written with an apostrophe before it."
            )
    header, _ = _as_text(pd.Series(list(map(str, columns))))
    # CRLF is the standard's line ending, and makes the writer quote a cell that holds either character.
    text = pd.DataFrame(safe).to_csv(index=False, header=list(header), lineterminator="\r\n")
    # Without the mark, Excel reads accents in a local code page.
    return (b"" if text.isascii() else codecs.BOM_UTF8) + text.encode(), tuple(notes)


def _as_text(column: pd.Series) -> tuple[pd.Series, int]:
    if pd.api.types.is_numeric_dtype(column):
        return column, 0
    cells = Cells.of(column)
    risky = matches(cells.text, _FORMULA) & ~matches(cells.text, _NUMBER)
    text = ["'" * int(guard) + value for guard, value in zip(risky, cells.text.to_pylist(), strict=True)]
    return pd.Series(np.array([*text, ""], object)[cells.codes]), int(cells.counts()[risky].sum())
