"""Dates as people write them, as days since 1970."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxenc.files.numbers import matches

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_ZONE_NAME = (
    r"(?:(?:gmt|utc) ?[+-][0-9:]{1,5}|[a-z]{1,4}t|msk|[a-z]+(?:/[a-z_-]+)+)(?: \([a-z ]+\))?|\[[a-z/_-]+\]"
)
_CLOCK = r"[0-9]{1,2}(?::[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?(?:\W?[ap]\.?m\.?)?|\W?[ap]\.?m\.?)"
_TIME = rf"(?:(?:[t ,:_]+|,? at ){_CLOCK} ?(?:z|utc|[+-][0-9:]{{2,5}})? ?(?:{_ZONE_NAME})?)?"
_DAY = r"[0-9]{1,2}(?:st|nd|rd|th)?"
_YEAR_FIRST = r"[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}"
_YEAR_LAST = r"[0-9]{1,2}[-/.][0-9]{1,2}[-/.]"
_WEEKDAY = r"(?:[a-z]{3,9}, |(?:mon|tue|wed|thu|fri|sat|sun)[a-z]* )"
_NAMED = rf"{_WEEKDAY}?(?:{_DAY}[-/ ]?{_MONTH}[-/, ]*|{_MONTH} {_DAY},? )"


def days(stamps: pd.Series | pd.Index) -> np.ndarray:
    """Days since 1970 in UTC, NaN where blank."""
    utc = pd.DatetimeIndex(pd.to_datetime(stamps, utc=True)).tz_localize(None)
    return (utc.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def stamps(day_numbers: np.ndarray) -> np.ndarray:
    """The inverse of ``days``, to the millisecond."""
    return np.round(day_numbers * 86_400_000).astype("datetime64[ms]")


def looks_like_date(text: pa.Array) -> np.ndarray:
    date = rf"{_YEAR_FIRST}|(?:{_YEAR_LAST}|{_NAMED})[0-9]{{2}}(?:[0-9]{{2}})?"
    return matches(text, rf"(?i)^(?:{date}){_TIME}$")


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
    values = _tidied(values[rest]).str.replace(r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})", swap, regex=True)
    result[rest] = _parse(values, "ISO8601")
    rest &= np.isnan(result)
    values = values[rest[values.index]]
    values = values[~values.str.match(r"\d{4}-(?:1[3-9]|[2-9]\d)").astype(bool)]
    result[values.index] = _parse(values, "mixed")
    return result


def _tidied(values: pd.Series) -> pd.Series:
    """Dates with their times as the parser takes them.

    A zone that is named is dropped, so the time is that of the local clock. Its letters can mean several
    zones, and programs disagree on the sign of GMT+1.
    """
    for pattern, replacement in (
        (r"(?<=\d)\W?([ap])\.?m\b\.?", r" \1m"),
        (r"^([^:]*\d)(?:[:_]|,? at )(?=\d\d?(?::\d\d| [ap]m))(?<![t ]\d\d:)(?<![t ]\d:)", r"\1 "),
        (rf"(?:(?<=\d)|(?<=\d [ap]m)) ?(?:{_ZONE_NAME})$", ""),
    ):
        values = values.str.replace(re.compile(pattern, re.IGNORECASE), replacement, regex=True)
    return values


def formats_without_century(text: pa.Array) -> list[str]:
    """The formats that fit some dates with two-digit years, the likeliest first."""
    values = pd.Series(text[:2000].to_pylist(), dtype=object)
    example = values[0]
    hour = "%I" if re.search(r"(?i)\d ?[ap]m", example) else "%H"
    for pattern, code in (
        (r"\d\d?(:\d\d)(:\d\d)?(?=\D*$)", lambda found: f"{hour}:%M" + ":%S" * bool(found[2])),
        (r"(?i)[ap]m$", "%p"),
        (rf"(?i)(?<![%a-z]){_MONTH}", lambda found: "%b" if len(found[0]) == 3 else "%B"),
    ):
        example = re.sub(pattern, code, example, count=1)  # type: ignore[call-overload]
    template = re.sub(r"\d\d?", "%{}", example)
    orders = {2: ("dy",), 3: ("dmy", "mdy", "ymd")}.get(template.count("{}"), ())
    styles = (template.format(*order) for order in orders)
    return [style for style in styles if np.isnan(_parse(values, style)).mean() < 0.05]


def _parse(values: pd.Series, style: str) -> np.ndarray:
    try:
        return days(pd.to_datetime(values, format=style, errors="coerce", utc=True))
    except (ValueError, re.error):  # A malformed format matches no date, which the caller reports.
        return np.full(len(values), np.nan)
