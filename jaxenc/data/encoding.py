"""Turning columns into a matrix, in the same way for the training rows and for new people."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import accumulate
from typing import Any, NamedTuple, get_args

import numpy as np

from jaxenc.data import limits, words
from jaxenc.data.options import counted, listed, option, shown
from jaxenc.data.read import open_table
from jaxenc.data.table import Kind, Table
from jaxenc.errors import DataError

_FAR = 0.25
"""A value is far from the training data when it is outside their range by this share of the range."""

_ENOUGH_ROWS = 30
"""To judge a column of new data as a whole."""

_LARGEST = 1e6
"""Standardised values are held within this, so that a wild one cannot overflow inside a network."""


class Encoded(NamedTuple):
    matrix: np.ndarray
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Quantity:
    """A number, a date or a yes or no: standardised, with blanks at the mean and flagged."""

    column: str
    kind: Kind
    centre: float
    scale: float
    low: float
    high: float
    """A value outside ``low`` to ``high`` is far from the training data."""
    blanks: bool
    varies: bool
    """A model has learnt nothing of a column that was constant, so other values must not reach it."""

    @classmethod
    def fit(cls, table: Table, column: str, kind: Kind) -> "Quantity":
        remedy = f"If the column holds categories, pass {option('categorical', [column])}."
        values = (table.dates if kind == "date" else table.numbers)(column, remedy=remedy)
        filled = values[~np.isnan(values)]
        if np.abs(filled).max() > 1e100:
            raise DataError(
                f"Column {shown(column)} has a value too large to work with in "
                f"{table.where(np.abs(values) > 1e100)}. Correct it, or leave the cell blank."
            )
        low, high = float(filled.min()), float(filled.max())
        varies = high > low
        # Dividing a rare indicator by its own spread would make its few ones enormous.
        scale = 0.5 if kind == "binary" else float(filled.std()) if varies else 1.0
        low, high = (0.0, 1.0) if kind == "binary" else (low, high)
        margin = _FAR * (high - low)
        blanks = len(filled) < len(values)
        return cls(
            column, kind, float(filled.mean()), scale or 1.0, low - margin, high + margin, blanks, varies
        )

    @property
    def names(self) -> tuple[str, ...]:
        return (self.column, f"{self.column} is blank") if self.blanks else (self.column,)

    def fill(self, table: Table, out: np.ndarray) -> list[str]:
        """Write the encoded columns into ``out``, and say what was unlike the training rows."""
        notes: list[str] = []
        if self.kind == "binary":
            table, notes = self._without_other_answers(table)
        values = (table.dates if self.kind == "date" else table.numbers)(self.column)
        blank = np.isnan(values)
        with np.errstate(over="ignore"):
            standard = np.clip((values - self.centre) / self.scale, -_LARGEST, _LARGEST)
        out[:, 0] = np.where(blank, 0.0, standard) if self.varies else 0.0
        if self.blanks:
            out[:, 1] = blank
        if blank.any():
            how = "handled as in training" if self.blanks else "given the training mean, as training had none"
            notes.append(f"Column {shown(self.column)} is blank in {counted(int(blank.sum()))}, {how}.")
        far = (values < self.low) | (values > self.high)
        if far.any():
            notes.append(
                f"Column {shown(self.column)} is far outside the range of the training data in "
                f"{counted(int(far.sum()))}, first {shown(table.series(self.column)[far].iloc[0])} in data "
                f"row {table.positions[far][0] + 1:,}. The policy is extrapolating there: check the units "
                "and codes."
            )
        elif (
            self.kind != "binary"
            and (~blank).sum() >= _ENOUGH_ROWS
            and abs(shift := standard[~blank].mean()) > 1
        ):
            notes.append(
                f"The mean of column {shown(self.column)} is far from that of the training data "
                f"({shift:+.1f} standard deviations). Check the units; the budget and limits may not hold "
                "for these people."
            )
        return notes

    def _without_other_answers(self, table: Table) -> tuple[Table, list[str]]:
        """A third answer to a yes-or-no question is an unseen category, not a fault in the file."""
        cells = table.cells(self.column, among_values=True)
        keys = cells.keys()
        labels = map(words.key, table.value_labels.get(table.find(self.column), {}).values())
        known = {*words.TRUTH, *labels}
        other = [key for key in keys if key not in known]
        if set(keys) == {"1", "2"} and len(table) >= _ENOUGH_ROWS:
            raise DataError(
                f"Column {shown(self.column)} was a yes or no in training, but is coded 1 and 2 here. Recode "
                "it as 0 and 1, or as yes and no."
            )
        if not other or len(other) == len(keys) or all(map(words.is_number, other)):
            return table, []
        note = (
            f"Column {shown(self.column)} has values unseen in training ({listed(other)}), treated as blank."
        )
        return table.knowing({"missing": {self.column: other}}, {}), [note]


@dataclass(frozen=True)
class Category:
    """One indicator for each level, or one integer code. An unseen level counts as a blank."""

    column: str
    levels: tuple[str, ...]
    blanks: bool
    coded: bool = False
    kind: Kind = "category"

    @classmethod
    def fit(cls, table: Table, column: str, *, may_be_fine: bool) -> "Category":
        labels = table.labels(column)
        levels, filled = len(labels.keys), int((labels.codes >= 0).sum())
        found = f"Column {shown(column)} has {levels:,} different labels in {counted(filled)}"
        if levels > max(20, filled / 2) and not may_be_fine:
            raise DataError(
                f"{found} ({listed(labels.names, 3)}), so it looks like an ID and not a category. Leave it "
                f"out, or if it is a quantity, pass {option('numeric', [column])}."
            )
        if levels > limits.LEVELS:
            raise DataError(
                f"{found}, and the limit is {limits.LEVELS:,}. Merge them into broader categories."
            )
        return cls(column, labels.names, filled < len(table))

    @property
    def names(self) -> tuple[str, ...]:
        if self.coded:
            return (self.column,)
        blank = (f"{self.column} is blank",) if self.blanks else ()
        return (*(f"{self.column}={level}" for level in self.levels), *blank)

    def fill(self, table: Table, out: np.ndarray) -> list[str]:
        """Write the encoded columns into ``out``, and say what was unlike the training rows."""
        place = {words.key(level): index for index, level in enumerate(self.levels)}
        # A file with value labels may match the training data by its labels or by its codes.
        readings = [table.labels(self.column, coded=coded) for coded in (False, True)]
        labels = max(readings, key=lambda reading: sum(key in place for key in reading.keys))
        other = len(self.levels)
        codes = np.array([*(place.get(key, other) for key in labels.keys), other])[labels.codes]
        if self.coded:
            out[:, 0] = codes
        else:
            rows = np.flatnonzero(codes < out.shape[1])
            out[rows, codes[rows]] = 1
        notes = []
        how = "handled as blanks were in training" if self.blanks else "given none of the known categories"
        blank = int((labels.codes < 0).sum())
        unseen = [name for key, name in zip(labels.keys, labels.names, strict=True) if key not in place]
        if unseen:
            notes.append(
                f"Column {shown(self.column)} has categories unseen in training ({listed(unseen)}) in "
                f"{counted(int((codes == other).sum()) - blank)}, {how}."
            )
        if blank:
            notes.append(f"Column {shown(self.column)} is blank in {counted(blank)}, {how}.")
        return notes


@dataclass(frozen=True)
class Encoder:
    """How each column becomes numbers. It holds summaries and category labels, never rows."""

    encodings: tuple[Quantity | Category, ...]
    spellings: Mapping[str, list[str]] = field(default_factory=dict, hash=False)
    """The ``missing`` and ``not_missing`` options of training, which apply to new data too."""
    value_labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict, hash=False)

    @classmethod
    def fit(
        cls,
        table: Any,
        columns: Iterable[str],
        *,
        categorical: Iterable[str] = (),
        numeric: Iterable[str] = (),
        strata: Iterable[str] = (),
    ) -> "Encoder":
        """Learn the encoding. ``strata`` are categories that may have as few as two rows to a level."""
        table = open_table(table)
        strata = set(strata)
        forced: dict[str, Kind] = dict.fromkeys(numeric, "numeric")
        forced |= dict.fromkeys((*categorical, *strata), "category")
        encodings: list[Quantity | Category] = []
        value_labels = {}
        for column in columns:
            kind = forced.get(column) or table.kind(column)
            if table.is_blank(column):
                encodings.append(Category(column, (), blanks=True))
            elif kind == "category":
                encodings.append(Category.fit(table, column, may_be_fine=column in strata))
            else:
                encodings.append(Quantity.fit(table, column, kind))
            if labels := table.value_labels.get(table.find(column)):
                value_labels[column] = dict(labels)
        spellings = {name: list(getattr(table.reading, name)) for name in ("missing", "not_missing")}
        return cls(tuple(encodings), spellings, value_labels)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(encoding.column for encoding in self.encodings)

    @property
    def names(self) -> tuple[str, ...]:
        """One name for each column of the matrix."""
        return tuple(name for encoding in self.encodings for name in encoding.names)

    @property
    def kinds(self) -> dict[str, Kind]:
        return {encoding.column: encoding.kind for encoding in self.encodings}

    @property
    def slices(self) -> dict[str, slice]:
        """Where each column lies in the matrix. A quantity's value comes first, then its blank flag."""
        edges = [0, *accumulate(len(encoding.names) for encoding in self.encodings)]
        return {column: slice(*edges[place : place + 2]) for place, column in enumerate(self.columns)}

    @property
    def code_columns(self) -> tuple[tuple[int, int], ...]:
        """The place and the number of codes of each coded column. The last code is blank or unseen."""
        slices = self.slices
        return tuple(
            (slices[encoding.column].start, len(encoding.levels) + 1)
            for encoding in self.encodings
            if isinstance(encoding, Category) and encoding.coded
        )

    def with_codes(self, above: int) -> "Encoder":
        """An encoder in which each category of more than ``above`` levels is one column of integer codes."""
        encodings = tuple(
            replace(encoding, coded=len(encoding.levels) > above)
            if isinstance(encoding, Category)
            else encoding
            for encoding in self.encodings
        )
        return replace(self, encodings=encodings)

    def transform(self, table: Any) -> Encoded:
        """The float32 matrix, with notes that count blanks, unseen levels and values far from training."""
        table = open_table(table).knowing(self.spellings, self.value_labels)
        width = len(self.names)
        if len(table) * width > limits.ENCODED_CELLS:
            widest = max(self.encodings, key=lambda encoding: len(encoding.names))
            raise DataError(
                f"{counted(len(table))} by {width:,} encoded columns is over the limit of "
                f"{limits.ENCODED_CELLS:,} cells. Use fewer rows or columns; {shown(widest.column)} takes "
                f"the most, {len(widest.names):,}."
            )
        matrix = np.zeros((len(table), width), np.float32)
        notes = []
        for encoding, place in zip(self.encodings, self.slices.values(), strict=True):
            notes += encoding.fill(table, matrix[:, place])
        return Encoded(matrix, tuple(notes))

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Encoder":
        encodings = tuple(map(_restore, state["encodings"]))
        spellings = {
            name: list(map(str, state["spellings"].get(name, ()))) for name in ("missing", "not_missing")
        }
        value_labels = {
            str(column): {str(code): str(label) for code, label in labels.items()}
            for column, labels in state["value_labels"].items()
        }
        return cls(encodings, spellings, value_labels)


def _restore(state: Mapping[str, Any]) -> Quantity | Category:
    column, blanks = str(state["column"]), bool(state["blanks"])
    if state["kind"] == "category":
        return Category(column, tuple(map(str, state["levels"])), blanks, bool(state["coded"]))
    centre, scale, low, high = (float(state[name]) for name in ("centre", "scale", "low", "high"))
    if state["kind"] not in get_args(Kind) or not (np.isfinite([centre, scale]).all() and scale > 0):
        raise DataError(f"The encoding of column {shown(column)} is not valid.")
    return Quantity(column, state["kind"], centre, scale, low, high, blanks, bool(state["varies"]))
