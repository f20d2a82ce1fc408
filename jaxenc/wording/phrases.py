"""Values, lists, counts and options as they read within a sentence."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import astuple
from typing import Any


def option(name: str, value: object) -> str:
    """An option as it is written on the command line and in Python, for a message that serves both."""
    flag = "--" + name.replace("_", "-")
    if value is True:
        return f"{flag} (in Python, {name}=True)"
    if isinstance(value, Mapping):
        typed = " ".join(f"{key}={item}" for key, item in value.items())
    else:
        typed = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    if not typed.replace("=", "").replace("-", "_").replace(",", "_").isidentifier() and not typed.isdigit():
        typed = repr(typed)
    return f"{flag} {typed} (in Python, {name}={value!r})"


def shown(value: object) -> str:
    """A value from the user's data, quoted, cut short and free of control characters."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(values: Iterable[object], most: int = 5) -> str:
    """The first few of some values, and how many more there are."""
    items = list(values)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(shown, items[:most])) + more


def counted(count: int, noun: str = "row") -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def either(choices: Sequence[str], last: str = "or") -> str:
    """ "a", "a or b", or "a, b or c"."""
    return f" {last} ".join(filter(None, [", ".join(choices[:-1]), *choices[-1:]]))


def number(value: float) -> str:
    """A value from the user's data, in full. A year gets no separator."""
    import numpy as np  # The command line imports this module before it needs any number.

    if not float(value).is_integer() and abs(value) < 1e7 and float(np.float32(value)) == value:
        value = float(str(np.float32(value)))  # The file held it in single precision.
    return f"{value:z{',' if abs(value) >= 10_000 else ''}.12g}"


def about(value: float) -> str:
    """A figure to three significant digits, with no exponent."""
    if not value or not math.isfinite(value):
        return f"{value:zg}"
    places = 2 - math.floor(math.log10(abs(value)))
    return f"{round(value, places):z,.{max(places, 0)}f}".replace("-", "−")


def to_scale(value: float, spread: float) -> str:
    """A mean, with the digits that tell it from others among values of this ``spread``."""
    places = 2 - math.floor(math.log10(spread)) if spread > 0 else 2
    return number(round(value, places))


def groups(
    column: str | None, labels: Sequence[str], named: Sequence[str | None], where: bool = False, most: int = 4
) -> str:
    """One or more groups, in words if they are all ``named``. A label such as 1 needs its ``column``.

    ``where`` gives the form that follows a figure: "among women", or "where sex = 2".
    """
    if column is None:
        return "the study"
    if all(named):
        shown = [*map(str, named[:most]), *([f"{len(named) - most} more"] if named[most:] else [])]
        return "among " * where + either(shown, "and")
    if where:
        return f"where {column} = {', '.join(labels)}"
    noun, more = (
        "groups" if labels[1:] else "group",
        f" and {len(labels) - most} more" if labels[most:] else "",
    )
    return (
        f"{noun if column.lower() == 'group' else f'the {noun} {column} ='} {', '.join(labels[:most])}{more}"
    )


def points(share: Any) -> str:
    """The estimate of a change in a share, in percentage points, with as many digits as it supports."""
    value, bracket, interval = str(type(share)(*(100 * number for number in astuple(share)))).partition(" (")
    return f"{value} percentage points{bracket}{interval}"


def short(share: Any, unit: str) -> str:
    """The same, to one decimal."""
    value, low, high = (f"{100 * number:z.1f}" for number in (share.estimate, share.low, share.high))
    return f"{value} {unit}" + (f" (95% interval {low} to {high})" if share.se > 0 else "")


STYLES: dict[str, Callable[..., str]] = {
    **{style.__name__: style for style in (shown, listed, counted, points, short, about)},
    "people": lambda count: about(count) if count >= 100 else f"{count:.0f}",
    "joined": ", ".join,
    "hundredths": lambda share, spec: format(100 * share, spec),
    "shares": lambda span: f"{span.low:.1%} to {span.high:.1%}",
    "amount": lambda span: "an amount that cannot be estimated" if math.isinf(span.low) else str(span),
}
"""The ways in which a template can show a figure."""
