"""Turning columns into a matrix, in the same way for the training rows and for new people."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import accumulate, chain
from typing import Any, NamedTuple, get_args

import numpy as np

from jaxenc.errors import DataError
from jaxenc.files import limits, words
from jaxenc.files.read import open_table
from jaxenc.files.table import Kind, Table
from jaxenc.study import wild
from jaxenc.threads import in_parallel
from jaxenc.wording.phrases import counted, listed, option, shown
from jaxenc.wording.sentences import say

_FAR = 0.25
"""A value is far from the training data when it is outside their range by this share of the range."""

_ENOUGH_ROWS = 30
"""The fewest rows of new data on which a column's mean or coding is judged."""

_LARGEST = 1e6
"""Standardised values are held within this, so that a wild one cannot overflow inside a network."""

_SPELLINGS = ("missing", "not_missing")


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
        values = table.quantities(column, kind, remedy=remedy)
        filled = values[~np.isnan(values)]
        if np.abs(filled).max() > 1e100:
            raise DataError(
                f"Column {shown(column)} has a value too large to work with in "
                f"{table.where(np.abs(values) > 1e100)}. Correct it, or leave the cell blank."
            )
        low, high = wild.usual_range(filled)
        blanks, varies = len(filled) < len(values), high > low
        filled = filled[(filled >= low) & (filled <= high)]
        # Dividing a rare indicator by its own spread would make its few ones enormous.
        scale = 0.5 if kind == "binary" else float(filled.std()) if varies else 1.0
        low, high = (0.0, 1.0) if kind == "binary" else (low, high)
        centre, margin = float(filled.mean()), _FAR * (high - low)
        return cls(column, kind, centre, scale or 1.0, low - margin, high + margin, blanks, varies)

    @property
    def names(self) -> tuple[str, ...]:
        return (self.column, f"{self.column} is blank") if self.blanks else (self.column,)

    def fill(self, table: Table, out: np.ndarray) -> list[str]:
        """Write the encoded columns into ``out``, and say what was unlike the training rows."""
        values, notes = self.read(table)
        blank = np.isnan(values)
        with np.errstate(over="ignore"):
            standard = np.clip((values - self.centre) / self.scale, -_LARGEST, _LARGEST)
        out[:, 0] = np.where(blank, 0.0, standard) if self.varies else 0.0
        if self.blanks:
            out[:, 1] = blank
        if blank.any():
            notes.append(say("blank-number", column=self.column, count=int(blank.sum()), blanks=self.blanks))
        return notes + self.oddities(table, values)

    def read(self, table: Table) -> tuple[np.ndarray, list[str]]:
        """The column in its own units, NaN where it is blank, and a note of any answers taken for blanks."""
        table, notes = self._without_other_answers(table) if self.kind == "binary" else (table, [])
        return table.quantities(self.column, self.kind), notes

    def oddities(self, table: Table, values: np.ndarray) -> list[str]:
        """A note if some of the column's ``values``, or their mean, are far from those of training."""
        far, filled, notes = (values < self.low) | (values > self.high), values[~np.isnan(values)], []
        if far.any():
            first, row = table.series(self.column)[far].iloc[0], table.positions[far][0] + 1
            notes.append(say("far-from-training", column=self.column, count=far.sum(), first=first, row=row))
        elif self.kind != "binary" and len(filled) >= _ENOUGH_ROWS:
            shift = (filled.mean() - self.centre) / self.scale
            if abs(shift) > 1:
                notes.append(say("mean-shifted", column=self.column, shift=shift))
        return notes

    def _without_other_answers(self, table: Table) -> tuple[Table, list[str]]:
        """The table with any answer but yes or no made blank, as an unseen category is, and a note."""
        cells = table.cells(self.column, among_values=True)
        keys = cells.keys()
        labels = map(words.key, table.value_labels_of(self.column).values())
        known = {*words.TRUTH, *labels}
        other = [key for key in keys if key not in known]
        if set(keys) == {"1", "2"} and len(table) >= _ENOUGH_ROWS:
            raise DataError(
                f"Column {shown(self.column)} was a yes or no in training, but is coded 1 and 2 here. Recode "
                "it as 0 and 1, or as yes and no."
            )
        if not other or len(other) == len(keys) or all(map(words.is_number, other)):
            return table, []
        note = say("unseen-answers", column=self.column, other=other)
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
    def fit(cls, table: Table, column: str, *, is_stratum: bool) -> "Category":
        labels = table.labels(column)
        levels, filled = len(labels.keys), int((labels.codes >= 0).sum())
        found = f"Column {shown(column)} has {levels:,} different labels in {counted(filled)}"
        if levels > max(20, filled / 2) and not is_stratum:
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

    def codes(self, table: Table) -> tuple[np.ndarray, list[str], int]:
        """Each row's place among the levels, or one past them; the labels that are unseen; and the blanks."""
        place = {words.key(level): index for index, level in enumerate(self.levels)}
        # A file with value labels may match the training data by its labels or by its codes.
        readings = [table.labels(self.column, coded=coded) for coded in (False, True)]
        labels, other = (
            max(readings, key=lambda reading: sum(key in place for key in reading.keys)),
            len(self.levels),
        )
        codes = np.array([*(place.get(key, other) for key in labels.keys), other])[labels.codes]
        unseen = [name for key, name in zip(labels.keys, labels.names, strict=True) if key not in place]
        return codes, unseen, int((labels.codes < 0).sum())

    def fill(self, table: Table, out: np.ndarray) -> list[str]:
        """Write the encoded columns into ``out``, and say what was unlike the training rows."""
        (codes, unseen, blank), other, notes = self.codes(table), len(self.levels), []
        if self.coded:
            out[:, 0] = codes
        else:
            rows = np.flatnonzero(codes < out.shape[1])
            out[rows, codes[rows]] = 1
        if unseen:
            count = int((codes == other).sum()) - blank
            notes.append(say("unseen-categories", encoding=self, unseen=unseen, count=count))
        if blank:
            notes.append(say("blank-category", encoding=self, count=blank))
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
        known: Iterable[Quantity | Category] = (),
    ) -> "Encoder":
        """Learn the encoding. ``strata`` are categories that may have as few as two rows to a level.

        ``known`` encodings were learned from the same table, and are not learned again.
        """
        table = open_table(table)
        strata = set(strata)
        forced: dict[str, Kind] = dict.fromkeys(numeric, "numeric")
        forced |= dict.fromkeys((*categorical, *strata), "category")
        columns, reused = list(columns), {(one.column, one.kind): one for one in known}

        def encoding(column: str) -> Quantity | Category:
            kind = forced.get(column) or table.kind(column)
            if (column, kind) in reused:
                return reused[column, kind]
            if table.is_blank(column):
                return Category(column, (), blanks=True)
            if kind == "category":
                return Category.fit(table, column, is_stratum=column in strata)
            return Quantity.fit(table, column, kind)

        encodings = in_parallel(encoding, columns, len(table))
        value_labels = {
            column: dict(labels) for column in columns if (labels := table.value_labels_of(column))
        }
        spellings = {name: list(getattr(table.reading, name)) for name in _SPELLINGS}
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
            replace(one, coded=len(one.levels) > above) if isinstance(one, Category) else one
            for one in self.encodings
        )
        return replace(self, encodings=encodings)

    def transform(self, table: Any) -> Encoded:
        """The float32 matrix, with notes that count blanks, unseen levels and values far from training."""
        return self._encoded(open_table(table), map)

    def _encoded(self, table: Table, each: Callable[..., Iterable[list[str]]]) -> Encoded:
        table = table.knowing(self.spellings, self.value_labels)
        width = len(self.names)
        if len(table) * width > limits.ENCODED_CELLS:
            widest = max(self.encodings, key=lambda encoding: len(encoding.names))
            raise DataError(
                f"{counted(len(table))} by {width:,} encoded columns is over the limit of "
                f"{limits.ENCODED_CELLS:,} cells. Use fewer rows or columns; {shown(widest.column)} takes "
                f"the most, {len(widest.names):,}."
            )
        matrix = np.zeros((len(table), width), np.float32)
        slices = self.slices
        notes = each(lambda one: one.fill(table, matrix[:, slices[one.column]]), self.encodings)
        return Encoded(matrix, tuple(chain.from_iterable(notes)))

    def training_matrix(self, table: Any) -> np.ndarray:
        """The encoded training rows, with outliers clipped to each column's ``low`` and ``high``."""
        # A study has read its table already, so no column's reading can now depend on another's turn.
        matrix = self._encoded(open_table(table), partial(in_parallel, rows=len(table))).matrix
        ends = np.tile(np.array([[-np.inf], [np.inf]], np.float32), matrix.shape[1])
        for one, place in zip(self.encodings, self.slices.values(), strict=True):
            if isinstance(one, Quantity):
                ends[:, place.start] = [(end - one.centre) / one.scale for end in (one.low, one.high)]
        return matrix.clip(*ends, out=matrix)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Encoder":
        encodings = tuple(map(_restore, state["encodings"]))
        spellings = {name: list(map(str, state["spellings"].get(name, ()))) for name in _SPELLINGS}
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
