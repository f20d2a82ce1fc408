"""Finding a covariate that gives the outcome or the take-up away, as spending does a purchase.

Predicting well is no fault, so the arms are asked too. A column that follows from the outcome differs
between the arms as the outcome does, and not at all among people with the same outcome. One that was
measured before a random encouragement does the opposite.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxenc.files.table import Table
from jaxenc.study import bins, rows
from jaxenc.study.roles import Roles
from jaxenc.wording.phrases import shown
from jaxenc.wording.sentences import say

NEAR_COPY = 0.95
"""A correlation at which a column is suspect unless the arms clear it."""
STRONG = 0.7
"""A correlation at which it is suspect if the arms point to it."""
CLEAR, VERY_CLEAR = 3.0, 4.0
"""Thresholds for the z-statistic of a difference between the arms."""
FEWEST_ROWS = 40
MOST_BINS = 32


class Balance(NamedTuple):
    """By how many standard errors something differs between the arms."""

    overall: float
    given_target: float
    """Among people with the same outcome, or the same take-up."""

    @property
    def clears(self) -> bool:
        """Whether conditioning on the target adds imbalance, as it does for a pre-treatment covariate."""
        return self.given_target > max(CLEAR, self.overall)


@dataclass(frozen=True, eq=False)
class Target:
    """The outcome or the treatment, on some of the rows that have it, and the design of those rows."""

    title: str
    rows: np.ndarray
    values: np.ndarray
    encouraged: np.ndarray
    strata: np.ndarray | None
    cluster: np.ndarray | None

    @classmethod
    def of(cls, table: Table, roles: Roles, role: str, observed: dict[str, np.ndarray]) -> "Target":
        """The target in this ``role``. ``observed`` holds each row's encouragement, treatment and outcome."""
        used = bins.subsample(np.flatnonzero(~np.isnan(observed[role])))
        strata = [table.labels(name).codes[used] for name in roles.strata]
        cluster = rows.identities(table.take(used), roles.cluster) if roles.cluster else None
        title = f"the {role} {shown(getattr(roles, role))}"
        values, encouraged = observed[role][used], observed["encouragement"][used]
        return cls(title, used, values, encouraged, rows.crossed(strata) if strata else None, cluster)

    @cached_property
    def _ranks(self) -> np.ndarray:
        _, place, counts = np.unique(self.values, return_inverse=True, return_counts=True)
        return (np.cumsum(counts) - counts / 2)[place] / len(place)

    @cached_property
    def _events(self) -> np.ndarray:
        """1 where the target is off its commonest value or, if it has two values, at the higher."""
        low, high = self.values.min(), self.values.max()
        two_valued = ((self.values == low) | (self.values == high)).all()
        return (self.values != (low if two_valued else bins.commonest(self.values))) * 1.0

    @cached_property
    def _responses(self) -> list[np.ndarray]:
        """What a column is tested for predicting: the ranks and, given a point mass, who is off it."""
        point_mass = self._events.mean() < 0.95 and len(np.unique(self.values)) > 2
        return [self._ranks, self._events] if point_mass else [self._ranks]

    @cached_property
    def _units(self) -> int:
        return len(self.rows if self.cluster is None else np.unique(self.cluster))

    def _binned(self, values: np.ndarray) -> np.ndarray:
        return bins.binned(values, int(np.clip(self._units // 10, 2, MOST_BINS)))

    @cached_property
    def _arm(self) -> np.ndarray:
        """The encouragement less its share in the stratum."""
        return self._centred(self.encouraged)

    def _centred(self, values: np.ndarray) -> np.ndarray:
        return values - values.mean() if self.strata is None else bins.within(self.strata, values)

    @cached_property
    def _target_bins(self) -> np.ndarray:
        return self._binned(self.values)

    def _given_target(self, values: np.ndarray) -> np.ndarray:
        """The residuals of ``values`` given the target's bin, and a linear term in its rank."""
        values, ranks = bins.within(self._target_bins, values), bins.within(self._target_bins, self._ranks)
        return values - ranks * (ranks @ values) / max(ranks @ ranks, 1e-9)

    def _z_statistic(self, arm: np.ndarray, values: np.ndarray, cells: np.ndarray) -> float:
        """The cluster-robust |z| of the covariance of ``arm`` and ``values``, centred within ``cells``."""
        if np.ptp(values) < 1e-9 or np.ptp(arm) < 1e-9:
            return 0.0
        products = arm * values
        sums = products if self.cluster is None else np.bincount(self.cluster, products)
        # With a rare value in an uneven design, the sum of squares alone can be far too small.
        sizes = np.maximum(np.bincount(cells), 1)
        variance = max(sums @ sums, np.bincount(cells, arm**2) @ (np.bincount(cells, values**2) / sizes))
        return float(abs(sums.sum()) / np.sqrt(variance))

    def _balance(self, predicted: np.ndarray) -> Balance:
        overall = self._z_statistic(self._arm, self._centred(predicted), np.zeros(len(predicted), int))
        arm, residuals = self._given_target(self._arm), self._given_target(predicted)
        return Balance(overall, self._z_statistic(arm, residuals, self._target_bins))

    def _best_fit(self, cells: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """(correlation, prediction, response) for the response that leave-one-out bin means fit best."""
        pairs = [(bins.mean_of_others(cells, response), response) for response in self._responses]
        return max(((bins.correlation(*pair), *pair) for pair in pairs), key=lambda fit: fit[0])

    def clears(self, column: np.ndarray) -> bool:
        """Whether the arms show that a column which predicts the target was measured beforehand."""
        return self._balance(self._best_fit(self._binned(column[self.rows]))[1]).clears

    def leak(self, name: str, column: np.ndarray) -> tuple[float, str] | None:
        """How well a column predicts the target, and a warning, if it seems to follow from it."""
        if len(self.rows) < FEWEST_ROWS or not np.ptp(self.values):
            return None
        column = column[self.rows]
        cells = self._binned(column)
        strength, predicted, response = self._best_fit(cells)
        evidence = self._too_predictive(strength, predicted, response) if strength > STRONG else None
        evidence = evidence or self._one_sided(column)
        if evidence is None or np.count_nonzero(np.bincount(cells)) > self._units / 2:
            return None
        # What decides the encouragement predicts all that follows from it, and is a matter of overlap.
        if bins.correlation(bins.mean_of_others(cells, self.encouraged), self.encouraged) >= strength - 1e-9:
            return None
        return strength, say("covariate-leaks", name=name, title=self.title, evidence=evidence)

    def _too_predictive(self, strength: float, predicted: np.ndarray, response: np.ndarray) -> str | None:
        """Evidence of a leak from the correlation ``strength`` of a column's prediction with the target."""
        balance = self._balance(predicted)
        usual, by_rank = bins.commonest(self.values), response is self._ranks
        if strength > NEAR_COPY:
            if balance.clears:
                return None
            return say("leak-predicts", usual=usual, by_rank=by_rank, strength=strength)
        # A confounder is uneven too, but more so than the target, and among people with the same target.
        follows = balance.given_target < CLEAR and balance.overall < self._balance(response).overall
        if balance.overall > VERY_CLEAR and (follows or self.strata is not None):
            return say("leak-follows", usual=usual, by_rank=by_rank, strength=strength)
        return None

    def _one_sided(self, column: np.ndarray) -> str | None:
        """Evidence that a column is filled in, or set, on only one side of the target."""
        for mark, state, sides in _indicators(column):
            for event in sides:
                side = self._events == event
                strays, by_chance = (mark & ~side).sum(), mark.sum() * (1 - side.mean())
                if by_chance < 15 or strays > by_chance / 50:
                    continue
                balance = self._balance(mark * 1.0)
                if balance.given_target < CLEAR < balance.overall:
                    value = self.values[self._events == 0][0]
                    return say("leak-one-sided", state=state, strays=strays, event=event, value=value)
        return None


def _indicators(column: np.ndarray) -> Iterator[tuple[np.ndarray, str, tuple[int, ...]]]:
    """Indicators made from a column: each with its wording, and the events to which a leak would confine it.

    A value that rules an event out is usual beforehand, as being ineligible is.
    """
    filled = column >= 0 if column.dtype.kind == "i" else ~np.isnan(column)
    if not filled.all():
        yield filled, "is filled in", (1, 0)
    if filled.any():
        mark = np.zeros_like(filled)
        mark[filled] = column[filled] != bins.commonest(column[filled])
        yield mark, "departs from its usual value", (1,)
        if 2 * mark.sum() < filled.sum() and not np.ptp(column[mark] if mark.any() else 0):
            yield filled & ~mark, "has its usual value", (1,)
