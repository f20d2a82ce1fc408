"""The files of Stata, SPSS and SAS, with their labels."""

import io
import re
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.errors import DataError
from jaxenc.files import dates, limits, words
from jaxenc.files.decoding import looks_western
from jaxenc.files.frames import from_frame
from jaxenc.files.options import ReadOptions
from jaxenc.files.table import Table
from jaxenc.wording.phrases import option
from jaxenc.wording.sentences import say

_DAY = 86_400
_EPOCHS = {"SPSS": -141_428, "SAS": -3_653}
"""14 October 1582 and 1 January 1960, in days since 1970."""
_CALENDAR = -719_162, 2_932_896
"""The years 1 to 9999."""


def _from_labelled(
    frame: pd.DataFrame, name: str, reading: ReadOptions, labels: dict[str, dict[Any, str]]
) -> Table:
    """A column such as 1 Yes, 2 No becomes its words, so that it is binary as it would be in a CSV."""
    for column, known in list(labels.items()):
        codes = set(frame[column].dropna().unique()) if known else set()
        answers = {words.key(known.get(code, "")) for code in codes}
        if not codes <= {0, 1} and words.is_yes_no(answers):
            frame[column] = frame[column].map(labels.pop(column))
    return from_frame(frame, name, reading, labels)


def read_stata(content: bytes, name: str, reading: ReadOptions) -> Table:
    with warnings.catch_warnings(), pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        warnings.simplefilter("ignore")  # They are about pandas' own conversions, not about the data.
        frame = reader.read(convert_categoricals=False)
        sets, described = reader.value_labels(), reader.variable_labels()
        # Which set of labels a column uses is not public in pandas. By custom it has the column's name.
        used = getattr(reader, "_lbllist", frame.columns)
    labels = {column: sets.get(label_set, {}) for column, label_set in zip(frame.columns, used, strict=True)}
    notes: list[str] = []
    if not re.match(rb"<stata_dta><header><release>(11[89]|1[2-9])", content):
        # Up to Stata 13 a file does not name its encoding, and pandas reads it as Latin-1.
        textual = [column for column in frame if pd.api.types.infer_dtype(frame[column]) == "string"]
        every = [
            *frame.columns,
            *described.values(),
            *(text for own in labels.values() for text in own.values()),
        ]
        every += [text for column in textual for text in frame[column].dropna().unique()]
        mended, notes = _redecoded([text for text in every if not text.isascii()], name, reading.encoding)

        def mend(text: str) -> str:
            return mended.get(text, text)

        for column in textual if mended else ():
            frame[column] = frame[column].map(mend)
        frame = frame.rename(columns=mend)
        described = {mend(column): mend(text) for column, text in described.items()}
        labels = {
            mend(column): {code: mend(text) for code, text in own.items()} for column, own in labels.items()
        }
    table = _from_labelled(frame, name, reading, labels).labelled(described)
    table.notes.extend(notes)
    return table


def _redecoded(texts: list[str], name: str, encoding: str | None) -> tuple[dict[str, str], list[str]]:
    """Each text that was read as Latin-1, in the ``encoding``. Without one, a note if they look garbled."""
    if encoding is None:
        garbled = [
            text for text in texts if re.search("[ÃÂÅÄÐÑ][\x80-\xbf]", text) or not looks_western(text)
        ]
        return {}, [say("stata-encoding-unknown", name=name, example=garbled[0])] if garbled else []
    try:
        return {text: text.encode("latin-1").decode(encoding) for text in texts}, []
    except UnicodeDecodeError as error:
        raise DataError(
            f"{name} is not valid {encoding}: it has the text {error.object[:40]!r}. Name the code page of "
            f"the computer that saved it, for example with {option('encoding', 'cp1252')}."
        ) from error


def read_statistical(function: str, content: bytes, name: str, reading: ReadOptions) -> Table:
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
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, "table")
        path.write_bytes(content)
        read = partial(getattr(pyreadstat, function), str(path), encoding=reading.encoding)
        _, about = read(metadataonly=True)
        limits.require_shape(name, about.number_rows or 0, about.number_columns)
        try:
            frame, about = read()
        except (OverflowError, ValueError):
            frame, about = read(disable_datetime_conversion=True)
            _convert_dates(
                read, frame, list(frame.columns), about, "SPSS" if function == "read_sav" else "SAS"
            )
    table = _from_labelled(frame, name, reading, dict(about.variable_value_labels))
    return table.labelled(about.column_names_to_labels)


def _convert_dates(
    read: Callable[..., Any], frame: pd.DataFrame, columns: list[str], about: Any, maker: str
) -> None:
    """Give a ``frame`` that was read without them the dates of some columns, halving to find any at fault.

    A date that no calendar has stays the number that the file holds, to be refused if its column is used.
    """
    try:
        frame[columns] = read(usecols=columns)[0][columns]
    except (OverflowError, ValueError):
        if len(columns) > 1:
            for half in (columns[: len(columns) // 2], columns[len(columns) // 2 :]):
                _convert_dates(read, frame, half, about, maker)
            return
        raw, style = frame[columns[0]], about.original_variable_types[columns[0]] or ""
        if re.match("D?TIME|HHMM|TOD", style):
            frame[columns[0]] = raw / _DAY
            return
        days = _EPOCHS[maker] + raw / (_DAY if maker == "SPSS" or re.search("TIME|AMPM|DT", style) else 1)
        real = days.between(*_CALENDAR)
        text = np.datetime_as_string(dates.stamps(days.where(real, 0).to_numpy()))
        frame[columns[0]] = raw.map(words.number_text, na_action="ignore").astype(object).mask(real, text)
