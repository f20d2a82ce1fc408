"""Numbers as people write them: with separators, decimal commas, currency signs and per cent."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxenc.files.words import FULL_WIDTH

_CURRENCY = r"(?:[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF|CAD|AUD|INR|JPY|SEK|NOK|DKK|kr\.?|zł|Kč|Rs\.?)"
_REWRITES = (
    (r"[−–]", "-"),
    (r"[\x{00a0}\x{202f}\x{2009}'’]", " "),
    (rf"^([+(-]?) *{_CURRENCY} *", r"\1"),
    (rf" *(?:{_CURRENCY}|%)(\)?)$", r"\1"),
    (r"^\( *([^+-].*?) *\)$", r"-\1"),
    (r"^([0-9][0-9., ]*)-$", r"-\1"),
    (r"^\+ *", ""),
)


class NumberReadings(NamedTuple):
    """The value of each text if the decimal mark is a point, and if it is a comma. NaN where it has none."""

    point: np.ndarray
    comma: np.ndarray

    @property
    def either(self) -> np.ndarray:
        return ~np.isnan(self.point) | ~np.isnan(self.comma)

    def needing(self, mark: str) -> np.ndarray:
        """Which texts are numbers only with this decimal mark."""
        return self.either & np.isnan(self.comma if mark == "." else self.point)


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def plain_numbers(text: pa.Array) -> np.ndarray | None:
    """The fast path: the values if all are written as programs write them and none could hold thousands."""
    try:
        values = pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    for some in (text[:256], text):
        if len(with_point := some.filter(pc.match_substring(some, "."))) >= 64:
            break
    grouped = r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$"
    could_be_thousands = len(with_point) and matches(with_point[:64], grouped).all()
    return None if could_be_thousands or np.isnan(values).any() else values


def read_numbers(text: pa.Array) -> NumberReadings:
    """Each text as a number, both ways."""
    if matches(text, "[！-～]").any():
        text = pa.array([value.translate(FULL_WIDTH) for value in text.to_pylist()], text.type)
    scale = np.where(matches(text, r"%\)?$"), 100.0, 1.0)
    for pattern, replacement in _REWRITES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return NumberReadings(_read(text, ".", ",") / scale, _read(text, ",", ".") / scale)


def units(text: pa.Array) -> list[str]:
    """The different currency and per cent signs that occur."""
    found = pc.extract_regex(text, rf"(?P<unit>{_CURRENCY}|%)").drop_null()
    return sorted(pc.unique(found.field("unit")).to_pylist())


def _read(text: pa.Array, mark: str, separator: str) -> np.ndarray:
    # The last alternative is the Indian grouping, 12,34,567.
    whole = (
        rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{separator} ][0-9]{{3}})+"
        rf"|[1-9][0-9]?(?:[{separator}][0-9]{{2}})+[{separator}][0-9]{{3}}"
    )
    number = rf"(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:e[+-]?[0-9]{{1,4}})?"
    valid = matches(text, rf"(?i)^-?(?:{number}|inf|infinity)$")
    digits = pc.replace_substring_regex(text.filter(valid), f"[{separator} ]", "")
    values = np.full(len(text), np.nan)
    values[valid] = pc.cast(pc.replace_substring(digits, mark, "."), pa.float64())
    return values
