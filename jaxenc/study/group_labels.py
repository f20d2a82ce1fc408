"""Which groups are compared with which."""

from collections.abc import Iterable, Sequence
from itertools import permutations
from typing import Any, Self


class GroupLabels(tuple[str, ...]):
    """The labels of groups from several columns. Each is compared only with the others of its column."""

    columns: tuple[int, ...]

    @classmethod
    def of(cls, labels: Iterable[str], columns: Iterable[int]) -> Self:
        found = cls(labels)
        found.columns = tuple(columns)
        return found


def compared(labels: Sequence[str]) -> list[tuple[int, int]]:
    """The codes of every ordered pair of groups between which there is a gap."""
    columns = getattr(labels, "columns", [0] * len(labels))
    return [(a, b) for a, b in permutations(range(len(labels)), 2) if columns[a] == columns[b]]


def in_group(group: Any, code: int) -> Any:
    """Which rows are in a group, [n]. ``group`` is [n] codes, or one line of them for each column."""
    return group == code if group.ndim == 1 else (group == code).any(axis=0)
