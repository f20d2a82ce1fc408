"""The figures that are bounded, and their bounds and intervals under one policy."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxenc.estimation.skew import Z
from jaxenc.robust import margins
from jaxenc.robust.effects import WorstCases
from jaxenc.robust.forms import (
    AffineBound,
    DecisionBlocks,
    Family,
    Figure,
    PotentialChanges,
    Term,
    critical_value,
    make_form,
)
from jaxenc.robust.models import FittedModels
from jaxenc.study.study import Study


@dataclass(frozen=True)
class Range:
    """Where a figure lies. ``low`` to ``high`` allows for sampling error, and is the range to quote.

    The ``identified`` ends estimate the bounds that endless data would give. Where the rows are too few for
    an interval, ``low`` and ``high`` are all that the figure could be, which may be infinite.
    """

    low: float
    high: float
    identified_low: float
    identified_high: float

    def __neg__(self) -> "Range":
        return Range(-self.high, -self.low, -self.identified_high, -self.identified_low)

    def to_dict(self) -> dict[str, float]:
        return {"low": self.low, "high": self.high}

    def __str__(self) -> str:
        if math.isinf(self.high - self.low):
            return "not estimable"
        if self.high - self.low <= 1e-12 * abs(self.high):
            return f"{self.low:z,.4g}"
        places = max(0, 2 - math.floor(math.log10(self.high - self.low)))
        return f"{self.low:z,.{places}f} to {self.high:z,.{places}f}"


class ChosenPolicy(NamedTuple):
    """A policy, as a mixture of members of the family that it was chosen from."""

    blocks: DecisionBlocks
    parts: np.ndarray  # [m, 2K]
    shares: np.ndarray  # [m]
    family: Family

    @classmethod
    def fixed(cls, force: np.ndarray) -> "ChosenPolicy":
        """A policy that was not chosen on these rows. ``force`` [2, n] is how far it imposes each arm."""
        x = np.ones((1, 2))
        return cls(DecisionBlocks(np.zeros(force.shape[1], int), 1, force), x, np.ones(1), Family(1, x, 1))

    @property
    def x(self) -> np.ndarray:
        return self.shares @ self.parts

    @property
    def force(self) -> np.ndarray:
        """[2, n] how far it imposes each arm on each row."""
        return self.blocks.imposed(self.x)

    def probability(self, encouraged: np.ndarray) -> np.ndarray:
        withheld, given = self.force
        return np.where(encouraged == 1, 1 - withheld, given)


def mean_of(study: Study, quantity: str, group: int | None = None, *, level: bool = True) -> Figure:
    member = np.ones(study.rows, bool) if group is None else study.group == group
    return (Term(quantity, member, 1, level),)


def gap_in(study: Study, quantity: str, first: int, second: int) -> Figure:
    return Term(quantity, study.group == first), Term(quantity, study.group == second, -1)


def pairs(study: Study) -> list[tuple[int, int]]:
    return list(combinations(range(len(study.group_labels)), 2))


def status_quo(cases: WorstCases, figure: Figure) -> float:
    """The figure as it was observed under the present rule."""
    models, observed, weights = cases.models, cases.identified.observed, cases.models.study.weights
    means = (np.average(observed[term.quantity].point, weights=weights * term.member) for term in figure)
    total = sum(term.way * term.level * mean for term, mean in zip(figure, means, strict=True))
    return float(np.clip(total, *possible(models, figure)))


class OneSidedBound(NamedTuple):
    """The lower (side −1) or upper (+1) end of a figure, for any policy over the same blocks."""

    models: FittedModels
    effects: PotentialChanges  # the cautious ones
    figure: Figure
    side: int
    identified: AffineBound
    cautious: AffineBound
    freedom: float  # NaN where there can be no interval

    @classmethod
    def of(cls, cases: WorstCases, figure: Figure, side: int, blocks: DecisionBlocks) -> "OneSidedBound":
        models, weights, bag = cases.models, cases.models.study.weights, cases.models.bootstrap.bag
        identified, cautious = (make_form(figure, one, weights, side, blocks, bag) for one in cases[-2:])
        freedom = margins.freedom(models, figure)
        return cls(models, cases.cautious, figure, side, identified, cautious, freedom)

    def critical(self, family: Family) -> float:
        """How many standard errors cover the error of every policy in ``family`` at once."""
        bootstrap = self.models.bootstrap
        bootstrap = bootstrap._replace(units=float(np.fmin(bootstrap.units, self.freedom + 1)))
        return critical_value(self.cautious, family, bootstrap, self.models.confidence)

    def at(self, choice: ChosenPolicy, critical: float) -> tuple[float, float]:
        """The identified bound, and the confidence limit, which is never inside it."""
        side, bound = self.side, float(self.identified.at(choice.x))
        if math.isnan(self.freedom) and (self.figure[0].level or choice.force.any()):
            return bound, side * math.inf
        excess = np.array(
            [
                margins.excess(self.models, self.effects, self.figure, side, choice.blocks.imposed(x))
                for x in choice.parts
            ]
        )
        # The excess is that at Z standard errors, and grows no faster than the square of their number.
        variance = self.cautious.standard_error(choice.parts) ** 2 + max(critical / Z, 1.0) ** 2 * excess
        margin = critical * choice.shares @ np.sqrt(variance)
        return bound, side * max(side * bound, float(side * self.cautious.at(choice.x) + margin))


def measure(cases: WorstCases, figure: Figure, choice: ChosenPolicy) -> Range:
    """Where a figure lies under a policy, with and without sampling error."""
    ends = (OneSidedBound.of(cases, figure, side, choice.blocks) for side in (-1, 1))
    (identified_low, low), (identified_high, high) = (
        end.at(choice, end.critical(choice.family)) for end in ends
    )
    least, most = possible(cases.models, figure)
    return Range(*(np.clip([low, high, identified_low, identified_high], least, most) + 0.0).tolist())


def possible(models: FittedModels, figure: Figure) -> tuple[float, float]:
    """A share, or a difference of shares, cannot leave its range. Nor can the mean of a yes-or-no outcome."""
    study, term = models.study, figure[0]
    least, most = 0.0, 1.0
    if term.quantity == "value":
        if models.outcome.shape is not None or models.for_training() is not models:
            return -np.inf, np.inf
        cost = -study.sign * (study.treatment_cost + study.encouragement_cost)
        least, most = models.outcome.least + min(cost, 0.0), models.outcome.most + max(cost, 0.0)
    return (least, most) if len(figure) == 1 and term.level else (least - most, most - least)
