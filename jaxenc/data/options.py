"""The options that settle how an ambiguous file is read."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from jaxenc.errors import DataError, suggest

DATE_ORDERS = ("day-first", "month-first")


def option(name: str, value: object) -> str:
    """An option as it is written on the command line and in Python, for a message that serves both."""
    flag = "--" + name.replace("_", "-")
    if isinstance(value, Mapping):
        typed = " ".join(f"{key}={item}" for key, item in value.items())
    else:
        typed = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    if not typed.replace("=", "").replace("-", "_").replace(",", "_").isidentifier() and not typed.isdigit():
        typed = repr(typed)
    return f"{flag} {typed} (in Python, {name}={value!r})"


def shown(value: object) -> str:
    """A value from the user's data, quoted, cut short and free of control characters."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(values: Iterable[object], most: int = 5) -> str:
    """The first few of some values, and how many more there are."""
    items = list(values)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(shown, items[:most])) + more


def counted(count: int, noun: str = "row") -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def as_tuple(value: Any) -> tuple[Any, ...]:
    """One value or several, as a tuple."""
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else (value,)


@dataclass(frozen=True, kw_only=True)
class Reading:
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
        self._require("decimal", self.decimal in (None, ".", ","), "'.' or ','")
        self._require("duplicates", self.duplicates in (None, "first", "last"), "'first' or 'last'")
        self._require(
            "dates",
            self.dates in (None, *DATE_ORDERS) or "%" in str(self.dates),
            "'day-first', 'month-first' or a format such as '%d/%m/%y'",
        )
        self._require(
            "delimiter",
            self.delimiter is None or (str(self.delimiter) in set(map(chr, range(1, 128))) - set('"\r\n')),
            "one character, or 'tab'",
        )
        self._require(
            "header_row",
            self.header_row is None or (isinstance(self.header_row, int) and self.header_row >= 1),
            "a line number, counting from 1",
        )
        self._require("encoding", _is_encoding(self.encoding), "a text encoding such as 'utf-8' or 'cp1252'")

    def _require(self, name: str, holds: bool, expected: str) -> None:
        if not holds:
            raise DataError(f"{name} must be {expected}, but it is {getattr(self, name)!r}.")

    def updated(self, options: Mapping[str, Any]) -> "Reading":
        """These options with others laid over them. Spellings of missing add up."""
        names = [field.name for field in fields(self)]
        for name in options:
            if name not in names:
                raise DataError(f"There is no option {name!r}. {suggest(name, names)}")
        given = Reading(**options).to_dict()
        for name in ("missing", "not_missing"):
            given[name] = (*getattr(self, name), *given.get(name, ()))
        return replace(self, **given)

    def to_dict(self) -> dict[str, Any]:
        """The options that are set."""
        values = {name: value for name, value in vars(self).items() if value not in (None, ())}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}


def _is_encoding(name: str | None) -> bool:
    try:
        if name is not None:
            "a".encode(codecs.lookup(name).name)
    except (LookupError, TypeError, ValueError):
        return False
    return True
