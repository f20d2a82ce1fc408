"""Drawing whom to encourage from each person's chance, by tickets that depend only on who they are."""

import hashlib
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxenc.errors import DataError
from jaxenc.estimation.arms import any_arm, drawn_arm
from jaxenc.files import words
from jaxenc.files.numbers import matches
from jaxenc.files.table import Table
from jaxenc.study.rows import identities
from jaxenc.wording.phrases import shown


def check_count(name: str, value: Any) -> int:
    """Refuse a ``value`` that is not a whole number, 0 or more."""
    if not isinstance(value, Integral) or isinstance(value, bool) or value < 0:
        raise DataError(f"{name} must be a whole number, 0 or more, but it is {value!r}.")
    return int(value)


class Tickets(NamedTuple):
    """Two permanent uniform numbers for each unit of a draw: a person, or a cluster that shares an offer."""

    ticket: np.ndarray
    tie_break: np.ndarray
    names: np.ndarray
    first: np.ndarray  # each unit's first row
    unit: np.ndarray  # each row's unit

    @classmethod
    def of(cls, people: Table, start: int, seed: int, id: str | None, cluster: str | None) -> "Tickets":
        """Those of some people, whose first is in row ``start`` of their list.

        They come from a hash, since a library's generator may change.
        """
        unit = first = np.arange(len(people))
        names = None if id is None else identifiers(people, people.find(id, "ID column"))
        if cluster is not None and len(people):
            _, first, unit = np.unique(identities(people, cluster), return_index=True, return_inverse=True)
            names = people.text(cluster)[first]
        keys = [f"row {start + row}" for row in range(len(people))] if names is None else _keys(names)
        seeded, digests = (
            hashlib.blake2b(f"{check_count('seed', seed)}:".encode(), digest_size=16),
            bytearray(),
        )
        for key in keys:
            (own := seeded.copy()).update(key.encode())
            digests += own.digest()
        uniform = (np.frombuffer(digests, "<u8").reshape(-1, 2) >> 11) / 2.0**53
        return cls(
            uniform[:, 0], uniform[:, 1], np.array(keys, object) if names is None else names, first, unit
        )

    def arms(self, probability: np.ndarray) -> np.ndarray:
        """Each row's arm, 0 for the control."""
        return drawn_arm(self.ticket, probability[..., self.first])[self.unit]

    def queue(self, probability: np.ndarray, capped: np.ndarray, start: int) -> pd.DataFrame:
        """The units that could be on a capped list: their place in Rosén's Pareto sampling, and their arm.

        That sampling gives exactly the cap, and very nearly keeps each one's ``capped`` chance. ``drawn``
        says whether a unit would be encouraged without the cap.
        """
        capped = capped[..., self.first]
        able = np.flatnonzero(any_arm(capped) > 0)
        ticket, tie_break, capped = self.ticket[able], self.tie_break[able], capped[..., able]
        chance = any_arm(capped).clip(0, 1)
        columns = {
            "unit": start + able,
            "size": np.bincount(self.unit)[able],
            "key": ticket * (1 - chance) / ((1 - ticket) * chance),
            "tie_break": tie_break,
            "name": pd.array(self.names[able], "string[pyarrow]"),
            "drawn": self.arms(probability)[self.first[able]] > 0,
            # The first ticket decides who is kept, so it would favour the first arms.
            "arm": drawn_arm(tie_break * 2**20 % 1 * any_arm(capped), capped),
        }
        return pd.DataFrame(columns)


def _keys(names: np.ndarray) -> list[str]:
    """``words.key`` of each name. Most IDs are plain, and are their own keys."""
    keys, plain = (
        names.copy(),
        matches(pa.array(names, pa.large_string()), "^(?:[1-9][0-9]*|[a-z][a-z0-9_-]*)$"),
    )
    keys[~plain] = [*map(words.key, names[~plain])]
    return keys.tolist()


def front(queue: pd.DataFrame, at_most: int) -> pd.DataFrame:
    """The first units of a queue that together have at most so many rows."""
    # 007 and 7 share their tickets, so the IDs themselves are the last resort.
    order = np.lexsort((queue["name"].array.argsort().argsort(), queue["tie_break"], queue["key"]))
    return queue.iloc[order[np.cumsum(queue["size"].to_numpy()[order]) <= at_most]]


def identifiers(people: Table, column: str) -> np.ndarray:
    """Each row's ID as it is written. A blank or a duplicate is refused."""
    codes = identities(people, column)
    if (codes < 0).any():
        raise DataError(
            f"The ID column {shown(column)} is blank in {people.where(codes < 0)}. Give every row an ID, or "
            "assign without one."
        )
    names, repeated = people.text(column), np.bincount(codes)[codes] > 1
    if repeated.any():
        first = int(repeated.argmax())
        raise DataError(
            f"The ID column {shown(column)} has a duplicate: {shown(names[first])} is in "
            f"{people.where(codes == codes[first])}. Remove repeated people, or name a column that is unique."
        )
    return names
