"""The figures that are bounded, and their bounds and intervals under one policy."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxenc.data.study import Study
from jaxenc.robust.effects import Outlook
from jaxenc.robust.evidence import Evidence
from jaxenc.robust.forms import Blocks, Family, Figure, Form, Term, critical_value, make_form


@dataclass(frozen=True)
class Range:
    """Where a figure lies. ``low`` to ``high`` allows for sampling error, and is the range to quote.

    The ``identified`` ends estimate the bounds that endless data would give.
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
        if self.high - self.low <= 1e-12 * abs(self.high):
            return f"{self.low:z,.4g}"
        places = max(0, 2 - math.floor(math.log10(self.high - self.low)))
        return f"{self.low:z,.{places}f} to {self.high:z,.{places}f}"


class Choice(NamedTuple):
    """A policy, as a mixture of members of the family that it was chosen from."""

    blocks: Blocks
    parts: np.ndarray  # [m, 2K]
    shares: np.ndarray  # [m]
    family: Family

    @classmethod
    def fixed(cls, force: np.ndarray) -> "Choice":
        """A policy that was not chosen on these rows. ``force`` [2, n] is how far it imposes each arm."""
        x = np.ones((1, 2))
        return cls(Blocks(np.zeros(force.shape[1], int), 1, force), x, np.ones(1), Family(1, x, 1))

    @property
    def x(self) -> np.ndarray:
        return self.shares @ self.parts

    def probability(self, encouraged: np.ndarray) -> np.ndarray:
        withheld, given = self.x.reshape(2, -1)[:, self.blocks.block] * self.blocks.force
        return np.where(encouraged == 1, 1 - withheld, given)


def mean_of(study: Study, quantity: str, group: int | None = None, *, level: bool = True) -> Figure:
    member = np.ones(study.rows, bool) if group is None else study.group == group
    return (Term(quantity, member, 1, level),)


def gap_in(study: Study, quantity: str, first: int, second: int) -> Figure:
    return Term(quantity, study.group == first), Term(quantity, study.group == second, -1)


def pairs(study: Study) -> list[tuple[int, int]]:
    return list(combinations(range(len(study.group_labels)), 2))


def status_quo(study: Study, outlook: Outlook, figure: Figure) -> float:
    observed = outlook.identified.observed
    means = (np.average(observed[term.quantity], weights=study.weights * term.member) for term in figure)
    return float(sum(term.way * term.level * mean for term, mean in zip(figure, means, strict=True)))


def forms(evidence: Evidence, outlook: Outlook, figure: Figure, side: int, blocks: Blocks) -> list[Form]:
    """One end of a figure: identified, and cautious."""
    weights, bag = evidence.study.weights, evidence.bootstrap.bag
    return [make_form(figure, effects, weights, side, blocks, bag) for effects in outlook]


def ends(identified: Form, cautious: Form, choice: Choice, side: int, critical: float) -> tuple[float, float]:
    """The identified bound, and the confidence limit, which is never inside it."""
    margin = critical * choice.shares @ cautious.standard_error(choice.parts)
    bound = float(identified.at(choice.x))
    return bound, side * max(side * bound, float(side * cautious.at(choice.x) + margin))


def measure(evidence: Evidence, outlook: Outlook, figure: Figure, choice: Choice) -> Range:
    found = []
    for side in (-1, 1):
        identified, cautious = forms(evidence, outlook, figure, side, choice.blocks)
        critical = critical_value(cautious, choice.family, evidence.bootstrap, evidence.confidence)
        found.append(ends(identified, cautious, choice, side, critical))
    (identified_low, low), (identified_high, high) = found
    least, most = _possible(evidence, figure)
    return Range(*(np.clip([low, high, identified_low, identified_high], least, most) + 0.0).tolist())


def _possible(evidence: Evidence, figure: Figure) -> tuple[float, float]:
    """A share, or a difference of shares, cannot leave its range. Nor can the mean of a yes-or-no outcome."""
    study, model, term = evidence.study, evidence.outcome, figure[0]
    least, most = 0.0, 1.0
    if term.quantity == "value":
        if model.shape is not None:
            return -np.inf, np.inf
        cost = -study.sign * (study.treatment_cost + study.encouragement_cost)
        least, most = model.least + min(cost, 0.0), model.most + max(cost, 0.0)
    return (least, most) if len(figure) == 1 and term.level else (least - most, most - least)
