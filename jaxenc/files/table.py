"""A table whose columns are found by name and typed only when they are used.

A column that nobody asks for can therefore be as untidy as it likes.
"""

import copy
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import time, timedelta
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from jaxenc.errors import DataError, suggest
from jaxenc.files import dates, words
from jaxenc.files.cells import Cells, Labels, as_arrow, seldom_repeats
from jaxenc.files.conventions import Conventions
from jaxenc.files.numbers import matches, plain_numbers, read_numbers
from jaxenc.files.options import ReadOptions
from jaxenc.wording.phrases import counted, listed, option, shown

Kind = Literal["numeric", "binary", "category", "date"]
ValueLabels = Mapping[str, str]
"""From a code, written as ``words.number_text`` writes it, to its label."""
_CODE = r"^0[0-9]+$"


def _plain_measures(column: pd.Series) -> np.ndarray | None:
    if not seldom_repeats(column) or (values := plain_numbers(text := as_arrow(column))) is None:
        return None
    # Only a whole number can be a code such as 007.
    return None if matches(text.filter(values == np.rint(values)), _CODE).any() else values


class Table:
    """A DataFrame, with what its file said about it and the options for reading it."""

    def __init__(
        self,
        frame: pd.DataFrame,
        reading: ReadOptions,
        *,
        value_labels: Mapping[str, ValueLabels] | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        self.frame = frame
        self.reading = reading
        self.value_labels = dict(value_labels or {})
        self.column_labels: dict[str, str] = {}
        self.notes = list(notes)
        self.faults: dict[str, str] = {}
        """By ``words.name_key``, why a column cannot be used."""
        self.positions = np.arange(len(frame))
        self.conventions = Conventions(frame, reading, self.notes)
        self._latest: dict[tuple[str, int], tuple[pd.DataFrame, int, Any]] = {}

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self.names):
            places.setdefault(words.name_key(name), []).append(place)
        return places

    def has(self, name: object) -> bool:
        return words.name_key(name) in self._places

    def find(self, name: object, role: str = "column") -> str:
        """The table's own spelling of a column's name."""
        return self.frame.columns[self._place(name, role)]

    def _place(self, name: object, role: str = "column") -> int:
        alike = self._places.get(words.name_key(name), [])
        places = [place for place in alike if self.frame.columns[place] == words.clean(name)] or alike
        if not places:
            # The notes say where the header was found and how it was decoded, which may be the cause.
            hints = " ".join([suggest(name, self.names), *self.notes])
            raise DataError(f"The {role} {shown(name)} is not in the data. {hints}")
        first = self.frame.iloc[:, places[0]] if len(places) > 1 else None
        if first is None or all(first.equals(self.frame.iloc[:, place]) for place in places[1:]):
            return places[0]
        if self.reading.duplicates is None:
            numbers = " and ".join(str(place + 1) for place in places)
            raise DataError(
                f"The header has a duplicate: columns {numbers} are "
                f"each called {shown(name)}, and their values differ. Rename one, or choose with "
                f"{option('duplicates', 'first')} or 'last'."
            )
        return places[0 if self.reading.duplicates == "first" else -1]

    def series(self, name: str) -> pd.Series:
        if self.faults and (fault := self.faults.get(words.name_key(name))):
            raise DataError(fault)
        return self.frame.iloc[:, self._place(name)]

    def labelled(self, labels: Mapping[Any, Any]) -> "Table":
        """Note what the file calls its columns in words, and return the same table."""
        self.column_labels = {words.clean(name): words.clean(text) for name, text in labels.items() if text}
        return self

    def value_labels_of(self, name: str) -> ValueLabels:
        return self.value_labels.get(self.find(name), {})

    def text(self, name: str) -> np.ndarray:
        """A column as it was written, less stray spaces. A whole number has no decimals."""
        cells = self._written(name)
        return np.array([*cells.text.to_pylist(), ""], object)[cells.codes]

    def _recent(self, name: str, read: Callable[[pd.Series], Any]) -> Any:
        """``read`` of a column. Each thread's latest is kept, as ``kind`` and then a reader ask for it."""
        place, key = self._place(name), (read.__name__, threading.get_ident())
        known = self._latest.get(key)
        if known is None or known[0] is not self.frame or known[1] != place:
            known = self.frame, place, read(self.series(name))
            self._latest = self._latest | {key: known}  # Copies of this table keep their own.
        return known[2]

    def _written(self, name: str) -> Cells:
        """A column's cells as written."""
        return self._recent(name, Cells.of)

    def _measures(self, name: str) -> np.ndarray | None:
        """The values of a long column of text that is all plain numbers that seldom repeat, or None.

        Nothing in such a column can be a blank, a code or a yes or no, so it is parsed in one step.
        """
        is_text = isinstance(self.series(name).dtype, pd.StringDtype)
        ordinary = self.reading.decimal != "," and not (self.reading.missing or self.value_labels_of(name))
        return self._recent(name, _plain_measures) if ordinary and is_text else None

    def take(self, rows: np.ndarray) -> "Table":
        """Some of the rows. Messages still give their numbers in the whole table."""
        if np.array_equal(rows, np.arange(len(self))):
            return self
        part = copy.copy(self)
        part.frame = self.frame.iloc[rows].reset_index(drop=True)
        part.positions = self.positions[rows]
        return part

    def knowing(self, options: Mapping[str, Any], value_labels: Mapping[str, ValueLabels]) -> "Table":
        """This table with further options, and with labels for the columns that have none of their own."""
        other = copy.copy(self)
        other.reading = self.reading.updated(options)
        other.value_labels = {self.find(name): labels for name, labels in value_labels.items()}
        other.value_labels |= self.value_labels
        other.conventions = Conventions(self.conventions.frame, other.reading, self.notes)
        other.conventions.settled = self.conventions.settled
        return other

    def where(self, rows: np.ndarray) -> str:
        """The rows of a mask as a message names them, such as "data row 7 and 2 more"."""
        others = int(rows.sum()) - 1
        return f"data row {self.positions[rows][0] + 1:,}" + (f" and {others:,} more" if others else "")

    def cells(self, name: str, *, among_values: bool = False) -> Cells:
        """A column as text, with every spelling of missing made blank."""
        usual = words.MISSING_AMONG_VALUES if among_values else words.MISSING
        cells = self._written(name).without(usual - self._spellings(self.reading.not_missing, name))
        extra = self._missing(name)
        return cells.blanked(np.array([key in extra for key in cells.keys()], bool)) if extra else cells  # noqa: SIM118

    def _spellings(self, entries: Iterable[str], name: str) -> set[str]:
        """The values that ``entries``, each ``VALUE`` or ``COLUMN=VALUE``, give for this column."""
        split = (entry.partition("=") for entry in entries)
        own = (value for column, _, value in split if words.name_key(column) == words.name_key(name))
        return {words.key(value) for value in (*entries, *own)}

    def _missing(self, name: str) -> set[str]:
        extra = self._spellings(self.reading.missing, name)
        labels = self.value_labels_of(name)
        return extra | {code for code, label in labels.items() if words.key(label) in extra}

    def shuffled(self, name: str, order: np.ndarray) -> "Table":
        """This table with one column's values put in another ``order``."""
        other = copy.copy(self)
        other.frame = self.frame.copy(deep=False)
        other.frame.isetitem(self._place(name), self.series(name).array[order])
        return other

    def is_blank(self, name: str) -> bool:
        """Whether the column has no value at all."""
        if types.is_datetime64_any_dtype(self.series(name)):
            return bool(self.series(name).isna().all())
        if _holds_numbers(self.series(name)):
            return bool(np.isnan(self.numbers(name)).all())
        return self._measures(name) is None and not len(self.cells(name, among_values=True).text)

    def is_labelled(self, name: str) -> bool:
        """Whether the file gives a label to every value of the column."""
        labels = self.value_labels_of(name)
        return bool(labels) and set(self.cells(name).keys()) <= set(labels)

    def labels(self, name: str, *, coded: bool = False) -> Labels:
        """A column as categories. Value labels replace their codes unless ``coded``."""
        found = self.cells(name).labels()
        given = {} if coded else self.value_labels_of(name)
        names = tuple(words.clean(given.get(key, text)) for key, text in zip(*found[1:], strict=True))
        keys = tuple(map(words.key, names))
        return Labels(found.codes, keys, names) if len(set(keys)) == len(keys) else found

    def kind(self, name: str) -> Kind:
        """What most of a column's values are. Reading it as that kind refuses the rest."""
        column = self.series(name)
        if types.is_datetime64_any_dtype(column):
            return "date"
        if _holds_numbers(column):
            values = self.numbers(name)
            if np.isin(values[~np.isnan(values)], (0, 1)).all():
                return "binary"
            return "category" if self.is_labelled(name) else "numeric"
        if self._measures(name) is not None or _holds_durations(column):
            return "numeric"
        cells = self.cells(name, among_values=True)
        if len(cells.text) <= 32 and words.is_yes_no(set(cells.keys())):
            return "binary"
        if isinstance(column.dtype, pd.CategoricalDtype):
            return "category"
        if plain_numbers(cells.text) is not None or cells.share(read_numbers(cells.text).either) > 0.5:
            return "category" if self.has_leading_zeros(name) else "numeric"
        dated = dates.looks_like_date(cells.text)
        if "%" in (self.reading.dates or ""):
            dated = dated | ~np.isnan(dates.read_dates(cells.text, str(self.reading.dates)))
        return "date" if cells.share(dated) > 0.5 else "category"

    def has_leading_zeros(self, name: str) -> bool:
        """Whether the column holds codes such as 007, which would not survive as numbers."""
        if _holds_numbers(self.series(name)):
            return False
        return bool(matches(self.cells(name).text, _CODE).any())

    def numbers(self, name: str, *, remedy: str = "") -> np.ndarray:
        """A column as float64, NaN where blank. Yes is 1 and no is 0."""
        column = self.series(name)
        if _holds_numbers(column):
            values = column.to_numpy(np.float64, na_value=np.nan, copy=True)
        elif _holds_durations(column):
            spans = column.map(lambda cell: cell.isoformat() if isinstance(cell, time) else cell)
            return (pd.to_timedelta(spans) / pd.Timedelta(days=1)).to_numpy(np.float64)
        elif (measures := self._measures(name)) is not None:
            values = measures.copy()
        else:
            cells = self.cells(name, among_values=True)
            values = self._by_row(name, cells, self._distinct_numbers(name, cells), "numbers", remedy)
        codes = [float(key) for key in self._missing(name) if words.is_number(key)]
        # As float32, a code of −99.9 is −99.900002, and it stays so if the column is later widened.
        narrow = str(column.dtype).lower().startswith(("float32", "float["))
        codes += [float(np.float32(code)) for code in codes if abs(code) < 3e38 and (narrow or code % 1)]
        values[np.isin(values, codes)] = np.nan
        if np.isinf(values).any():
            raise DataError(
                f"Column {shown(name)} has an infinite value ({values[np.isinf(values)][0]}) in "
                f"{self.where(np.isinf(values))}. Correct it, or leave the cell blank."
            )
        return values

    def _distinct_numbers(self, name: str, cells: Cells) -> np.ndarray:
        """The number for each distinct text: by value labels, as yes or no, or else as it is written."""
        labels = self.value_labels_of(name)
        if len(cells.text) <= 32 + 4 * len(labels):
            keys = cells.keys()
            codes = {words.key(label): float(code) for code, label in labels.items() if words.is_number(code)}
            for known in (codes, words.TRUTH):
                if all(key in known for key in keys):
                    return np.array([known[key] for key in keys])
            if words.is_mostly_yes_no(keys, cells.counts()):
                return np.array([words.TRUTH.get(key, np.nan) for key in keys])
        return self.conventions.numbers(name, cells)

    def dates(self, name: str, *, remedy: str = "") -> np.ndarray:
        """A column as days since 1970, NaN where blank."""
        if types.is_datetime64_any_dtype(self.series(name)) and not self.reading.missing:
            return dates.days(self.series(name))
        cells = self.cells(name, among_values=True)
        has_format = "%" in (self.reading.dates or "")
        if len(cells.text) and plain_numbers(cells.text) is not None and not has_format:
            raise DataError(
                f"Column {shown(name)} should hold dates, but holds numbers such as {shown(cells.text[0])}. "
                f"Format it as dates before saving, or give its format, such as {option('dates', '%Y%m%d')}."
            )
        return self._by_row(name, cells, self.conventions.dates(name, cells), "dates", remedy)

    def quantities(self, name: str, kind: Kind, *, remedy: str = "") -> np.ndarray:
        """A column of any ``kind`` but a category as float64: days for dates, and otherwise numbers."""
        return (self.dates if kind == "date" else self.numbers)(name, remedy=remedy)

    def _by_row(self, name: str, cells: Cells, parsed: np.ndarray, expected: str, remedy: str) -> np.ndarray:
        """Each row's value from the ``parsed`` value of each distinct text. Refuses any that gave NaN."""
        if not (stray := np.isnan(parsed)).any():
            return cells.spread(parsed)
        rows = cells.spread(stray) == 1
        text = cells.text.filter(stray).unique().to_pylist()
        raise DataError(
            f"Column {shown(name)} should hold {expected}, but has the text {listed(text)} in "
            f"{counted(int(rows.sum()))}, first in data row {self.positions[rows][0] + 1:,}. Correct it, or "
            f"if it means missing, pass {option('missing', [text[0][:60]])}.{remedy and ' '}{remedy}"
        )

    def typed(self, names: Iterable[str] | None = None) -> "Table":
        """This table with text turned into numbers and dates wherever that loses nothing and is certain."""
        other = copy.copy(self)
        other.frame = self.frame.copy(deep=False)
        for name in dict.fromkeys(self.names if names is None else names):
            with suppress(DataError):  # The column stays as it is, and whoever uses it gets the message.
                values = self._typed(name)
                for place in self._places[words.name_key(name)] if values is not None else ():
                    if self.frame.iloc[:, place].equals(self.series(name)):  # Itself, or an exact duplicate.
                        other.frame.isetitem(place, values)
        return other

    def _typed(self, name: str) -> Any:
        """A column's typed values, or None if it is best left as it is."""
        column = self.series(name)
        if _holds_numbers(column):
            return self.numbers(name) if self.reading.missing else None
        if not (types.is_object_dtype(column) or isinstance(column.dtype, pd.StringDtype)):
            return None
        kind = self.kind(name)
        if kind == "date":
            return dates.stamps(self.dates(name))
        worded = kind == "binary" and not all(
            map(words.is_number, self.cells(name, among_values=True).keys())
        )
        if kind == "category" or worded or (kind == "binary" and self.has_leading_zeros(name)):
            return self._written(name).strings()
        values = self.numbers(name)
        if not np.array_equal(values, np.round(values), equal_nan=True):
            return values
        if (np.abs(values) >= 2**53).any():  # A long identifier, which a float would round.
            return None
        return values if np.isnan(values).any() else values.astype(np.int64)

    def to_frame(self) -> pd.DataFrame:
        """A typed DataFrame that remembers how it was read, so that reading it again gives the same."""
        frame = self.typed().frame
        frame.attrs = {"jaxenc": {"reading": self.reading.to_dict(), "value_labels": self.value_labels}}
        frame.attrs["jaxenc"] |= {"labels": self.column_labels} if self.column_labels else {}
        return frame


def _holds_numbers(column: pd.Series) -> bool:
    return types.is_numeric_dtype(column) and not types.is_complex_dtype(column)


def _holds_durations(column: pd.Series) -> bool:
    """Whether it holds lengths of time, or times of day. Both count in days."""
    if types.is_object_dtype(column) and len(filled := column.dropna()):
        return all(isinstance(cell, timedelta | time) for cell in filled)
    return column.dtype.kind == "m"
