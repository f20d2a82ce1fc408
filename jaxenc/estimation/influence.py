"""The delta method: means that carry their influence functions through arithmetic."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from jaxenc.estimation.arms import arms_in_use
from jaxenc.estimation.moments import Sample
from jaxenc.estimation.performance import Estimate, arm_units, welch_freedom
from jaxenc.estimation.pseudo_outcomes import PseudoOutcome
from jaxenc.estimation.skew import Z, excess_variance
from jaxenc.study.study import Study

MOST_UNIDENTIFIED = 0.05
"""A mean gets no interval if more than this share of its people count with an extrapolated outcome."""


@dataclass(frozen=True, eq=False)
class _Influence:
    """A statistic's influence function on the rows of one subpopulation: each row's term in its error."""

    population: "Subpopulation"
    errors: np.ndarray  # [rows]
    jumps: np.ndarray | None  # [2, rows] for an event of the outcome, and for one of take-up

    @cached_property
    def by_unit(self) -> np.ndarray:
        """The errors summed within clusters, with the usual G/(G − 1) correction of their squares."""
        units, cluster = len(self.population.units), self.population.sample.cluster
        totals = self.errors if cluster is None else np.bincount(cluster, self.errors)
        return math.sqrt(units / max(units - 1, 1)) * totals

    @cached_property
    def variance(self) -> float:
        return float(self.by_unit @ self.by_unit)

    def covariance(self, other: "_Influence") -> float:
        """The covariance of two statistics, from the rows or clusters that both subpopulations hold."""
        own, theirs = _shared_units(self.population, other.population)
        return float(self.by_unit[own] @ other.by_unit[theirs])

    @cached_property
    def excess(self) -> np.ndarray:
        """The variance to add below and above, for whichever kind of event reaches further."""
        kinds, people = (
            [one[None] for one in (() if self.jumps is None else self.jumps) if one.any()],
            self.population,
        )
        if not (kinds or self.errors.any()):
            return np.zeros(2)
        sides = [
            excess_variance(self.errors[None], one, people.encouraged, people.sample)
            for one in kinds or [None]
        ]
        return np.hstack(sides).max(axis=1)


# A coefficient and an influence function for each subpopulation. Keeping the coefficient apart lets every gap
# reuse a group's excess variance.
_Terms = Mapping["Subpopulation", tuple[float, _Influence]]


def _merged(first: _Terms, own: float, second: _Terms, others: float) -> _Terms:
    """The linear combination ``own``·``first`` + ``others``·``second`` of influence functions."""
    terms = {people: (own * scale, rows) for people, (scale, rows) in first.items() if own}
    for people, (scale, rows) in second.items() if others else ():
        scale *= others
        if people in terms:
            a, one = terms[people]
            jumps = [by * own.jumps for by, own in ((a, one), (scale, rows)) if own.jumps is not None]
            errors = a * one.errors + scale * rows.errors
            scale, rows = 1.0, _Influence(people, errors, sum(jumps[1:], jumps[0]) if jumps else None)
        terms[people] = scale, rows
    return terms


@dataclass(frozen=True, eq=False)
class Statistic:
    """A smooth function of means, with its influence function on each subpopulation that it involves.

    Intervals and tests reach further where events are few or the outcome is skewed. Where the study has
    wild outcomes they hold both with those as they are and with them pulled in.
    """

    value: float
    freedom: float  # NaN where there can be no interval
    terms: _Terms = field(default_factory=dict)
    model_errors: Mapping[object, float] = field(default_factory=dict)  # independent standard deviations
    winsorised: "Statistic | None" = None  # the same with wild outcomes pulled in

    def _with(self, other: "Statistic", value: float, own: float, others: float) -> "Statistic":
        """The chain rule: a function of two statistics, from its ``value`` and its partial derivatives."""
        model_errors = {
            source: own * self.model_errors.get(source, 0.0) + others * other.model_errors.get(source, 0.0)
            for source in {**self.model_errors, **other.model_errors}
        }
        freedom = float(np.minimum(self.freedom, other.freedom))
        return Statistic(value, freedom, _merged(self.terms, own, other.terms, others), model_errors)

    def _both(
        self, other: "Statistic", operation: Callable[["Statistic", "Statistic"], "Statistic"]
    ) -> "Statistic":
        result = operation(self, other)
        if self.winsorised is None and other.winsorised is None:
            return result
        return replace(result, winsorised=operation(self.winsorised or self, other.winsorised or other))

    def _less(self, other: "Statistic") -> "Statistic":
        result = self._with(other, self.value - other.value, 1.0, -1.0)
        # What rounding leaves of two equal statistics could otherwise pass for a significant difference.
        return result * 0.0 if abs(result.value) + result.se < 1e-10 * (abs(self.value) + self.se) else result

    def _over(self, other: "Statistic") -> "Statistic":
        inverse = 1 / other.value if other.value else math.nan
        return self._with(other, self.value * inverse, inverse, -self.value * inverse * inverse)

    def __add__(self, other: "Statistic") -> "Statistic":
        return self._both(other, lambda a, b: a._with(b, a.value + b.value, 1.0, 1.0))

    def __sub__(self, other: "Statistic") -> "Statistic":
        return self._both(other, Statistic._less)

    def __mul__(self, other: "Statistic | float") -> "Statistic":
        if isinstance(other, Statistic):
            return self._both(other, lambda a, b: a._with(b, a.value * b.value, b.value, a.value))
        return Statistic(
            self.value * other,
            self.freedom,
            _merged(self.terms, other, {}, 0.0),
            {source: size * other for source, size in self.model_errors.items()},
            self.winsorised and self.winsorised * other,
        )

    def __truediv__(self, other: "Statistic") -> "Statistic":
        return self._both(other, Statistic._over)

    def shifted(self, by: float) -> "Statistic":
        """The statistic plus a constant."""
        winsorised = self.winsorised and self.winsorised.shifted(by)
        return replace(self, value=self.value + by, winsorised=winsorised)

    def with_error(self, size: float) -> "Statistic":
        """The statistic with a further error of this standard deviation, which sampling does not show."""
        winsorised = self.winsorised and self.winsorised.with_error(size)
        return replace(self, model_errors={**self.model_errors, object(): size}, winsorised=winsorised)

    def without_interval(self) -> "Statistic":
        """The value alone, which no test will find clear."""
        return replace(self, freedom=math.nan, winsorised=None)

    @cached_property
    def se(self) -> float:
        """The cluster-robust standard error."""
        if math.isnan(self.value + self.freedom):
            return math.nan
        terms = self.terms.values()
        variance = sum(scale**2 * one.variance for scale, one in terms)
        variance += sum(2 * a * b * one.covariance(other) for (a, one), (b, other) in combinations(terms, 2))
        return math.hypot(math.sqrt(max(variance, 0.0)), *self.model_errors.values())

    @cached_property
    def _excess(self) -> np.ndarray:
        if math.isnan(self.se):
            return np.zeros(2)
        sides = (scale**2 * rows.excess[:: -1 if scale < 0 else 1] for scale, rows in self.terms.values())
        return np.maximum(sum(sides, np.zeros(2)), 0.0)

    def interval(self, level: float) -> Estimate:
        """The value with an interval that misses the truth with chance ``level``.

        As in Wilson's interval, the reach that comes of few events grows with the critical value squared.
        """
        usual = Estimate.of(self.value, self.se, self.freedom + 1, self._excess)
        if level != 0.05:
            ratio = float(special.stdtrit(self.freedom, level / 2) / special.stdtrit(self.freedom, 0.025))
            wider = Estimate.of(self.value, ratio * self.se, self.freedom + 1, ratio**4 * self._excess)
            usual = replace(wider, se=self.se)
        if self.winsorised is None:
            return usual
        other = self.winsorised.interval(level)
        return replace(usual, low=min(usual.low, other.low), high=max(usual.high, other.high))

    @property
    def estimate(self) -> Estimate:
        """The value with its 95% interval."""
        return self.interval(0.05)

    def lower(self, level: float) -> float:
        """The bound that the truth falls below with chance ``level``. NaN without an interval."""
        return self.interval(2 * level).low

    def direction(self, level: float) -> int:
        """The sign of the truth, or 0 if a two-sided test at ``level`` cannot tell."""
        ends = self.interval(level)
        return int(ends.low > 0) - int(ends.high < 0)

    @property
    def p_value(self) -> float:
        """The least level at which the interval leaves out zero. NaN without an interval."""
        if self.winsorised is not None:
            agree = self.value * self.winsorised.value > 0 or math.isnan(self.se)
            as_observed = replace(self, winsorised=None)
            return float(np.maximum(as_observed.p_value, self.winsorised.p_value)) if agree else 1.0
        if self.value == 0 and not math.isnan(self.se):
            return 1.0
        # The reach at a critical value t is √((t·se)² + (t²·more)²).
        more = Z * math.sqrt(self._excess[int(self.value < 0)]) / special.stdtrit(self.freedom, 0.975) ** 2
        spread = (self.se**2 + math.hypot(self.se**2, 2 * more * self.value)) / 2
        return float(2 * special.stdtr(self.freedom, -abs(self.value) / math.sqrt(spread))) if spread else 0.0


class Subpopulation:
    """Some of a study's rows, each counted by its ``share`` from 0 to 1, over which to take means."""

    def __init__(self, study: Study, rows: np.ndarray, share: Any = 1.0, group: int | None = None) -> None:
        weights = study.weights[rows] * share
        self.rows, self.weights = rows[weights > 0], weights[weights > 0]
        self.units, self.codes = np.unique(study._unit[self.rows], return_inverse=True)
        self._share = self.weights / (self.weights.sum() or 1.0)
        self._is_everyone = np.array_equal(self.rows, np.arange(study.rows))
        self.group = group if study.cluster is None and study.group.ndim == 1 else None
        self.encouraged = study._assigned[..., self.rows]
        self.sample = Sample(self.weights, None if study.cluster is None else self.codes)
        self._freedom = self._outcome_freedom = math.nan
        if len(self.rows):
            every = arm_units(study, self.rows)
            self._arm_units = (
                every,
                arm_units(study, self.rows, True) if study.rows_without_outcome else every,
            )
            self._freedom, self._outcome_freedom = (welch_freedom(*units) for units in self._arm_units)

    def under(self, probability: np.ndarray) -> "Subpopulation":
        """The same people, whose intervals rest only on those of several arms that a policy gives them."""
        if probability.ndim == 1 or not len(self.rows):
            return self
        other, used = copy.copy(self), arms_in_use(probability[:, self.rows])
        other._freedom, other._outcome_freedom = (welch_freedom(*units, used) for units in self._arm_units)
        return other

    def _own(self, lines: np.ndarray) -> np.ndarray:
        return lines if self._is_everyone else lines.take(self.rows, axis=-1)

    def measures(self, scores: PseudoOutcome) -> bool:
        """Whether enough of the outcomes that ``scores`` uses were seen here to say anything of its mean."""
        if scores.unmeasured is None:
            return True
        guessed = (
            self._share @ self._own(scores.unmeasured) if np.ndim(scores.unmeasured) else scores.unmeasured
        )
        return not (guessed > MOST_UNIDENTIFIED or math.isnan(self._outcome_freedom))

    def mean(self, scores: PseudoOutcome | np.ndarray) -> Statistic:
        """The weighted mean of ``scores``, which holds one number for each of the study's rows."""
        if not len(self.rows):
            return Statistic(math.nan, math.nan)
        if not isinstance(scores, PseudoOutcome):
            scores = PseudoOutcome(scores)
        freedom = self._freedom if scores.unmeasured is None else self._outcome_freedom
        freedom = freedom if self.measures(scores) else math.nan
        share = self._share
        jumps = None if scores.jumps is None else self._own(scores.jumps) * share

        def of(values: np.ndarray) -> Statistic:
            # Measured from the first row, a constant has exactly no error.
            errors = np.subtract(self._own(values), values[self.rows[0]], dtype=float)
            errors -= (mean := share @ errors)
            errors *= share
            terms = {self: (1.0, _Influence(self, errors, jumps))}
            return Statistic(float(values[self.rows[0]] + mean), freedom, terms)

        winsorised = None if scores.winsorised is None else of(scores.winsorised)
        return replace(of(scores.values), winsorised=winsorised)


def _shared_units(first: Subpopulation, second: Subpopulation) -> tuple[Any, Any]:
    """The places in each subpopulation's units of those that both hold. Two groups share only clusters."""
    if first.group is not None and second.group is not None and first.group != second.group:
        return [], []
    place = np.searchsorted(first.units, second.units).clip(max=len(first.units) - 1)
    shared = np.flatnonzero(first.units[place] == second.units)
    return place[shared], shared


def everyone(study: Study) -> Subpopulation:
    """All of the study's rows."""
    return Subpopulation(study, np.arange(study.rows))


def group_populations(study: Study) -> dict[str, Subpopulation]:
    """Each group's rows by label. A study without groups is the one group "all"."""
    labels = study.group_labels or ("all",)
    return {
        label: Subpopulation(study, np.flatnonzero(study._members(code)), group=code)
        for code, label in enumerate(labels)
    }
