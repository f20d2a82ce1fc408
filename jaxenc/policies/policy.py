"""What every policy can do: give each person a chance of encouragement, draw from it, and be saved."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np

from jaxenc.data.options import listed
from jaxenc.data.output import PathLike, write_file
from jaxenc.data.read import open_table
from jaxenc.data.table import Table
from jaxenc.errors import DataError, JaxencWarning
from jaxenc.policies.file import pack
from jaxenc.policies.lottery import draw


class Policy(ABC):
    """A rule for whom to encourage.

    Its methods take a pandas, Polars or Arrow table or the path of a file, and the options of ``read_table``.
    Columns are matched by name. Blanks, unseen categories and values far from the training data are counted
    in a ``JaxencWarning``.
    """

    kind: ClassVar[str]
    trained_on: str | None = None
    """The fingerprint of the study that trained it, so that evaluating it on the same rows can be noticed."""

    @property
    @abstractmethod
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""

    @abstractmethod
    def _probability(self, table: Table) -> tuple[np.ndarray, Iterable[str]]:
        """Each row's chance, and notes for the user. ``table`` has rows, and has every one of ``columns``."""

    @abstractmethod
    def _state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """What to save: plain values that JSON can hold, and arrays."""

    @classmethod
    @abstractmethod
    def _restore(cls, meta: dict[str, Any], arrays: dict[str, np.ndarray], model: Any) -> Self:
        """The inverse of ``_state``. ``model`` is what the user gave to ``load``."""

    def probability(self, table: Any, **reading: Any) -> np.ndarray:
        """The chance of encouraging each row."""
        probability, notes = chances(self, open_table(table, **reading))
        _warn(notes)
        return probability

    def assign(
        self, table: Any, *, seed: int = 0, id: str | None = None, at_most: int | None = None, **reading: Any
    ) -> np.ndarray:
        """1 for each row to encourage and 0 for the others, the same for the same seed.

        With ``id``, the name of a column that identifies each person, a person's draw depends on the seed
        and their ID alone. If more than ``at_most`` are drawn, those with the lowest chance are left out.
        """
        people = open_table(table, **reading)
        probability, notes = chances(self, people)
        encourage, trimmed = draw(probability, people, seed=seed, id=id, at_most=at_most)
        _warn((*notes, *trimmed))
        return encourage

    def save(self, path: PathLike) -> None:
        """Write the policy to a file that ``jaxenc.load`` opens."""
        write_file(path, to_bytes(self))


def chances(policy: Policy, table: Table) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's chance of encouragement, with the notes that ``Policy.probability`` would warn of."""
    absent = [name for name in policy.columns if not table.has(name)]
    if len(absent) > 1:
        raise DataError(
            f"The policy needs the columns {listed(absent, 12)}, which are not in the data. Add or rename "
            f"them; the data has {listed(table.names, 12)}."
        )
    for name in absent:
        table.find(name, "policy's column")
    if not len(table):
        return np.zeros(0), ()
    values, notes = policy._probability(table)
    probability = np.asarray(values, np.float64)
    if not np.isfinite(probability).all():
        raise DataError(
            f"The policy gives no valid probability for {table.where(~np.isfinite(probability))}. Check "
            "those rows for wild values, or fit the policy again."
        )
    return probability.clip(0, 1), (*table.notes, *notes)


def to_bytes(policy: Policy) -> bytes:
    """The contents of the policy's file."""
    return pack(policy.kind, policy.trained_on, *policy._state())


def _warn(notes: Iterable[str]) -> None:
    for note in notes:
        warnings.warn(note, JaxencWarning, stacklevel=3)
