"""Settling a table's decimal mark and its order of day and month, or refusing to guess them.

A column settles the matter for itself if any of its values can be read only one way. Otherwise the other
columns may, and a note says so.
"""

import time
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxenc.errors import DataError
from jaxenc.files import dates, words
from jaxenc.files.cells import Cells
from jaxenc.files.numbers import matches, plain_numbers, read_numbers, units
from jaxenc.files.options import DATE_ORDERS, ReadOptions
from jaxenc.wording.phrases import listed, option, shown
from jaxenc.wording.sentences import say

_ROWS_OF_EVIDENCE = 5_000


class Conventions:
    """How one table writes numbers and dates."""

    def __init__(self, frame: pd.DataFrame, reading: ReadOptions, notes: list[str]) -> None:
        self.frame = frame
        self._reading = reading
        self._notes = notes
        self.settled: dict[tuple[str, str], str] | None = None
        """In a file that is read in pieces, each column's decimal mark or order of dates in earlier
        pieces."""

    def _as_before(self, name: str, setting: str, proven: str | None, inferred: Callable[[], str]) -> str:
        """What this piece has ``proven``, or else what earlier ones settled, or else what is ``inferred``."""
        if self.settled is None:
            return proven or inferred()
        found = proven or self.settled.get((name, setting)) or inferred()
        if self.settled.setdefault((name, setting), found) != found:
            raise DataError(
                f"Column {shown(name)} was read with {setting} {self.settled[name, setting]!r} in its "
                f"earlier rows, but later ones need {found!r}. Say which, as with {option(setting, found)}."
            )
        return found

    def numbers(self, name: str, cells: Cells) -> np.ndarray:
        """The value of each distinct text, NaN where it is not a number."""
        mark = self._reading.decimal
        plain = None if mark == "," else plain_numbers(cells.text)
        if plain is not None:
            return plain
        readings = read_numbers(cells.text)
        _require_one_unit(name, cells.text.filter(readings.either & (readings.point != 0)))
        if mark is None:
            proofs = {mark: cells.text.filter(readings.needing(mark))[:1].to_pylist() for mark in ".,"}
            differ = (readings.point != readings.comma) & readings.either
            if proofs["."] and proofs[","]:
                raise DataError(
                    f"Column {shown(name)} mixes decimal points ({shown(proofs['.'][0])}) with decimal "
                    f"commas ({shown(proofs[','][0])}). Correct the one that is wrong; "
                    f"{option('decimal', '.')} or ',' shows which rows those are."
                )
            proven = next((one for one in ".," if proofs[one]), None)
            if proven is None and not differ.any():
                return readings.point
            example = cells.text.filter(differ)[:1].to_pylist()
            mark = self._as_before(
                name, "decimal", proven, lambda: self._decimal_from_table(name, example[0])
            )
        return readings.point if mark == "." else readings.comma

    def _decimal_from_table(self, name: str, example: str) -> str:
        marks = self._decimal_marks
        # Semicolons are the mark of a locale in which 1.234 is over a thousand.
        if "." in example and "," not in marks and ("." in marks or self._reading.delimiter != ";"):
            return "."
        if len(marks) != 1:
            raise DataError(
                f"Column {shown(name)} is ambiguous: in {shown(example)} the separator could mark thousands "
                f"or decimals. Name the decimal mark with {option('decimal', '.')} or ','."
            )
        ((mark, witness),) = marks.items()
        self._note(say("decimal-mark-inferred", name=name, example=example, mark=mark, witness=witness))
        return mark

    def dates(self, name: str, cells: Cells) -> np.ndarray:
        """The day of each distinct text, NaN where it is not a date."""
        style = self._reading.dates
        short = cells.text.filter(dates.lacks_century(cells.text))
        if len(short) and "%" not in (style or ""):
            fitting = " or ".join(option("dates", one) for one in dates.formats_without_century(short))
            remedy = f", or give their format with {fitting}. The years are then 1969 to 2068"
            raise DataError(
                f"Column {shown(name)} has dates with two-digit years, such as {shown(short[0])}. Save them "
                f"with four digits{remedy if fitting else ''}."
            )
        days = dates.read_dates(cells.text, style or self._date_order(name, cells.text))
        if "%y" in (style or ""):
            future = (days > time.time() / 86_400 + 1) & ~matches(cells.text, "[0-9]{4}[-/. ]|[-/. ][0-9]{4}")
            if future.any():
                last = int(np.where(future, days, -np.inf).argmax())
                year, count = str(dates.stamps(days[[last]])[0])[:4], int(cells.counts()[future].sum())
                self._note(say("future-dates", name=name, count=count, example=cells.text[last], year=year))
        return days

    def _date_order(self, name: str, text: pa.Array) -> str:
        found = dates.orders_shown(text)
        proven = [order for order in DATE_ORDERS if order in found]
        if len(proven) == 2:
            raise DataError(
                f"Column {shown(name)} mixes dates that put the day first ({shown(found['day-first'])}) with "
                f"dates that put the month first ({shown(found['month-first'])}). Correct the ones that are "
                f"wrong; {option('dates', 'day-first')} or 'month-first' shows which rows those are."
            )
        if not found:
            return DATE_ORDERS[0]
        return self._as_before(
            name, "dates", next(iter(proven), None), lambda: self._order_from_table(name, found)
        )

    def _order_from_table(self, name: str, found: dict[str, str]) -> str:
        if len(self._date_orders) != 1:
            raise DataError(
                f"Column {shown(name)} is ambiguous: {shown(found['either'])} could put the day or the month "
                f"first. Say which with {option('dates', 'day-first')} or 'month-first'."
            )
        ((order, witness),) = self._date_orders.items()
        self._note(say("date-order-inferred", name=name, order=order, witness=witness))
        return order

    def _note(self, note: str) -> None:
        if note not in self._notes:
            self._notes.append(note)

    @cached_property
    def _decimal_marks(self) -> dict[str, str]:
        """Each decimal mark that some wholly numeric column proves, and the first such column."""
        marks: dict[str, str] = {}
        for name, text in self._text_columns():
            readings = read_numbers(text)
            for mark, values in zip(".,", readings, strict=True):
                if readings.needing(mark).any() and not np.isnan(values).any():
                    marks.setdefault(mark, name)
        return marks

    @cached_property
    def _date_orders(self) -> dict[str, str]:
        found = ((name, dates.orders_shown(text)) for name, text in self._text_columns())
        return {order: name for name, orders in found for order in orders if order in DATE_ORDERS}

    def _text_columns(self) -> Iterator[tuple[str, pa.Array]]:
        for name, column in self.frame.head(_ROWS_OF_EVIDENCE).items():
            if pd.api.types.infer_dtype(column) == "string":
                yield str(name), Cells.of(column).without(words.MISSING_AMONG_VALUES).text


def _require_one_unit(name: str, text: pa.Array) -> None:
    found = units(text)
    if found == ["%"] and not matches(text, "%").all():
        found.append("no sign")
    if len(found) > 1:
        raise DataError(f"Column {shown(name)} mixes units: {listed(found)}. Convert its values to one unit.")
