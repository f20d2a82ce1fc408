"""From a code and its figures to a sentence.

The TOML files beside this one hold a template for each code. A template is a format string, and also has:

    {name:listed}          one of the STYLES
    {name:?yes|no}         a choice by whether the figure is true; ``no`` may be left out
    {name:?up|zero|down}   a choice by its sign
    {name:plural one|more} a choice by its length
    {name:groups}          one or more of the ``study``'s groups; ``where`` is the form after a figure
    {@code}                another template, with the same figures
"""

import tomllib
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from importlib.resources import files
from string import Formatter
from typing import Any

from jaxenc.wording.phrases import STYLES

_FORMATTER = Formatter()
_COUNTING = {
    "blank-number",
    "blank-category",
    "blank-in-tree",
    "unseen-categories",
    "unseen-in-tree",
    "far-from-training",
    "eligibility-blank",
    "values-between-levels",
    "values-not-on-card",
    "rows-left-out",
    "future-dates",
    "formulas-guarded",
}


class Sentence(str):
    """Text with the code of its template, by which a program can know it whatever its words."""

    code: str
    figures: dict[str, Any] | None = None
    """Those of a note that counts rows, so that the notes of several pieces of a table can be added up."""

    @classmethod
    def of(cls, code: str, text: str) -> "Sentence":
        sentence = cls(text)
        sentence.code = code
        return sentence


@cache
def templates() -> dict[str, str]:
    """Every template, by its code."""
    books = (file for file in files(__package__).iterdir() if file.name.endswith(".toml"))
    return {code: text for book in books for code, text in tomllib.loads(book.read_text("utf-8")).items()}


def say(code: str, /, **figures: Any) -> str:
    """The sentence with this code, filled in with the ``figures``."""
    sentence = Sentence.of(code, "".join(_pieces(templates()[code], figures)))
    if code in _COUNTING:
        sentence.figures = figures
    return sentence


def added_up(notes: Iterable[str]) -> list[str]:
    """The notes of several pieces of one table, each once, with their counts of rows added."""
    found: dict[Any, str] = {}
    for note in notes:
        if not isinstance(note, Sentence) or (figures := note.figures) is None:
            found.setdefault(note, note)
            continue
        subject = note.code, *(figures.get(name) for name in ("column", "encoding", "name", "arm", "what"))
        if earlier := getattr(found.get(subject), "figures", None):
            lists = {
                name: [*dict.fromkeys([*earlier[name], *figures[name]])]
                for name in {"unseen", "values"} & {*figures}
            }
            figures = earlier | lists | {"count": earlier["count"] + figures["count"]}
        found[subject] = Sentence.of(note.code, "".join(_pieces(templates()[note.code], figures)))
        vars(found[subject])["figures"] = figures
    return list(found.values())


def after(sentence: str, opening: str) -> str:
    """The ``sentence`` with an opening before it. It keeps its code."""
    return Sentence.of(getattr(sentence, "code", ""), f"{opening} {sentence}")


def codes(sentences: Iterable[str]) -> tuple[str | None, ...]:
    """The code of each sentence, or None for plain text."""
    return tuple(getattr(one, "code", None) or None for one in sentences)


def branches(choice: str) -> list[str]:
    """The templates between the bars of a choice. Bars within braces belong to inner choices."""
    found, depth = [""], 0
    for char in choice:
        depth += (char == "{") - (char == "}")
        found[-1:] = [found[-1], ""] if char == "|" and not depth else [found[-1] + char]
    return found


def _pieces(template: str, figures: Mapping[str, Any]) -> Iterator[str]:
    for text, name, spec, conversion in _FORMATTER.parse(template):
        yield text
        if name is None or spec is None:
            continue
        if name.startswith("@"):
            yield from _pieces(templates()[name[1:]], figures)
            continue
        value, (style, _, detail) = _FORMATTER.get_field(name, (), figures)[0], spec.partition(" ")
        if spec.startswith("?"):
            ways = branches(spec[1:])
            chosen = int(value <= 0) + int(value < 0) if len(ways) == 3 else int(not value)
            yield from _pieces([*ways, ""][chosen], figures)
        elif style == "plural":
            yield from _pieces(branches(detail)[len(value) != 1], figures)
        elif style in ("groups", "where"):
            yield figures["study"]._name_groups(value, style == "where")
        elif style in STYLES:
            yield STYLES[style](value, *([detail.format_map(figures)] if detail else []))
        else:
            yield format(_FORMATTER.convert_field(value, conversion), spec)
