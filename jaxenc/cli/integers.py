"""Refusing what is not plainly a whole number, where Cyclopts or Pydantic would round it or guess."""

import re
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation
from typing import Annotated, Any, Literal, get_args, get_origin

from jaxenc.errors import DataError

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+")


def takes_integers(hint: Any) -> bool:
    """Whether every value of a type is an integer, be it optional, one of a list or one of a few choices."""
    return _kinds(hint) - {type(None), type(...)} == {int}


def _kinds(hint: Any) -> set[Any]:
    parts = get_args(hint)
    if get_origin(hint) is Literal:
        return set(map(type, parts))
    if get_origin(hint) is Annotated:
        return _kinds(parts[0])
    if not parts:
        return {type(...) if hint is ... else hint}
    return set().union(*map(_kinds, parts))


def require_whole(subject: str, text: str) -> None:
    """Refuse a fraction, or a number whose mark may set off thousands. Other faults are the parser's."""
    text = text.strip()
    if _GROUPED.fullmatch(text):
        raise DataError(
            f"{subject} is {text}, which is ambiguous: a point or a comma can mark thousands or decimals. "
            f"Write a whole number in digits alone, such as {re.sub('[.,]', '', text)}."
        )
    try:
        number = Decimal(text.replace(",", "."))
    except InvalidOperation:
        return
    if number.is_finite() and number != number.to_integral_value():
        raise DataError(f"{subject} is {text}, which is a fraction. Give a whole number.")


def check_flags(_app: object, _commands: object, arguments: Iterable[Any]) -> None:
    """Check every integer flag as it was typed. Cyclopts calls an app's ``config`` before it converts any."""
    for argument in arguments:
        if takes_integers(argument.hint):
            for token in argument.tokens:
                require_whole(token.keyword or argument.name, token.value)
