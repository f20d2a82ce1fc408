"""Drawing whom to encourage from each person's chance."""

import hashlib
from numbers import Integral

import numpy as np
import pandas as pd

from jaxenc.data import words
from jaxenc.data.options import counted, shown
from jaxenc.data.rows import identities
from jaxenc.data.table import Table
from jaxenc.errors import DataError


def draw(
    probability: np.ndarray, people: Table, *, seed: int, id: str | None, at_most: int | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """0 or 1 for each row, and a note if ``at_most`` cut the list short."""
    for name, value in (("seed", seed), ("at_most", 0 if at_most is None else at_most)):
        if not isinstance(value, Integral) or isinstance(value, bool) or value < 0:
            raise DataError(f"{name} must be a whole number, 0 or more, but it is {value!r}.")
    if id is None:
        names = [f"row {row}" for row in range(len(people))]
    else:
        names = _identifiers(people, people.find(id, "ID column"))
    ticket, tie_break = _tickets([name if id is None else words.key(name) for name in names], int(seed))
    encourage = ticket < probability
    drawn = np.flatnonzero(encourage)
    if at_most is None or len(drawn) <= at_most:
        return encourage.astype(np.int64), ()
    # 007 and 7 share their tickets, so the IDs themselves are the last resort.
    spelling = pd.array(names, "string[pyarrow]")[drawn].argsort().argsort()
    ranked = drawn[np.lexsort((spelling, tie_break[drawn], -probability[drawn]))]
    encourage[ranked[at_most:]] = False
    note = (
        f"The policy drew {counted(len(drawn))} and at most {at_most:,} are allowed, so the "
        f"{len(drawn) - at_most:,} with the lowest probability were left out, with ties broken at random. "
        "The policy's estimates and limits are for the whole list; to plan for a shorter one, fit again "
        "with a lower budget."
    )
    return encourage.astype(np.int64), (note,)


def _identifiers(people: Table, column: str) -> list[str]:
    codes = identities(people, column)
    if (codes < 0).any():
        raise DataError(
            f"The ID column {shown(column)} is blank in {people.where(codes < 0)}. Give every row an ID, or "
            "assign without one."
        )
    names = people.text(column).tolist()
    repeated = np.bincount(codes)[codes] > 1
    if repeated.any():
        first = int(repeated.argmax())
        raise DataError(
            f"The ID column {shown(column)} has a duplicate: {shown(names[first])} is in "
            f"{people.where(codes == codes[first])}. Remove repeated people, or name a column that is unique."
        )
    return names


def _tickets(keys: list[str], seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Two uniform numbers for each key. A hash, unlike a library's generator, never changes."""
    digests = b"".join(hashlib.blake2b(f"{seed}:{key}".encode(), digest_size=16).digest() for key in keys)
    uniform = (np.frombuffer(digests, "<u8").reshape(-1, 2) >> 11) / 2.0**53
    return uniform[:, 0], uniform[:, 1]
