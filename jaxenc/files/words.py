"""When two spellings are the same label, and which words mean yes, no and missing."""

import re
import unicodedata
import zlib
from collections.abc import Iterable
from decimal import Decimal

MISSING = frozenset(
    {"", ".", "..", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "n.a", "<na>", "nan", "-nan", "nat"}
    | {"null", "(null)", "\\n", "missing", "(missing)", "(blank)", "#n/a", "#na", "#null!", "#nv"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # Stata's and SAS's extended missing values
)
MISSING_AMONG_VALUES = MISSING | {"none", "nil"}
"""Among numbers, dates or yes and no these mean missing. Among labels, "None" is an answer."""

YES_NO = (
    ({"yes", "y"}, {"no", "n"}),
    ({"true", "t"}, {"false", "f"}),
    ({"treated", "treatment", "treat", "t", "intervention"}, {"control", "c", "untreated", "not treated"}),
    ({"encouraged"}, {"not encouraged", "control"}),
    ({"ja"}, {"nein", "nee", "nej"}),
    ({"oui"}, {"non"}),
    ({"si", "sí", "sì"}, {"no"}),
    ({"wahr"}, {"falsch"}),
    ({"vrai"}, {"faux"}),
    ({"verdadero"}, {"falso"}),
)
TRUTH = {"1": 1.0, "0": 0.0} | {
    word: value for yes, no in YES_NO for words, value in ((yes, 1.0), (no, 0.0)) for word in words
}

_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]{1,40}(\.[0-9]{0,40})?|\.[0-9]{1,40})(e[+-]?[0-9]{1,2})?")
_INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b\u200e\u200f\u2060\u00ad"))
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
"""East Asian keyboards type digits and Latin letters as characters of their own."""
_TYPOGRAPHY = str.maketrans("‘’“”–−", "''\"\"--") | FULL_WIDTH


def clean(text: object) -> str:
    """Text without stray or invisible spaces."""
    return " ".join(unicodedata.normalize("NFC", str(text)).translate(_INVISIBLE).split())


def number_text(value: float) -> str:
    """A number as a label: 1.0 is "1"."""
    return str(int(value)) if float(value).is_integer() and abs(value) < 1e21 else str(value)


def key(label: object) -> str:
    """A label in canonical form, the same whatever its case, spaces and way of writing a number."""
    text = str(label)
    if text.isascii() and text.isdigit():  # The usual ID, of which there may be a million.
        return text.lstrip("0") or "0"
    text = clean(text).translate(_TYPOGRAPHY).casefold()
    if not _PLAIN_NUMBER.fullmatch(text):
        return text
    digits = f"{Decimal(text):f}"
    digits = digits.rstrip("0").rstrip(".") if "." in digits else digits
    return "0" if digits == "-0" else digits


def checksum(label_key: str) -> int:
    """A label as a number that is the same on every machine."""
    return zlib.crc32(label_key.encode(errors="replace"))


def name_key(name: object) -> str:
    """A column name in canonical form, the same whatever its case, spaces and underscores."""
    return re.sub(r"[ _]+", "_", clean(name).translate(_TYPOGRAPHY).casefold())


def is_number(label_key: str) -> bool:
    return bool(_PLAIN_NUMBER.fullmatch(label_key))


def order(label_key: str) -> tuple[float, str]:
    """Sorts numbers by size, and words after them."""
    return float(label_key) if is_number(label_key) else float("inf"), label_key


def is_yes_no(keys: set[str]) -> bool:
    """Whether the labels all come from one pair of opposites, so that merging them loses nothing."""
    words = keys - {"0", "1"}
    return any(words <= yes | no for yes, no in YES_NO)


def is_mostly_yes_no(keys: Iterable[str], counts: Iterable[int]) -> bool:
    """Whether most rows hold a word for yes or no."""
    votes = (n if key in TRUTH and not is_number(key) else -n for key, n in zip(keys, counts, strict=True))
    return sum(votes) > 0
