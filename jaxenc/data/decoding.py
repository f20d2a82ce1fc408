"""From bytes to text, by a file's own marks where it has them."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxenc.data import limits
from jaxenc.data.options import option, shown
from jaxenc.errors import DataError

if TYPE_CHECKING:
    from charset_normalizer import CharsetMatch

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


def to_utf8(content: bytes, name: str, encoding: str | None = None) -> tuple[bytes, list[str]]:
    """The content as UTF-8 without a byte-order mark, and a note if its encoding had to be inferred."""
    notes: list[str] = []
    declared = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    codec = declared or encoding or _wide(content)
    try:
        if not (codec in (None, "utf-8") and content.isascii()):
            content = content.decode(codec or "utf-8").encode()
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        line = content.count(b"\n", 0, start) + 1
        if codec or _mostly_utf8(content):
            raise DataError(
                f"{name} is not valid {codec or 'utf-8'}: line {line:,} has the bytes "
                f"{content[start : start + 4]!r}. Correct that line, or name the encoding, for example with "
                f"{option('encoding', 'cp1252')}."
            ) from error
        codec, example = _code_page(content, name, line)
        content = content.decode(codec).encode()
        notes.append(
            f"{name} is not UTF-8, and was read as {codec}, which gives {shown(example)} on line {line:,}. "
            "If that is misspelt, set --encoding."
        )
    return content.removeprefix(codecs.BOM_UTF8), notes


def read_toml(path: Path) -> dict[str, Any]:
    """The contents of a TOML file, however an editor has encoded it."""
    try:
        return tomllib.loads(_settings_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DataError(
            f"The config file {path} is not valid TOML: {error}. Write one key = value to a line, with text "
            "in "
            'straight quotes, as in outcome = "earnings".'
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


def _wide(content: bytes) -> str | None:
    """UTF-16 without a mark shows in the zero that pads each digit and delimiter."""
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _sample(content: bytes) -> list[bytes]:
    """Some of the different fields that are not ASCII."""
    start = re.search(rb"[\x80-\xff]", content)
    begin = max((start.start() if start else 0) - 40, 0)
    return list(dict.fromkeys(_NOT_ASCII.findall(content[begin : begin + 2**18])))[:500]


def _mostly_utf8(content: bytes) -> bool:
    """Reading a UTF-8 file with a stray byte as a code page would garble all its other accents."""
    fields = _sample(content)
    return 2 * sum("\ufffd" not in field.decode(errors="replace") for field in fields) >= max(len(fields), 1)


def _code_page(content: bytes, name: str, line: int) -> tuple[str, str]:
    """The code page in which the text reads as words, and one such word."""
    import charset_normalizer

    fields = _sample(content)
    sample = b"\n".join(fields)
    if _decodes(content, "cp1252") and _looks_western(sample.decode("cp1252")):
        return "cp1252", fields[0].decode("cp1252")
    guesses = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)
    valid = [guess for guess in guesses if _decodes(content, guess.encoding)]
    readings = {guess.encoding: fields[0].decode(guess.encoding, "replace") for guess in valid[:3]}
    if valid and valid[0].coherence > 0 and all(_worse(guess, valid[0]) for guess in valid[1:]):
        return valid[0].encoding, readings[valid[0].encoding]
    choices = ", ".join(f"{shown(text)} in {codec}" for codec, text in readings.items())
    raise DataError(
        f"{name} is not UTF-8, and its code page is ambiguous: line {line:,} reads "
        f"{choices or repr(fields[0])}. Name it, for example with "
        f"{option('encoding', next(iter(readings), 'cp1252'))}, or save it as UTF-8."
    )


def _worse(guess: "CharsetMatch", best: "CharsetMatch") -> bool:
    return guess.chaos > best.chaos or guess.coherence < best.coherence


def _decodes(content: bytes, codec: str) -> bool:
    try:
        content.decode(codec)
    except UnicodeError:
        return False
    return True


def _looks_western(text: str) -> bool:
    """Western words have an accent here and there. Other scripts misread as cp1252 give runs of them."""
    foreign = {char for char in text if not char.isascii()}
    letters = {char for char in foreign if unicodedata.category(char) in ("Ll", "Lu")}
    sign_inside_word = re.search(r"[A-Za-z][³¹¿¥£¾¼½±][a-z]", text)
    return (
        foreign <= letters | _WESTERN_SIGNS
        and not re.search(r"[^\x00-\x7f]{4}", text)
        and not sign_inside_word
    )
