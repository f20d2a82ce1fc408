"""Reading the config of a sweep that an earlier release stored.

A key that a stored config lacks takes its default, so a new key needs nothing here if its default is what
sweeps did before. For any other change, add a step from the last format to the new. That raises FORMAT.
"""

from collections.abc import Callable
from typing import Any


def _from_1(config: dict[str, Any]) -> dict[str, Any]:
    """Format 1 trained on raw scores. Its rows lack ``skill`` and ``policy_class``, and stay so."""
    return {"denoise": None} | config


STEPS: list[Callable[[dict[str, Any]], dict[str, Any]]] = [_from_1]
FORMAT = len(STEPS) + 1


def migrate(config: dict[str, Any], format: int, defaults: dict[str, Any]) -> dict[str, Any]:
    """A config that was stored in some ``format``, as the present one would write it."""
    for step in STEPS[format - 1 :]:
        config = step(config)
    tables = {key: table | config.get(key, {}) for key, table in defaults.items() if isinstance(table, dict)}
    return defaults | config | tables
