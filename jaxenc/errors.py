"""The exceptions and the warning that jaxenc raises, and the checks of arguments that every layer uses."""

import math
import sys
import warnings
from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches
from numbers import Real


class JaxencError(Exception):
    """Base of every error that jaxenc raises on purpose."""


class DataError(JaxencError, ValueError):
    """The data or a setting cannot be used. The message names the cause and the remedy."""


class InfeasibleError(JaxencError):
    """No policy meets the limits.

    ``attainable`` maps the name of each limit at fault to the (low, high) range that can be met.
    """

    def __init__(self, message: str, attainable: Mapping[str, tuple[float, float]] | None = None) -> None:
        super().__init__(message)
        self.attainable = dict(attainable or {})


class JaxencWarning(UserWarning):
    """A result was computed, but something about it needs the reader's attention."""


def suggest(name: object, choices: Iterable[object]) -> str:
    """A sentence that points from a mistyped name to the nearest valid one, or else lists them."""
    valid = [str(choice) for choice in choices]
    by_lowercase = {choice.lower(): choice for choice in valid}
    nearest = get_close_matches(str(name).lower(), by_lowercase, n=1)
    if nearest:
        return f"Did you mean {by_lowercase[nearest[0]]!r}?"
    more = f" and {len(valid) - 12} more" if len(valid) > 12 else ""
    return f"Choose from {', '.join(map(repr, valid[:12]))}{more}."


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    """Refuse a ``value`` that is not one of the ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{argument} is {value!r}, which is not known. {suggest(value, choices)}")


def checked_number(name: str, value: object, least: float, most: float, remedy: str) -> float:
    """``value`` as a finite float from ``least`` to ``most``. The error for any other ends in ``remedy``."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (math.isfinite(number) and least <= number <= most):
        raise DataError(f"{name} is {value!r}. {remedy}")
    return number


def emit(messages: Iterable[str]) -> None:
    """Raise each message as a warning against whoever called into this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxenc", "contextlib"):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, JaxencWarning, stacklevel=level)
