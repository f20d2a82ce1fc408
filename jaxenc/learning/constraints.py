"""The limits that a policy must keep. Each one lists the rows that it adds to the program."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import permutations
from numbers import Real
from typing import Any, ClassVar, NamedTuple

from jaxenc.data import words
from jaxenc.errors import DataError, suggest
from jaxenc.estimation.nuisance import check_choice

QUANTITIES = {"encouragement": "encouragement", "takeup": "take-up", "gain": "gain"}
"""What a constraint can average, and its name in a sentence."""


class Mean(NamedTuple):
    """The mean of a quantity under the policy, over one group or, for ``None``, over everyone."""

    quantity: str
    group: int | None


class Row(NamedTuple):
    """One inequality: the mean ``plus``, less the mean ``minus``, is at most the signed limit."""

    name: str
    plus: Mean | None
    minus: Mean | None = None


@dataclass(frozen=True)
class Constraint(ABC):
    """A limit on means that are affine in the policy."""

    limit: float
    sign: ClassVar[int] = 1
    """−1 for a floor."""

    def __post_init__(self) -> None:
        low, high = self.span
        number = isinstance(self.limit, Real) and not isinstance(self.limit, bool)
        if not (number and math.isfinite(self.limit) and low <= self.limit <= high):
            wanted = "a finite number" if low == -math.inf else f"a number of at least {low:g}"
            wanted = f"a share from {low:g} to 1, such as 0.3 for 30%" if high == 1 else wanted
            raise DataError(f"The {self.title} is {self.limit!r}. Give {wanted}.")
        object.__setattr__(self, "limit", float(self.limit))

    @property
    def span(self) -> tuple[float, float]:
        """The limits that mean something."""
        return 0.0, 1.0

    @property
    @abstractmethod
    def title(self) -> str:
        """Its name in tables and messages."""

    @abstractmethod
    def rows(self, labels: Sequence[str]) -> list[Row]:
        """Its inequalities, in a study with these groups."""

    def _code(self, group: Any, labels: Sequence[str]) -> int | None:
        if group is None:
            return None
        if not labels:
            raise DataError(f"The {self.title} names a group, but the study has none. Give its group column.")
        keys = [words.key(label) for label in labels]
        wanted = words.key(str(int(group) if isinstance(group, bool) else group))
        if wanted not in keys:
            raise DataError(f"The {self.title} names a group that the study lacks. {suggest(group, labels)}")
        return keys.index(wanted)


def _for_group(group: Any) -> str:
    return "" if group is None else f" for group {group}"


@dataclass(frozen=True)
class Budget(Constraint):
    """Encourage at most this share of people, or with ``on="takeup"``, let at most this share take the
    treatment. With ``group``, the share is of that group."""

    _: KW_ONLY
    on: str = "encouragement"
    group: Any = None

    def __post_init__(self) -> None:
        check_choice("on", self.on, ("encouragement", "takeup"))
        super().__post_init__()

    @property
    def title(self) -> str:
        return ("take-up budget" if self.on == "takeup" else "budget") + _for_group(self.group)

    def rows(self, labels: Sequence[str]) -> list[Row]:
        return [Row(self.title, Mean(self.on, self._code(self.group, labels)))]


@dataclass(frozen=True)
class TakeupFloor(Constraint):
    """At least this share of ``group``, or of everyone, takes the treatment."""

    _: KW_ONLY
    group: Any = None
    sign = -1

    @property
    def title(self) -> str:
        return "take-up floor" + _for_group(self.group)

    def rows(self, labels: Sequence[str]) -> list[Row]:
        return [Row(self.title, None, Mean("takeup", self._code(self.group, labels)))]


@dataclass(frozen=True)
class Parity(Constraint):
    """No group's mean exceeds another's by more than the limit. ``over=(a, b)`` limits only a minus b."""

    _: KW_ONLY
    over: tuple[Any, Any] | None = None
    quantity: ClassVar[str]

    def __post_init__(self) -> None:
        if self.over is not None:
            if not isinstance(self.over, tuple | list) or len(self.over) != 2 or self.over[0] == self.over[1]:
                raise DataError(f"over is {self.over!r}. Give two different groups, as (higher, lower).")
            object.__setattr__(self, "over", tuple(self.over))
        super().__post_init__()

    @property
    def span(self) -> tuple[float, float]:
        widest = math.inf if self.quantity == "gain" else 1.0
        return (-widest if self.over else 0.0), widest

    @property
    def title(self) -> str:
        sides = f" of {self.over[0]} over {self.over[1]}" if self.over else ""
        return f"{QUANTITIES[self.quantity]} gap{sides}"

    def rows(self, labels: Sequence[str]) -> list[Row]:
        if len(labels) < 2:
            raise DataError(
                f"A limit on the {self.title} needs groups, and the study has none. "
                "Name the group column with --group (in Python, group=)."
            )
        if self.over:
            return [Row(self.title, *(Mean(self.quantity, self._code(side, labels)) for side in self.over))]
        return [
            Row(
                f"{self.title} of {labels[a]} over {labels[b]}",
                Mean(self.quantity, a),
                Mean(self.quantity, b),
            )
            for a, b in permutations(range(len(labels)), 2)
        ]


class TakeupParity(Parity):
    """Take-up differs between any two groups by at most the limit. ``over=(a, b)`` limits only a minus b."""

    quantity = "takeup"


class EncouragementParity(Parity):
    """The share encouraged differs between any two groups by at most the limit."""

    quantity = "encouragement"


class GainParity(Parity):
    """The gain over encouraging nobody differs between any two groups by at most the limit, in the
    outcome's own units and sign."""

    quantity = "gain"


class GapPenalty(TakeupParity):
    """A take-up gap that is charged for and not forbidden."""

    @property
    def title(self) -> str:
        return "penalised take-up gap"


@dataclass(frozen=True, init=False, eq=False)
class MomentLimit(Constraint):
    """The user's own limit: mean(base + lift·π) ≤ limit, over everyone or over ``group``.

    ``lift`` and ``base`` are each a column's name, a number, an array, or a function of the study's table.
    With ``on="takeup"`` or ``on="gain"``, ``lift`` multiplies that quantity in place of π.
    """

    lift: Any
    base: Any
    on: str
    group: Any
    name: str

    def __init__(
        self,
        lift: Any,
        limit: float,
        *,
        base: Any = 0.0,
        on: str = "encouragement",
        group: Any = None,
        name: str | None = None,
    ) -> None:
        check_choice("on", on, tuple(QUANTITIES))
        name = name or (f"limit on {lift}" if isinstance(lift, str) else "custom limit") + _for_group(group)
        vars(self).update(lift=lift, limit=limit, base=base, on=on, group=group, name=name)
        self.__post_init__()

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @property
    def span(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @property
    def title(self) -> str:
        return self.name

    def rows(self, labels: Sequence[str]) -> list[Row]:
        return [Row(self.title, Mean(self.on, self._code(self.group, labels)))]


def as_constraints(given: Any) -> tuple[Constraint, ...]:
    """One constraint, several or ``None``, as a tuple."""
    listed = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    for one in listed:
        if not isinstance(one, Constraint):
            raise DataError(f"constraints holds {one!r}. Give limits such as je.Budget(0.3).")
    return listed
