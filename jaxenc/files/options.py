"""The options that settle how an ambiguous file is read."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from jaxenc.errors import DataError, suggest

DATE_ORDERS = ("day-first", "month-first")


def as_tuple(value: Any) -> tuple[Any, ...]:
    """One value or several, as a tuple."""
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else (value,)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a table. Whatever is left unset is worked out from the table, or refused as ambiguous."""

    encoding: str | None = None
    delimiter: str | None = None
    header_row: int | None = None
    """The line or spreadsheet row that holds the column names, counting from 1."""
    sheet: str | None = None
    duplicates: str | None = None
    """Which of two columns with the same name to use: "first" or "last"."""
    decimal: str | None = None
    dates: str | None = None
    """"day-first", "month-first" or a ``strptime`` format."""
    missing: tuple[str, ...] = ()
    """Further values that mean missing: ``VALUE`` in every column, or ``COLUMN=VALUE`` in one."""
    not_missing: tuple[str, ...] = ()
    """Usual spellings of missing that are real labels here, such as NA for North America."""

    def __post_init__(self) -> None:
        for name in ("missing", "not_missing"):
            given = getattr(self, name)
            if isinstance(given, Mapping):
                given = [f"{column}={value}" for column in given for value in as_tuple(given[column])]
            object.__setattr__(self, name, tuple(dict.fromkeys(map(str, as_tuple(given)))))
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        characters = set(map(chr, range(1, 128))) - set('"\r\n')
        dated = self.dates in DATE_ORDERS or "%" in str(self.dates)
        numbered = isinstance(self.header_row, int) and self.header_row >= 1
        for name, valid, expected in (
            ("decimal", self.decimal in (".", ","), "'.' or ','"),
            ("duplicates", self.duplicates in ("first", "last"), "'first' or 'last'"),
            ("dates", dated, "'day-first', 'month-first' or a format such as '%d/%m/%y'"),
            ("delimiter", str(self.delimiter) in characters, "one character, or 'tab'"),
            ("header_row", numbered, "a line number, counting from 1"),
            ("encoding", _is_encoding(self.encoding), "a text encoding such as 'utf-8' or 'cp1252'"),
        ):
            if not valid and getattr(self, name) is not None:
                raise DataError(f"{name} must be {expected}, but it is {getattr(self, name)!r}.")

    def updated(self, options: Mapping[str, Any]) -> "ReadOptions":
        """These options with others laid over them. Spellings of missing add up."""
        names = [field.name for field in fields(self)]
        for name in options:
            if name not in names:
                raise DataError(f"There is no option {name!r}. {suggest(name, names)}")
        given = ReadOptions(**options).to_dict()
        for name in ("missing", "not_missing"):
            given[name] = (*getattr(self, name), *given.get(name, ()))
        return replace(self, **given)

    def to_dict(self) -> dict[str, Any]:
        """The options that are set."""
        values = {name: value for name, value in vars(self).items() if value not in (None, ())}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}


def _is_encoding(name: Any) -> bool:
    try:
        "a".encode(codecs.lookup(name).name)
    except (LookupError, TypeError, ValueError):
        return False
    return True
