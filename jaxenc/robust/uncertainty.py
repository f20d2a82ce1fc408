"""What the user is willing to assume about the recommendation that a person was never seen under."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from jaxenc.errors import DataError, checked_number, suggest
from jaxenc.files.options import as_tuple
from jaxenc.robust.lipschitz import DISTANCES

End = float | str
"""One end of an interval: a number, or the name of a column."""


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """The uncertainty set. Everything that is given must hold at once, so each addition narrows the bounds.

    Attributes:
        lipschitz: The most that take-up under one arm changes per unit of distance. "calibrated" takes the
            steepest slope seen where the arms are observed; None assumes no smoothness.
        distance: "euclidean", "manhattan" or "chebyshev", between encoded covariates.
        units: How much of a numeric column makes one unit of distance. The default is its standard deviation.
        over: The only columns on which take-up depends. The default is every covariate and the group.
        monotone: Encouragement never lowers anyone's chance of taking the treatment.
        takeup_if_encouraged: (low, high) for take-up where encouragement was not seen: numbers or columns.
        takeup_if_not: The same where its absence was not seen.
        extrapolate: Trust the fitted take-up model where it has no data, in place of ``lipschitz``. This
            leaves only the bounds for confounding.
        gamma: The most that unrecorded factors multiply or divide the odds of treatment. 1 means none do.
    """

    lipschitz: float | Literal["calibrated"] | None = "calibrated"
    distance: str = "euclidean"
    units: Mapping[str, float] = field(default_factory=dict)
    over: Sequence[str] | None = None
    monotone: bool = False
    takeup_if_encouraged: tuple[End, End] = (0.0, 1.0)
    takeup_if_not: tuple[End, End] = (0.0, 1.0)
    extrapolate: bool = False
    gamma: float = 1.0

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "gamma": checked_number("gamma", self.gamma, 1, math.inf, "Give an odds ratio of 1 or more."),
            "units": {
                name: checked_number(
                    f"The unit of {name!r}", unit, 1e-300, math.inf, "Give a number above 0."
                )
                for name, unit in self.units.items()
            },
            "over": None if self.over is None else as_tuple(self.over),
            "takeup_if_encouraged": _interval("takeup_if_encouraged", self.takeup_if_encouraged),
            "takeup_if_not": _interval("takeup_if_not", self.takeup_if_not),
        }
        if self.lipschitz not in ("calibrated", None):
            remedy = "Give a number of 0 or more, 'calibrated', or None to assume no smoothness."
            checked["lipschitz"] = checked_number("lipschitz", self.lipschitz, 0, math.inf, remedy)
            if self.extrapolate:
                raise DataError(f"lipschitz={self.lipschitz} has no effect with extrapolate. Give only one.")
        if self.distance not in DISTANCES:
            raise DataError(f"There is no distance {self.distance!r}. {suggest(self.distance, DISTANCES)}")
        if checked["over"] == ():
            raise DataError("over is empty. Name the columns on which take-up depends, or leave it out.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def intervals(self) -> dict[str, tuple[End, End]]:
        """The interval for each arm by name, the arm without encouragement first."""
        return {"takeup_if_not": self.takeup_if_not, "takeup_if_encouraged": self.takeup_if_encouraged}

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def _interval(name: str, ends: object) -> tuple[End, End]:
    if isinstance(ends, str) or not isinstance(ends, Sequence) or len(ends) != 2:
        raise DataError(
            f"{name} is {ends!r}. Give (low, high), each a number from 0 to 1 or a column's name."
        )
    low, high = (
        end if isinstance(end, str) else checked_number(f"An end of {name}", end, 0, 1, "Give 0 to 1.")
        for end in ends
    )
    if not isinstance(low, str) and not isinstance(high, str) and low > high:
        raise DataError(f"{name} is {ends!r}. Give the low end first.")
    return low, high
