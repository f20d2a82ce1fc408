"""The delta method: means that carry their influence functions through arithmetic."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxenc.data.study import Study
from jaxenc.estimation import moments
from jaxenc.estimation.moments import Moments, Sample
from jaxenc.estimation.performance import Estimate, degrees_of_freedom


@dataclass(frozen=True, eq=False)
class Statistic:
    """A smooth function of means, and each independent unit's contribution to its error.

    Only the units that contribute are held, so a group's statistic is the size of that group. A cluster
    that holds two groups has one entry, which makes their errors move together.
    """

    value: float
    units: np.ndarray  # rows or clusters, in ascending order
    errors: np.ndarray  # one for each of the units
    freedom: float  # NaN where the rows are too few for an interval

    def _with(self, other: "Statistic", value: float, own: float, others: float) -> "Statistic":
        freedom = float(np.minimum(self.freedom, other.freedom))
        if self.units is other.units:
            return Statistic(value, self.units, own * self.errors + others * other.errors, freedom)
        errors = np.bincount(np.r_[self.units, other.units], np.r_[own * self.errors, others * other.errors])
        units = np.flatnonzero(errors != 0)
        return Statistic(value, units, errors[units], freedom)

    def __add__(self, other: "Statistic") -> "Statistic":
        return self._with(other, self.value + other.value, 1.0, 1.0)

    def __sub__(self, other: "Statistic") -> "Statistic":
        result = self._with(other, self.value - other.value, 1.0, -1.0)
        # What rounding leaves of two equal statistics could otherwise pass for a significant difference.
        return result * 0.0 if abs(result.value) + result.se < 1e-10 * (abs(self.value) + self.se) else result

    def __mul__(self, other: "Statistic | float") -> "Statistic":
        if isinstance(other, Statistic):
            return self._with(other, self.value * other.value, other.value, self.value)
        return Statistic(self.value * other, self.units, self.errors * other, self.freedom)

    def __truediv__(self, other: "Statistic") -> "Statistic":
        inverse = 1 / other.value if other.value else math.nan
        return self._with(other, self.value * inverse, inverse, -self.value * inverse * inverse)

    @property
    def se(self) -> float:
        """The cluster-robust standard error."""
        known = not math.isnan(self.value + self.freedom)
        return float(np.linalg.norm(self.errors)) if known else math.nan

    @property
    def estimate(self) -> Estimate:
        """The value with its 95% interval."""
        return Estimate.of(self.value, self.se, self.freedom + 1)

    def lower(self, level: float) -> float:
        """The bound that the truth falls below with chance ``level``. NaN without an interval."""
        return self.value + float(special.stdtrit(self.freedom, level)) * self.se

    @property
    def p_value(self) -> float:
        """The two-sided p-value against zero. NaN without an interval."""
        if self.se == 0:
            return float(self.value == 0)
        return float(2 * special.stdtr(self.freedom, -abs(self.value) / self.se))


class Population:
    """Some of a study's rows, each counted by its ``share`` from 0 to 1, over which to take means."""

    def __init__(self, study: Study, rows: np.ndarray, share: np.ndarray | float = 1.0) -> None:
        weights = study.weights[rows] * share
        self.rows, self.weights = rows[weights > 0], weights[weights > 0]
        unit = self.rows if study.cluster is None else study.cluster[self.rows]
        self._units, self._codes = np.unique(unit, return_inverse=True)
        self._freedom = degrees_of_freedom(study, self.rows) if len(self.rows) else math.nan

    def mean(self, values: np.ndarray) -> Statistic:
        """The weighted mean of ``values``, which holds one number for each of the study's rows."""
        return self.mean_of_own(values[self.rows])

    def mean_of_own(self, values: np.ndarray) -> Statistic:
        """The weighted mean of ``values``, which holds one number for each of ``rows``."""
        if not len(values):
            return Statistic(math.nan, self._units, np.zeros(0), math.nan)
        sample, never, units = Sample(self.weights), np.zeros(len(values)), len(self._units)
        # Measured from the first row, a constant has exactly no error.
        mean = Moments(values[None, :] - values[0], never, np.ones((1, len(values)), bool), np.eye(1))
        correction = math.sqrt(units / max(units - 1, 1))
        errors = correction * np.bincount(self._codes, moments.influence(mean, sample, never)[0])
        value = float(values[0] + moments.estimate(mean, sample, never)[0])
        return Statistic(value, self._units, errors, self._freedom)


def group_populations(study: Study) -> dict[str, Population]:
    """Each group's rows by label. A study without groups is the one group "all"."""
    labels = study.group_labels or ("all",)
    return {
        label: Population(study, np.flatnonzero(study.group == code)) for code, label in enumerate(labels)
    }


def cell_means(values: np.ndarray, cell: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean of ``values`` in each cell, and zero in a cell that has no weight."""
    total = np.bincount(cell, weights)
    return np.bincount(cell, weights * values) / np.where(total > 0, total, 1.0)


def centred(values: np.ndarray, cell: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``values`` less the mean of their cell. What is left of a constant by rounding becomes exactly zero."""
    rest = values - cell_means(values, cell, weights)[cell]
    return np.where(np.abs(rest) > 1e-9 * np.abs(values), rest, 0.0)
