"""CSV that a spreadsheet can open safely: no cell of text is taken for a formula."""

import codecs
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxenc.files.cells import Cells
from jaxenc.files.numbers import matches
from jaxenc.wording.sentences import say

_FORMULA = r"^[\s\x00]*[=+\-@＝＋－＠]"
_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"


def csv_lines(
    columns: Mapping[Any, Any] | pd.DataFrame, header: bool = True
) -> tuple[bytes, tuple[str, ...]]:
    """The lines of some columns, and a note for each in which a would-be formula got an apostrophe."""
    fields, notes = [], []
    for name, values in columns.items():
        text, guarded = _as_text(pd.Series(values))
        fields.append(pa.concat_arrays([_as_text(pd.Series([str(name)]))[0], text]) if header else text)
        notes += [say("formulas-guarded", name=name, count=guarded)] if guarded else []
    comma, empty, end = (pa.scalar(one, pa.large_string()) for one in (",", "", "\r\n"))
    lines = pc.binary_join_element_wise(pc.binary_join_element_wise(*fields, comma), end, empty)
    size = pc.sum(pc.binary_length(lines)).as_py() or 0
    return lines.buffers()[2].to_pybytes()[:size], tuple(notes)


def byte_order_mark(is_ascii: bool) -> bytes:
    """What a CSV starts with. Without the mark, Excel reads accents in a local code page."""
    return b"" if is_ascii else codecs.BOM_UTF8


def _as_text(column: pd.Series) -> tuple[pa.Array, int]:
    """Each cell as a field, quoted if need be, and how many got an apostrophe."""
    if pd.api.types.is_numeric_dtype(column):
        codes, values = pd.factorize(column)
        return pa.array([*map(str, values.tolist()), ""], pa.large_string()).take(
            codes % (len(values) + 1)
        ), 0
    cells = Cells.of(column)
    rows = pa.array(cells.codes, mask=cells.codes < 0)
    if cells.all_digits:
        return cells.text.take(rows).fill_null(""), 0
    risky, text = matches(cells.text, _FORMULA) & ~matches(cells.text, _NUMBER), cells.text
    if risky.any():
        text = pc.if_else(risky, pc.utf8_replace_slice(text, 0, 0, "'"), text)
    if (quoted := matches(text, '[",\r\n]')).any():
        inner = pc.replace_substring(text, '"', '""')
        text = pc.if_else(quoted, pc.replace_substring_regex(inner, "(?s)^(.*)$", r'"\1"'), text)
    return text.take(rows).fill_null(""), int(cells.counts()[risky].sum())
