"""Config files: TOML whose keys are the flags. They hold values only, and nothing in them is run.

A key at the top level serves every command that has that flag. One under a table such as ``[fit]`` serves
that command alone, and wins. A flag wins over both.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin, get_type_hints

from jaxenc.cli.integers import require_whole, takes_integers
from jaxenc.cli.options import convert_names, split_names
from jaxenc.errors import DataError, suggest
from jaxenc.files.decoding import read_toml

Command = Callable[..., Any]
_NEVER_KEYS = ("data", "out", "config", "json")


class _Written(float):
    """A number that remembers how it was written, since 1.000 may have been meant for a thousand."""

    def __init__(self, text: str) -> None:
        self.text = text


def configure(name: str, arguments: inspect.BoundArguments, commands: Mapping[str, Command]) -> None:
    """Fill in, from the file of ``--config``, whatever the command ``name`` was not given as a flag."""
    path = arguments.arguments["run"].config
    keys = {command: _keys(function) for command, function in commands.items()}
    document = _normalised(read_toml(path, _Written), path)
    tables = {command: document.pop(command) for command in keys if isinstance(document.get(command), dict)}
    # [study] is only a heading: its keys count as those of the top level.
    heading = document.pop("study") if isinstance(document.get("study"), dict) else {}
    shared = _normalised(heading, path, beside=document)
    _require_known(shared, {*keys, *(key for own in keys.values() for key in own)}, f"{path}")
    for command, table in tables.items():
        tables[command] = _normalised(table, path)
        _require_known(tables[command], set(keys[command]), f"the [{command}] table of {path}")
    known = keys[name]
    values = {key: value for key, value in shared.items() if key in known} | tables.get(name, {})
    for key, value in values.items():
        (name, *within), hint = known[key]
        flagged = arguments.arguments.get(
            name, arguments.signature.parameters[name].default if within else None
        )
        arguments.arguments[name] = _filled(flagged, within, partial(_validated, key, value, hint, path))


def _filled(options: Any, within: list[str], value: Callable[[], Any]) -> Any:
    """Nested ``options`` with the field at the end of the path ``within`` set, unless a flag has set it."""
    if not within:
        return value() if options is None else options
    return replace(options, **{within[0]: _filled(getattr(options, within[0]), within[1:], value)})


def _keys(owner: Any) -> dict[str, tuple[list[str], Any]]:
    """For each key that a command or a group of options takes, the path to its field, and its type."""
    keys: dict[str, tuple[list[str], Any]] = {}
    hints = get_type_hints(owner, include_extras=True)
    for name, parameter in inspect.signature(owner).parameters.items():
        if is_dataclass(parameter.default):
            inner = _keys(type(parameter.default))
            keys |= {key: ([name, *within], hint) for key, (within, hint) in inner.items()}
        elif parameter.kind is parameter.KEYWORD_ONLY and name not in _NEVER_KEYS:
            keys[name] = [name], hints[name]
    return keys


def _normalised(
    table: Mapping[str, Any], path: Path, beside: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    result = dict(beside or {})
    for key, value in table.items():
        plain = key.strip().lower().replace("-", "_")
        if plain in result:
            raise DataError(f"The key {key!r} is set twice in {path}. Remove one.")
        result[plain] = value
    return result


def _require_known(table: Mapping[str, Any], known: set[str], where: str) -> None:
    for key, value in table.items():
        if key in _NEVER_KEYS:
            raise DataError(f"{key!r} cannot be set in {where}. Give it on the command line.")
        if key not in known:
            what = "table" if isinstance(value, dict) else "key"
            raise DataError(f"Unknown {what} {key!r} in {where}. {suggest(key, sorted(known))}")


def _validated(key: str, value: Any, hint: Any, path: Path) -> Any:
    from pydantic import TypeAdapter, ValidationError

    kind, *notes = get_args(hint) if get_origin(hint) is Annotated else (hint,)
    choices = (kind, *get_args(kind))
    if takes_integers(kind):
        for entry in value if isinstance(value, list) else [value]:
            require_whole(f"The key {key!r} in {path}", getattr(entry, "text", str(entry)))
    value = float(value) if isinstance(value, _Written) else value
    if list[str] in choices:
        names = any(getattr(note, "converter", None) is convert_names for note in notes)
        value = split_names(value) if names and isinstance(value, str) else _entries(value)
    elif str in choices and isinstance(value, int | float) and not isinstance(value, bool):
        value = str(value)
    try:
        # Strict for booleans alone, since Pydantic would otherwise take true for the number 1.
        return TypeAdapter(kind).validate_python(value, strict=isinstance(value, bool))
    except ValidationError as error:
        expected = error.errors()[0]["msg"].replace("Input should", "It should")
        raise DataError(f"The key {key!r} in {path} is {value!r}. {expected}.") from error


def _entries(value: Any) -> list[str]:
    """What repeating a flag would give: a table ``{Z = 1}`` is ``["Z=1"]``."""
    if isinstance(value, dict):
        return [f"{name}={entry}" for name, item in value.items() for entry in _entries(item)]
    return [entry for item in value for entry in _entries(item)] if isinstance(value, list) else [str(value)]
