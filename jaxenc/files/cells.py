"""The texts of one column, arranged so that one that many rows share is parsed once."""

from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxenc.files import words

_SAMPLE = 2_000
_SPACES = " \0\t\r\n\u00a0\u202f\u2009\u3000\ufeff\u200b"


def as_arrow(column: pd.Series | pd.Index) -> pa.Array:
    """A column of text or whole numbers as one array of text."""
    text = pa.array(column.array).cast(pa.large_string())
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text


def seldom_repeats(column: pd.Series) -> bool:
    """Whether a column is long, and its first values nearly all differ."""
    return len(column) > _SAMPLE and column.head(_SAMPLE).nunique() > 0.9 * _SAMPLE


class Labels(NamedTuple):
    """A column as categories, in a fixed order. ``codes`` is -1 where it is blank."""

    codes: np.ndarray
    keys: tuple[str, ...]
    names: tuple[str, ...]


@dataclass(frozen=True)
class Cells:
    """``text[codes[row]]`` is the trimmed text of a row. ``codes`` is -1 where it is blank."""

    codes: np.ndarray
    text: pa.Array

    @classmethod
    def of(cls, column: pd.Series) -> "Cells":
        if isinstance(column.dtype, pd.StringDtype) or pd.api.types.is_integer_dtype(column):
            # Where few values repeat, finding the repeats costs more than parsing them all.
            if seldom_repeats(column) and not column.hasnans:
                codes, distinct = np.arange(len(column)), column
            else:
                codes, distinct = pd.factorize(column)
            text = as_arrow(distinct)
        else:
            try:
                codes, distinct = pd.factorize(column)
            except TypeError:  # Lists and dictionaries cannot be hashed.
                codes, distinct = pd.factorize(column.map(str, na_action="ignore"))
            text = pa.array([_text(value) for value in distinct.array], pa.large_string())
        if (as_written := cls(codes, text)).all_digits:
            return as_written
        text = pc.utf8_trim(text, _SPACES)
        if pc.any(pc.starts_with(text, '="')).as_py():  # How exports protect leading zeros from Excel.
            text = pc.replace_substring_regex(text, '^="(.*)"$', r"\1")
        return cls(codes, text).without({""})

    @cached_property
    def all_digits(self) -> bool:
        """Whether every text is digits alone, as most IDs are. Such text needs no tidying."""
        return bool(pc.all(pc.ascii_is_decimal(self.text)).as_py())

    def without(self, spellings: frozenset[str] | set[str]) -> "Cells":
        """These cells with some lower-case spellings, none of them a number, made blank."""
        if self.all_digits:
            return self
        found = pc.is_in(pc.utf8_lower(self.text), pa.array(sorted(spellings), pa.large_string()))
        return self.blanked(found.to_numpy(zero_copy_only=False))

    def blanked(self, blank: np.ndarray) -> "Cells":
        """These cells with the distinct texts that ``blank`` marks made blank."""
        if not blank.any():
            return self
        renumbered = np.append(np.where(blank, -1, np.cumsum(~blank) - 1), -1)
        return Cells(renumbered[self.codes], self.text.filter(~blank))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Expand one value for each distinct text to one for each row, with NaN where it is blank."""
        return np.append(values, np.nan)[self.codes]

    def strings(self) -> pd.api.extensions.ExtensionArray:
        """The text of each row."""
        return pd.arrays.ArrowStringArray(self.text.take(pa.array(self.codes, mask=self.codes < 0)))

    def counts(self) -> np.ndarray:
        """The number of rows with each distinct text."""
        return np.bincount(self.codes + 1, minlength=len(self.text) + 1)[1:]

    def share(self, which: np.ndarray) -> float:
        """The share of the filled rows whose text is among ``which``."""
        counts = self.counts()
        return float(counts[which].sum() / max(counts.sum(), 1))

    def keys(self) -> list[str]:
        return [words.key(text) for text in self.text.to_pylist()]

    def labels(self) -> Labels:
        """The categories, each under its commonest spelling."""
        keys, text = self.keys(), self.text.to_pylist()
        names: dict[str, str] = {}
        for index in np.argsort(-self.counts(), kind="stable"):
            names.setdefault(keys[index], words.clean(text[index]))
        ordered = sorted(names, key=words.order)
        place = {key: index for index, key in enumerate(ordered)}
        codes = np.array([*(place[key] for key in keys), -1])[self.codes]
        plain = {key: key for key in ordered if "." in names[key] and words.is_number(key)}
        return Labels(codes, tuple(ordered), tuple(plain.get(key, names[key]) for key in ordered))


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, float | np.floating | Decimal):
        text = words.number_text(value)  # type: ignore[arg-type]
        # A true number must not be taken for text with a thousands separator.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return str(value).encode(errors="replace").decode()
