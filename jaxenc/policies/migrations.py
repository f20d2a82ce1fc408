"""Bringing a stored policy up to the present format, one step for each change.

To change the format, add a step that turns a file of the last format into one of the new. That raises FORMAT.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Stored = tuple[dict[str, Any], dict[str, np.ndarray]]
"""A file's JSON document, and its arrays by name."""


def _from_1(document: dict[str, Any], arrays: dict[str, np.ndarray]) -> Stored:
    """Format 2 gives a mixture a cap. It may also hold shorter lists, and a sketch of the training rows."""
    if document.get("kind") == "mixture" and isinstance(document.get("policy"), dict):
        document["policy"]["at_most"] = None
    return document, arrays


def _from_2(document: dict[str, Any], arrays: dict[str, np.ndarray]) -> Stored:
    """Format 3 names a mixture's arms, who can get each, and any cluster that shares an offer."""
    if document.get("kind") == "mixture" and isinstance(document.get("policy"), dict):
        document["policy"]["offers"] = {"arms": ["0", "1"], "eligible": [], "cluster": None}
    return document, arrays


def _from_3(document: dict[str, Any], arrays: dict[str, np.ndarray]) -> Stored:
    """Format 4 has labels for columns and values. It may hold a decision tree, or a mixture's typical row."""
    return document | {"labels": {}}, arrays


STEPS: list[Callable[..., Stored]] = [_from_1, _from_2, _from_3]
FORMAT = len(STEPS) + 1


def migrate(document: dict[str, Any], arrays: dict[str, np.ndarray]) -> Stored:
    """The contents of a file of any format, as the present format would hold them."""
    for step in STEPS[int(document["format"]) - 1 :]:
        document, arrays = step(document, arrays)
    return document, arrays
