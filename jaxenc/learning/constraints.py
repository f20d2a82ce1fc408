"""The limits that a policy must keep. Each one lists the inequalities that it adds to the program."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import permutations
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple

from jaxenc.errors import DataError, check_choice, checked_number, suggest
from jaxenc.files import words
from jaxenc.study.group_labels import compared

QUANTITIES = {"encouragement": "encouragement", "takeup": "take-up", "gain": "gain"}
"""What a constraint can average, and its name in a sentence."""


class Mean(NamedTuple):
    """The mean of "encouragement", "takeup", "gain" or "spend" under a policy, in a group or in all."""

    quantity: str
    group: int | None


class Inequality(NamedTuple):
    """One inequality: the mean ``plus``, less the mean ``minus``, is at most the signed limit."""

    name: str
    plus: Mean | None
    minus: Mean | None = None


Row = Inequality
"""The earlier name."""


@dataclass(frozen=True)
class Constraint(ABC):
    """A limit on means that are affine in the policy.

    To make your own, subclass it, give it a ``title``, and list its ``inequalities`` (or ``rows``, the
    earlier name). Every method, policy class and sweep then takes it.
    """

    limit: float
    sign: ClassVar[int] = 1
    """−1 for a floor."""

    def __init_subclass__(cls) -> None:
        for given, other in permutations(("inequalities", "rows")):
            if given in vars(cls) and other not in vars(cls):
                setattr(cls, other, vars(cls)[given])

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
    def inequalities(self, labels: Sequence[str]) -> list[Inequality]:
        """Its inequalities, in a study with these groups."""

    @property
    def _has_columns(self) -> bool:
        """Whether its means need numbers of its own for each row, such as prices."""
        return False

    def steers_by(self, inequality: Inequality, unmeasured: Collection[Mean]) -> bool:
        """Whether one of its inequalities is applied, given the means of groups too small to measure."""
        return inequality.plus not in unmeasured and inequality.minus not in unmeasured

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
    treatment. With ``group``, the share is of that group. With ``arm``, only those given that arm count.

    In place of a share, give a count of ``people``. It is out ``of`` so many: by default those in the
    population given to ``learn``, or else in the study. The policy then caps its lists at that count.
    """

    limit: float = math.nan
    _: KW_ONLY
    on: str = "encouragement"
    group: Any = None
    people: int | None = None
    of: int | None = None
    arm: Any = None

    def __post_init__(self) -> None:
        check_choice("on", self.on, ("encouragement", "takeup"))
        if self.arm is not None and self.on == "takeup":
            raise DataError("A budget for one arm counts who is offered it. Leave on= out.")
        for name, least in (("people", 0), ("of", 1)):
            count = getattr(self, name)
            if count is not None and (
                isinstance(count, bool) or not isinstance(count, Integral) or count < least
            ):
                raise DataError(f"The budget's {name} is {count!r}. Give a whole number, {least} or more.")
        unset = isinstance(self.limit, float) and math.isnan(self.limit)
        if self.people is None:
            if self.of is not None:
                raise DataError("The budget has of= but no count. Give people= too, or a share alone.")
            if isinstance(self.limit, Real) and self.limit >= 2:
                raise DataError(
                    f"The {self.title} is {self.limit!r}. Give a share from 0 to 1, such as 0.3 for 30%, or "
                    "a count with --budget-people (in Python, people=)."
                )
            super().__post_init__()
            return
        share = math.nan if self.of is None else min(self.people / self.of, 1.0)
        if not unset and self.limit != share:
            raise DataError(f"The {self.title} has both a share and a count of people. Give one of them.")
        object.__setattr__(self, "limit", share)

    def steers_by(self, inequality: Inequality, unmeasured: Collection[Mean]) -> bool:
        """A cap on whom to encourage can always be kept, so it holds for a group of any size."""
        return self.on == "encouragement" or super().steers_by(inequality, unmeasured)

    @property
    def title(self) -> str:
        arm = "" if self.arm is None else f" for arm {self.arm}"
        return ("take-up budget" if self.on == "takeup" else "budget") + arm + _for_group(self.group)

    @property
    def _has_columns(self) -> bool:
        return self.arm is not None

    def inequalities(self, labels: Sequence[str]) -> list[Inequality]:
        return [Inequality(self.title, Mean(self.on, self._code(self.group, labels)))]


PAYMENTS = ("offer", "takeup")


@dataclass(frozen=True)
class Spend(Constraint):
    """Spend at most this much for each person, averaged over everyone or over ``group``.

    ``prices`` gives each arm's, by its label, as a number or a column's name. One alone serves every arm. A
    price is paid ``on`` "offer", or on "takeup": only for those given the arm who then take the treatment.
    ``on`` too may differ by arm.

    In place of a mean, give a ``total``. It is for a list ``of`` so many: by default those in the population
    given to ``learn``, or else in the study.
    """

    limit: float = math.nan
    prices: Any = field(default=None, hash=False)
    _: KW_ONLY
    on: Any = field(default="offer", hash=False)
    group: Any = None
    total: float | None = None
    of: int | None = None

    def __post_init__(self) -> None:
        if self.prices is None:
            raise DataError("A limit on spending needs prices. Give --price ARM=AMOUNT (in Python, prices=).")
        for one in self.on.values() if isinstance(self.on, Mapping) else [self.on]:
            check_choice("on", one, PAYMENTS)
        if self.of is not None and (self.total is None or not isinstance(self.of, Integral) or self.of < 1):
            raise DataError(f"The spend's of is {self.of!r}. Give the number of people, with a total=.")
        if self.total is None:
            super().__post_init__()
            return
        total = checked_number("The total spend", self.total, 0, math.inf, "Give an amount, 0 or more.")
        mean = math.nan if self.of is None else total / self.of
        if self.limit == self.limit and self.limit != mean:
            raise DataError("The spend has both a mean and a total. Give one of them.")
        object.__setattr__(self, "limit", mean)

    @property
    def span(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def title(self) -> str:
        return "spend" + _for_group(self.group)

    @property
    def _has_columns(self) -> bool:
        return True

    def inequalities(self, labels: Sequence[str]) -> list[Inequality]:
        return [Inequality(self.title, Mean("spend", self._code(self.group, labels)))]


@dataclass(frozen=True)
class TakeupFloor(Constraint):
    """At least this share of ``group``, or of everyone, takes the treatment."""

    _: KW_ONLY
    group: Any = None
    sign = -1

    @property
    def title(self) -> str:
        return "take-up floor" + _for_group(self.group)

    def inequalities(self, labels: Sequence[str]) -> list[Inequality]:
        return [Inequality(self.title, None, Mean("takeup", self._code(self.group, labels)))]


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

    def inequalities(self, labels: Sequence[str]) -> list[Inequality]:
        if len(labels) < 2:
            raise DataError(
                f"A limit on the {self.title} needs groups, and the study has none. "
                "Name the group column with --group (in Python, group=)."
            )
        if self.over:
            return [
                Inequality(self.title, *(Mean(self.quantity, self._code(side, labels)) for side in self.over))
            ]
        return [
            Inequality(
                f"{self.title} of {labels[a]} over {labels[b]}",
                Mean(self.quantity, a),
                Mean(self.quantity, b),
            )
            for a, b in compared(labels)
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
    With ``on="takeup"`` or ``on="gain"``, ``lift`` multiplies that quantity in place of π. Otherwise it may
    also be a mapping that gives each arm its own.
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

    def steers_by(self, inequality: Inequality, unmeasured: Collection[Mean]) -> bool:
        return self.on == "encouragement" or super().steers_by(inequality, unmeasured)

    @property
    def _has_columns(self) -> bool:
        return True

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @property
    def span(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @property
    def title(self) -> str:
        return self.name

    def inequalities(self, labels: Sequence[str]) -> list[Inequality]:
        return [Inequality(self.title, Mean(self.on, self._code(self.group, labels)))]


def as_constraints(given: Any, size: Callable[[Any], int] | None = None) -> tuple[Constraint, ...]:
    """One constraint, several or ``None``, as a tuple. ``size`` says how many a count or a total is for."""
    listed = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    for one in listed:
        if not isinstance(one, Constraint):
            raise DataError(f"constraints holds {one!r}. Give limits such as je.Budget(0.3).")

    def as_share(one: Constraint) -> Constraint:
        if not (isinstance(one, Budget | Spend) and math.isnan(one.limit)):
            return one
        if size is None:
            raise DataError(
                f"The {one.title} is a count of people, or a total. Say how many it is out of, with of=."
            )
        return replace(one, of=size(one))

    return tuple(map(as_share, listed))
