"""What every policy can do: give each person a chance of encouragement, draw from it, and be saved."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxenc.errors import DataError, emit
from jaxenc.estimation.arms import any_arm, with_control
from jaxenc.files.output import PathLike, write_file
from jaxenc.files.read import open_table
from jaxenc.files.table import Table
from jaxenc.policies.file import pack
from jaxenc.policies.lists import Piece, chances, draw_list, holdout_of, plan_cap
from jaxenc.policies.priority import priorities
from jaxenc.policies.reasons import COLUMNS, with_eligibility
from jaxenc.policies.shorter import ShorterLists
from jaxenc.study.labels import DisplayLabels
from jaxenc.study.offers import Offers
from jaxenc.study.sketch import sketch
from jaxenc.study.study import Study
from jaxenc.wording.sentences import say


class Policy(ABC):
    """A rule for whom to encourage.

    Its methods take a pandas, Polars or Arrow table or the path of a file, and the options of ``read_table``.
    Columns are matched by name. Blanks, unseen categories and values far from the training data are counted
    in a ``JaxencWarning``.
    """

    kind: ClassVar[str]
    trained_on: str | None = None
    """The fingerprint of the study that trained it, so that evaluating it on the same rows can be noticed."""
    at_most: int | None = None
    """The cap that ``assign`` uses unless it is given one. A budget that is a count of people sets it."""
    _sketch: np.ndarray | None = None
    """Counts of that study's hashed rows, which recognise them when only some are evaluated again."""
    shorter: ShorterLists | None = None
    """Its rules for smaller budgets. A policy that has them also has ``_reader``, which applies one."""
    _offers: Offers = Offers()
    _labels: DisplayLabels = DisplayLabels()

    @property
    def arms(self) -> tuple[str, ...]:
        """The labels of the arms, the control first."""
        return self._offers.arms

    @property
    @abstractmethod
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""

    @abstractmethod
    def _probability(self, table: Table) -> tuple[np.ndarray, Iterable[str]]:
        """Each row's chance of each encouragement, and notes. ``table`` has rows, and all of ``columns``."""

    @abstractmethod
    def _state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """What to save: plain values that JSON can hold, and arrays."""

    @classmethod
    @abstractmethod
    def _restore(cls, meta: dict[str, Any], arrays: dict[str, np.ndarray], model: Any) -> Self:
        """The inverse of ``_state``. ``model`` is what the user gave to ``load``."""

    def _trained_on(self, study: Study) -> Self:
        """Note the study that trained it, and return the same policy."""
        vars(self).update(
            trained_on=study.fingerprint, _sketch=sketch(study, self.columns), _labels=study._labels
        )
        return self

    def _how_shortened(self) -> str:
        return say("list-shortened")

    def _standing(self, table: Table) -> tuple[np.ndarray, np.ndarray] | None:
        """The chances that it can give, and any score in (0, 1) that ranks rows of equal chance."""
        return None

    def _reasons(self, table: Table) -> np.ndarray:
        """Each row's reasons, [n, 3] words."""
        raise DataError(f"A {type(self).__name__} gives no reasons. Use a policy that jaxenc has learned.")

    def priority(self, table: Any, **reading: Any) -> np.ndarray:
        """Each row's priority, from 0 to 100. A higher chance always has a higher priority.

        Among equal chances the policy's own score decides. To shorten a list, use ``at_most``: cutting it by
        priority need not keep the limits.
        """
        people = open_table(table, **reading)
        probability, notes = chances(self, people)
        emit(notes)
        return priority_of(self, people, probability)

    def reasons(self, table: Any, **reading: Any) -> pd.DataFrame:
        """The features that weigh most for each row, in words: reason_1 to reason_3, empty if there are
        fewer.

        They explain the rule. They are not causes, and changing one need not change anyone's outcome.
        """
        people = open_table(table, **reading)
        emit(chances(self, people)[1])
        index = table.index if isinstance(table, pd.DataFrame) else None
        return pd.DataFrame(reasons_of(self, people), index, COLUMNS)

    def rules(self) -> pd.DataFrame:
        """A tree's leaves: the rule of each, its arm and chance, and the share and number of training
        rows."""
        raise _not_a_tree("rules")

    def sql(self, arm: Any = None) -> str:
        """A tree as a SQL CASE expression for the chance of any encouragement, or of one ``arm``."""
        raise _not_a_tree("SQL")

    def probability(
        self, table: Any, *, at_most: int | None = None, holdout: float | None = None, **reading: Any
    ) -> np.ndarray:
        """Each row's chance of any encouragement, or with ``at_most`` of being on a list capped at that.

        With a ``holdout`` it is the chance that ``assign`` gives: the propensity of the next study.
        """
        probability, notes = _chances_within(self, open_table(table, **reading), at_most, holdout)
        emit(notes)
        return any_arm(probability).clip(0, 1)

    def arm_probabilities(
        self, table: Any, *, at_most: int | None = None, holdout: float | None = None, **reading: Any
    ) -> pd.DataFrame:
        """Each row's chances, with a column for each of the ``arms``. A DataFrame's index is kept."""
        probability, notes = _chances_within(self, open_table(table, **reading), at_most, holdout)
        emit(notes)
        index = table.index if isinstance(table, pd.DataFrame) else None
        return pd.DataFrame(with_control(probability).clip(0, 1).T, index, list(self.arms))

    def assign(
        self,
        table: Any,
        *,
        seed: int = 0,
        id: str | None = None,
        at_most: int | None = None,
        holdout: float | None = None,
        **reading: Any,
    ) -> np.ndarray:
        """1 for each row to encourage and 0 for the others, the same for the same seed.

        With ``id``, the name of a column that identifies each person, a person's draw depends on the seed
        and their ID alone. With ``at_most``, or a budget that was given as a count, the list is no longer
        than that: it is the best of that size within the policy's limits. With ``holdout``, that share of
        people are encouraged by lottery, within the same limits, so that the results can be learned from.
        """
        drawn = draw_list(
            self, open_table(table, **reading), seed=seed, id=id, at_most=at_most, holdout=holdout
        )
        emit(drawn.notes)
        return drawn.encourage

    def assign_arm(
        self,
        table: Any,
        *,
        seed: int = 0,
        id: str | None = None,
        at_most: int | None = None,
        holdout: float | None = None,
        **reading: Any,
    ) -> np.ndarray:
        """The label of each row's arm, by the same draw as ``assign``."""
        drawn = draw_list(
            self, open_table(table, **reading), seed=seed, id=id, at_most=at_most, holdout=holdout
        )
        emit(drawn.notes)
        return np.array(self.arms, object)[drawn.arm]

    def save(self, path: PathLike) -> None:
        """Write the policy to a file that ``jaxenc.load`` opens."""
        write_file(path, to_bytes(self))


def _not_a_tree(what: str) -> DataError:
    return DataError(f"Only a tree has {what}. Learn one with --policy tree (in Python, policy=je.Tree()).")


def priority_of(policy: Policy, people: Table, probability: np.ndarray) -> np.ndarray:
    """The priorities of rows whose ``chances`` are known."""
    chance = any_arm(probability).clip(0, 1)
    standing = policy._standing(people) if len(people) else None
    return 100 * chance if standing is None else priorities(chance, *standing)


def reasons_of(policy: Policy, people: Table) -> np.ndarray:
    """The reasons of rows that ``chances`` has accepted."""
    if not len(people):
        return np.zeros((0, len(COLUMNS)), object)
    return with_eligibility(policy._reasons(people), people, policy._offers, policy._labels)


def _chances_within(
    policy: Policy, people: Table, at_most: int | None, holdout: float | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    plan = holdout_of(policy, lambda: [people], holdout)
    piece = Piece(policy, people, 0, plan)
    # With a holdout these are to be the true chances of ``assign``, which also applies the policy's own cap.
    blend, cut = plan_cap(policy, [piece], policy.at_most if plan and at_most is None else at_most, plan)
    return piece.capped(blend), (*piece.notes, *cut)


def to_bytes(policy: Policy) -> bytes:
    """The contents of the policy's file."""
    meta, arrays = policy._state()
    return pack(policy.kind, policy.trained_on, meta, arrays, policy._sketch, policy._labels.to_dict())
