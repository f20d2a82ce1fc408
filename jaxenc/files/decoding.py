"""From bytes to text, by a file's own marks where it has them."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxenc.errors import DataError
from jaxenc.files import limits
from jaxenc.wording.phrases import option, shown
from jaxenc.wording.sentences import say

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [f"cp{page}" for page in (1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 949, 950)] + [
    "gbk"
]
_NOT_ASCII = re.compile(rb"[^\r\n,;\t\x80-\xff]{0,40}[\x80-\xff][^\r\n,;\t]{0,80}")
_WESTERN_SIGNS = set("€£¥¢°§©®±µ·×÷–—‘’“”„«»…•™½¼¾²³ºª¿¡´\u00a0")


def to_utf8(content: bytes, name: str, encoding: str | None = None) -> tuple[bytes, str | None, list[str]]:
    """The content as UTF-8 without a byte-order mark, its encoding unless it is plain ASCII, and a note if
    that had to be inferred."""
    notes: list[str] = []
    declared = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    codec = declared or encoding or _unmarked_utf16(content)
    try:
        if not (codec in (None, "utf-8") and content.isascii()):
            content = content.decode(codec or "utf-8").encode()
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        if not is_wide(content, encoding):
            require_not_binary(content, name)
        line = content.count(b"\n", 0, start) + 1
        if codec or _mostly_utf8(content):
            raise DataError(
                f"{name} is not valid {codec or 'utf-8'}: line {line:,} has the bytes "
                f"{content[start : start + 4]!r}. Correct that line, or name the encoding, for example with "
                f"{option('encoding', 'cp1252')}."
            ) from error
        codec, example = _code_page(content, name, line)
        content = content.decode(codec).encode()
        notes.append(say("encoding-inferred", name=name, codec=codec, example=example, line=line))
    return content.removeprefix(codecs.BOM_UTF8), codec or (None if content.isascii() else "utf-8"), notes


def require_not_binary(content: bytes, name: str) -> None:
    """Refuse a file that starts with more control characters than any text has."""
    head = content[:4096].lstrip()
    if len(re.findall(rb"[\x00-\x08\x0e-\x1a]", head)) > 2 + len(head) / 100:
        raise not_a_table(name, "a binary file of an unknown kind")


def not_a_table(name: str, what: str) -> DataError:
    return DataError(f"{name} is {what}, not a table. Save it as CSV, Parquet, Excel, Stata, SPSS or SAS.")


def is_wide(head: bytes, encoding: str | None) -> bool:
    """Whether a text may have characters whose bytes look like line breaks or quotation marks."""
    marked = any(head.startswith(mark) for mark, codec in _MARKS if codec != "utf-8")
    named = encoding is not None and '\n"'.encode(encoding).removeprefix(codecs.BOM_UTF8) != b'\n"'
    return marked or named or "2022" in (encoding or "") or _unmarked_utf16(head) is not None


def read_toml(path: Path, parse_float: Callable[[str], Any] = float) -> dict[str, Any]:
    """The contents of a TOML file, however an editor has encoded it."""
    try:
        return tomllib.loads(_settings_text(path), parse_float=parse_float)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DataError(
            f"The config file {path} is not valid TOML: {error}. Write one key = value to a line, with text "
            'in straight quotes, as in outcome = "earnings", and numbers without commas, as in 1500 or 0.3.'
        ) from error


def _settings_text(path: Path) -> str:
    """The text of a small file of settings, with plain line ends and spaces."""
    try:
        with open(path, "rb") as file:
            content = file.read(limits.CONFIG_BYTES + 1)
    except OSError as error:
        raise DataError(f"Cannot read the config file {path}: {error.strerror}. Check the path.") from error
    if len(content) > limits.CONFIG_BYTES:
        raise DataError(
            f"{path} is over the limit of {limits.CONFIG_BYTES:,} bytes for a config. Check the path."
        )
    try:
        text = to_utf8(content, str(path))[0].decode()
    except DataError as error:
        raise DataError(f"The encoding of the config file {path} is unclear. Save it as UTF-8.") from error
    return re.sub(r"\r+\n?", "\n", text).replace("\u00a0", " ").rstrip("\x1a")


def _unmarked_utf16(content: bytes) -> str | None:
    """The UTF-16 codec of a file with no byte-order mark, told by the zeros that pad ASCII. Else None."""
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _non_ascii_fields(content: bytes) -> list[bytes]:
    """Up to 500 distinct fields with non-ASCII bytes, from near the first such byte."""
    start = re.search(rb"[\x80-\xff]", content)
    begin = max((start.start() if start else 0) - 40, 0)
    return list(dict.fromkeys(_NOT_ASCII.findall(content[begin : begin + 2**18])))[:500]


def _mostly_utf8(content: bytes) -> bool:
    """Whether most non-ASCII fields are valid UTF-8, which reading as a code page would garble."""
    fields = _non_ascii_fields(content)
    return 2 * sum("\ufffd" not in field.decode(errors="replace") for field in fields) >= max(len(fields), 1)


def _code_page(content: bytes, name: str, line: int) -> tuple[str, str]:
    """The code page in which the text reads as words, and one such word."""
    import charset_normalizer

    fields = _non_ascii_fields(content)
    sample = b"\n".join(fields)
    if _decodes(content, "cp1252") and looks_western(sample.decode("cp1252")):
        return "cp1252", fields[0].decode("cp1252")
    guesses = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)
    valid = [guess for guess in guesses if _decodes(content, guess.encoding)]
    readings = {guess.encoding: fields[0].decode(guess.encoding, "replace") for guess in valid[:3]}
    worse = (guess.chaos > valid[0].chaos or guess.coherence < valid[0].coherence for guess in valid[1:])
    if valid and valid[0].coherence > 0 and all(worse):
        return valid[0].encoding, readings[valid[0].encoding]
    choices = ", ".join(f"{shown(text)} in {codec}" for codec, text in readings.items())
    raise DataError(
        f"{name} is not UTF-8, and its code page is ambiguous: line {line:,} reads "
        f"{choices or repr(fields[0])}. Name it, for example with "
        f"{option('encoding', next(iter(readings), 'cp1252'))}, or save it as UTF-8."
    )


def _decodes(content: bytes, codec: str) -> bool:
    try:
        content.decode(codec)
    except UnicodeError:
        return False
    return True


def looks_western(text: str) -> bool:
    """Whether accents are sparse, as in Western words. Other scripts misread as cp1252 give runs."""
    foreign = {char for char in text if not char.isascii()}
    letters = {char for char in foreign if unicodedata.category(char) in ("Ll", "Lu")}
    sign_inside_word = re.search(r"[A-Za-z][³¹¿¥£¾¼½±][a-z]", text)
    run = re.search(r"[^\x00-\x7f]{4}", text)
    return foreign <= letters | _WESTERN_SIGNS and not run and not sign_inside_word
