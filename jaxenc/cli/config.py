"""Config files: TOML whose keys are the flags. They hold values only, and nothing in them is run.

A key at the top level serves every command that has that flag. One under a table such as ``[fit]`` serves
that command alone, and wins. A flag wins over both.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin, get_type_hints

from jaxenc.cli.options import convert_names, split_names
from jaxenc.data.decoding import read_toml
from jaxenc.errors import DataError, suggest

Command = Callable[..., Any]
_NEVER_KEYS = ("data", "out", "config", "json")


def configure(name: str, arguments: inspect.BoundArguments, commands: Mapping[str, Command]) -> None:
    """Fill in, from the file of ``--config``, whatever the command ``name`` was not given as a flag."""
    path = arguments.arguments["config"]
    keys = {command: _keys(function) for command, function in commands.items()}
    document = _normalised(read_toml(path), path)
    tables = {command: document.pop(command) for command in keys if isinstance(document.get(command), dict)}
    # [study] is only a heading: its keys count as those of the top level.
    heading = document.pop("study") if isinstance(document.get("study"), dict) else {}
    shared = _normalised(heading, path, beside=document)
    _require_known(shared, {*keys, *(key for known in keys.values() for key in known)}, f"{path}")
    for command, table in tables.items():
        tables[command] = _normalised(table, path)
        _require_known(tables[command], set(keys[command]), f"the [{command}] table of {path}")
    values = {key: value for key, value in shared.items() if key in keys[name]} | tables.get(name, {})
    for key, value in values.items():
        owner, hint = keys[name][key]
        if owner is None:
            if key not in arguments.arguments:
                arguments.arguments[key] = _validated(key, value, hint, path)
            continue
        options = arguments.arguments.get(owner, arguments.signature.parameters[owner].default)
        if getattr(options, key) is None:
            arguments.arguments[owner] = replace(options, **{key: _validated(key, value, hint, path)})


def _keys(command: Command) -> dict[str, tuple[str | None, Any]]:
    """For each key that a command takes, the argument that groups it, if any, and its type."""
    keys: dict[str, tuple[str | None, Any]] = {}
    hints = get_type_hints(command, include_extras=True)
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.default):
            inner = get_type_hints(type(parameter.default), include_extras=True)
            keys |= {field.name: (name, inner[field.name]) for field in fields(parameter.default)}
        elif parameter.kind is parameter.KEYWORD_ONLY and name not in _NEVER_KEYS:
            keys[name] = (None, hints[name])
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
