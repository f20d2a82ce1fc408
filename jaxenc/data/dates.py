"""Dates as people write them, as days since 1970."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxenc.data.numbers import matches

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_TIME = r"(?:[t ,]+[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)? ?(?:[ap]m)? ?(?:z|utc|[+-][0-9:]{2,5})?)?"
_DAY = r"[0-9]{1,2}(?:st|nd|rd|th)?"
_YEAR_FIRST = r"[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}"
_YEAR_LAST = r"[0-9]{1,2}[-/.][0-9]{1,2}[-/.]"
_NAMED = rf"(?:[a-z]{{3,9}}, )?(?:{_DAY}[-/ ]?{_MONTH}[-/, ]*|{_MONTH} {_DAY},? )"


def days(stamps: pd.Series | pd.Index) -> np.ndarray:
    """Days since 1970 in UTC, NaN where blank."""
    utc = pd.DatetimeIndex(pd.to_datetime(stamps, utc=True)).tz_localize(None)
    return (utc.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def stamps(day_numbers: np.ndarray) -> np.ndarray:
    """The inverse of ``days``, to the millisecond."""
    return np.round(day_numbers * 86_400_000).astype("datetime64[ms]")


def looks_like_date(text: pa.Array) -> np.ndarray:
    return matches(
        text, rf"(?i)^(?:{_YEAR_FIRST}|(?:{_YEAR_LAST}|{_NAMED})[0-9]{{2}}(?:[0-9]{{2}})?){_TIME}$"
    )


def lacks_century(text: pa.Array) -> np.ndarray:
    return matches(text, rf"(?i)^(?:{_YEAR_LAST}|{_NAMED})[0-9]{{2}}{_TIME}$")


def orders_shown(text: pa.Array) -> dict[str, str]:
    """For each order of day and month that some date proves, one such date.

    Under "either" is a date that is valid both ways and differs between them.
    """
    found: dict[str, str] = {}
    for value in text.filter(matches(text, rf"(?i)^{_YEAR_LAST}[0-9]{{4}}{_TIME}$")).to_pylist():
        first, second = map(int, re.split(r"[-/.]", value)[:2])
        if first != second:
            found.setdefault("day-first" if first > 12 else "month-first" if second > 12 else "either", value)
    return found


def read_dates(text: pa.Array, style: str) -> np.ndarray:
    """Each text as a date, NaN where it is none. ``style`` is an order of day and month, or a format."""
    values = pd.Series(text.to_pylist(), dtype=object)
    result = np.full(len(values), np.nan)
    if "%" in style:
        result[:] = _parse(values, style)
    rest = np.isnan(result) & looks_like_date(text) & ~lacks_century(text)
    if "%" in style:
        rest &= ~matches(text, f"^{_YEAR_LAST}")
    # Rewritten year first, so that the parser cannot swap a day and a month to make a date fit.
    swap = r"\3-\2-\1" if style == "day-first" else r"\3-\1-\2"
    values = values[rest].str.replace(r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})", swap, regex=True)
    result[rest] = _parse(values, "ISO8601")
    rest &= np.isnan(result)
    values = values[rest[values.index]]
    values = values[~values.str.match(r"\d{4}-(?:1[3-9]|[2-9]\d)").astype(bool)]
    result[values.index] = _parse(values, "mixed")
    return result


def _parse(values: pd.Series, style: str) -> np.ndarray:
    try:
        return days(pd.to_datetime(values, format=style, errors="coerce", utc=True))
    except (ValueError, re.error):  # A malformed format matches no date, which the caller reports.
        return np.full(len(values), np.nan)
