"""What a policy achieves, overall and by group, with intervals."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from jaxenc.estimation import moments
from jaxenc.estimation.arms import with_control
from jaxenc.estimation.moments import Sample
from jaxenc.estimation.result import Result, json_ready
from jaxenc.estimation.scores import Predictions, Scores, make_scores
from jaxenc.estimation.skew import Z
from jaxenc.study.study import Study
from jaxenc.wording.sentences import say

QUANTITIES = ("value", "takeup", "encouraged", "gain", "takeup_gain")
# With fewer independent rows or clusters than this in an arm, a standard error is itself mostly noise.
FEWEST_UNITS = 3
# Student's critical value at a million degrees of freedom. The normal's own cannot be inverted.
NEARLY_NORMAL = float(special.stdtrit(1e6, 0.975))


@dataclass(frozen=True)
class Estimate:
    """A figure with its standard error and 95% interval. What cannot be estimated is NaN."""

    estimate: float
    se: float
    low: float
    high: float

    @classmethod
    def of(
        cls, value: float, se: float, units: float | None = None, excess: Iterable[float] = (0.0, 0.0)
    ) -> "Estimate":
        """A normal interval, or Student's if the figure rests on so many independent ``units``.

        ``excess`` is added to the variance below and above, where it is positive. It allows for few events
        and for skew.
        """
        critical = special.ndtri(0.975) if units is None else special.stdtrit(max(units - 1, 1), 0.975)
        value, se = float(value), float(se)
        below, above = (math.sqrt((critical * se) ** 2 + Z**2 * max(more, 0.0)) for more in excess)
        return cls(value, se, value - below, value + above)

    def within(self, least: float, most: float) -> "Estimate":
        """The figure held to the range that it can take. An estimate beyond an end keeps its inward reach."""
        value = float(np.clip(self.estimate, least, most)) + 0.0  # never a negative zero
        low, high = self.low + min(value - self.estimate, 0.0), self.high + max(value - self.estimate, 0.0)
        return Estimate(value, self.se, *np.clip([low, high], least, most).tolist())

    def at(self, value: float) -> "Estimate":
        """The figure with another estimate, and its interval stretched to hold that if need be."""
        value = float(value)
        return Estimate(value, self.se, min(self.low, value), max(self.high, value))

    @property
    def excludes_zero(self) -> bool:
        """Whether the whole interval lies on one side of zero."""
        return self.low > 0 or self.high < 0

    def __neg__(self) -> "Estimate":
        return Estimate(-self.estimate, self.se, -self.high, -self.low)

    def to_dict(self) -> dict[str, float | None]:
        """The four numbers, with None for NaN."""
        return json_ready(vars(self))

    def columns(self, name: str) -> dict[str, float]:
        """The cells ``name``, ``name_low`` and ``name_high`` of a table's row."""
        return {name: self.estimate, f"{name}_low": self.low, f"{name}_high": self.high}

    def __str__(self) -> str:
        if math.isnan(self.estimate):
            return "not estimable"
        if math.isnan(self.se):
            return f"{self.estimate:,.4g} (no interval)"
        if self.high - self.low <= 1e-12 * abs(self.estimate):
            return f"{self.estimate:,.4g}"
        # Two digits of the margin of error are all that the data support.
        places = max(0, 1 - math.floor(math.log10((self.high - self.low) / 2)))
        value, low, high = (f"{number:z,.{places}f}" for number in (self.estimate, self.low, self.high))
        return f"{value} (95% interval {low} to {high})"


UNKNOWN = Estimate(math.nan, math.nan, math.nan, math.nan)


def chosen_from(candidates: int, figure: Estimate) -> Estimate:
    """The figure with Bonferroni's interval, which covers even if it was picked as the largest of so many."""
    if candidates < 2 or not figure.se > 0:
        return figure
    below, above = figure.estimate - figure.low, figure.high - figure.estimate
    freedom = special.stdtridf(0.975, max(min(below, above) / figure.se, NEARLY_NORMAL))
    ratio = float(special.stdtrit(freedom, 1 - 0.025 / candidates) / special.stdtrit(freedom, 0.975))
    return replace(figure, low=figure.estimate - ratio * below, high=figure.estimate + ratio * above)


@dataclass(frozen=True, kw_only=True, eq=False)
class Performance:
    """A policy's figures. The gains are against encouraging nobody, in the outcome's own units and sign."""

    value: Estimate
    takeup: Estimate
    encouraged: Estimate
    gain: Estimate
    takeup_gain: Estimate
    groups: dict[str, "Performance"] = field(default_factory=dict)
    gaps: dict[tuple[str, str], "Performance"] = field(default_factory=dict)  # first label minus second

    def estimates(self) -> dict[str, Estimate]:
        """The five figures by name."""
        return {name: getattr(self, name) for name in QUANTITIES}

    def columns(self) -> dict[str, float]:
        """The five figures as the cells of a table's row."""
        return {
            key: cell for name, one in self.estimates().items() for key, cell in one.columns(name).items()
        }

    def gap(self, first: str, second: str) -> "Performance":
        """Every figure of the group ``first`` minus that of the group ``second``."""
        if (first, second) in self.gaps:
            return self.gaps[first, second]
        opposite = self.gaps[second, first].estimates()
        turned: dict[str, Any] = {name: -one for name, one in opposite.items()}
        return Performance(**turned)

    def widest_gap(
        self, quantity: str = "takeup", without: Collection[str] = ()
    ) -> tuple[str, str, Estimate] | None:
        """The group that is highest in ``quantity``, the lowest, and the gap. None without two groups.

        Among more than two, the interval is widened for the pair having been picked as the widest. The groups
        ``without`` are passed over, as are those too small for an interval, unless that leaves no pair.
        """
        figures = {label: getattr(group, quantity) for label, group in self.groups.items()}
        sound = {label: one for label, one in figures.items() if label not in without and one.se >= 0}
        level = {label: one.estimate for label, one in (sound if len(sound) > 1 else figures).items()}
        ranked = sorted((label for label in level if not math.isnan(level[label])), key=level.__getitem__)
        pairs = [
            (high, low)
            for place, low in enumerate(ranked)
            for high in ranked[:place:-1]
            if (high, low) in self.gaps or (low, high) in self.gaps
        ]
        if not pairs:
            return None
        high, low = max(pairs, key=lambda pair: level[pair[0]] - level[pair[1]])
        gap = chosen_from(len(pairs), getattr(self.gap(high, low), quantity))
        return high, low, gap.within(-1, 1) if quantity in ("takeup", "encouraged") else gap

    def table(self) -> pd.DataFrame:
        """One row for each quantity, with the columns quantity, estimate, se, low and high."""
        return pd.DataFrame([{"quantity": name, **vars(one)} for name, one in self.estimates().items()])

    def group_table(self) -> pd.DataFrame:
        """One row for each group."""
        rows = [{"group": label, **group.columns()} for label, group in self.groups.items()]
        return pd.DataFrame(rows, columns=["group", *self.columns()])

    def gap_table(self) -> pd.DataFrame:
        """One row for each pair of groups: ``group`` minus ``versus``."""
        rows = [{"group": one, "versus": other, **gap.columns()} for (one, other), gap in self.gaps.items()]
        return pd.DataFrame(rows, columns=["group", "versus", *self.columns()])

    def to_dict(self) -> dict[str, Any]:
        """The figures, the groups and the gaps as strict JSON."""
        groups = {label: group.estimates() for label, group in self.groups.items()}
        gaps = [{"group": one, "versus": other, **gap.estimates()} for (one, other), gap in self.gaps.items()]
        return json_ready({**self.estimates(), "groups": groups, "gaps": gaps})


@dataclass(frozen=True)
class ConfoundingStrength:
    """How strong an unrecorded confounder must be to erase a gain.

    A strength is the share that it explains, of what the covariates leave unexplained, in both the outcome
    and the encouragement.

    Attributes:
        robustness_value: The least strength that can bring the estimate to zero.
        interval_value: The least that can bring its 95% interval to zero.
        bias_scale: A confounder of strength c moves the gain by at most this times c/√(1 − c).
        benchmark: The recorded covariate that confounds most, for comparison.
        benchmark_outcome: Its linear partial R² with the outcome.
        benchmark_encouragement: Its linear partial R² with the encouragement.
    """

    robustness_value: float
    interval_value: float
    bias_scale: float
    benchmark: str | None
    benchmark_outcome: float
    benchmark_encouragement: float

    def sentence(self, study: Study) -> str:
        name = self.benchmark and study._labels.column(self.benchmark)
        return say("confounder-strength", study=study, strength=self, name=name)

    def to_dict(self) -> dict[str, Any]:
        return json_ready(vars(self))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Evaluation(Result, Performance):
    """A policy's figures on a study, or the paired differences between those of two policies.

    ``rows`` counts the rows that are used, of which ``rows_without_outcome`` have a blank outcome.
    ``lee_bounds`` is given where encouragement changes who has an outcome. With several arms, ``arms`` has
    the share who get each, overall and in each group. ``sensitivity`` is given where encouragement was not
    randomised.
    """

    kind: ClassVar[str] = "evaluation"
    overlap: pd.DataFrame
    arms: pd.DataFrame = field(default_factory=pd.DataFrame)
    sensitivity: ConfoundingStrength | None = None

    @classmethod
    def of(cls, figures: Performance, **result: Any) -> Self:
        """The ``figures`` together with the remaining fields."""
        return cls(**{one.name: getattr(figures, one.name) for one in fields(Performance)}, **result)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables "summary" and "overlap", and where they apply "groups", "gaps" and "arms"."""
        by_group = {"groups": self.group_table(), "gaps": self.gap_table()} if self.groups else {}
        by_arm = {"arms": self.arms} if len(self.arms) else {}
        return {"summary": self.table(), **by_group, **by_arm, "overlap": self.overlap}

    def _headline(self) -> dict[str, Any]:
        return Performance.to_dict(self) | self._fields("sensitivity")


def study_scores(
    study: Study,
    predictions: Predictions,
    estimator: Any,
    rows: Any = slice(None),
    outcome: np.ndarray | None = None,
) -> Scores:
    """The scores of the study's ``rows``, given their predictions, net of the study's costs.

    ``outcome`` takes the place of those rows' own, which may be blank.
    """
    return make_scores(
        study._assigned[..., rows],
        study.treated[rows],
        study.outcome[rows] if outcome is None else outcome,
        predictions,
        estimator=estimator,
        sign=study.sign,
        **study._costs(rows),
    )


def observed_scores(study: Study, outcome: np.ndarray) -> Scores:
    """Each row's ``outcome`` net of costs, and its take-up, in the arm that it was in. Both are [n]."""
    seen = Predictions(None, *(np.stack([line] * len(study.arm_labels)) for line in (study.treated, outcome)))
    return Scores(*(arms[study.arm, np.arange(study.rows)] for arms in study_scores(study, seen, "direct")))


def is_observed(study: Study, probability: np.ndarray) -> bool:
    """Whether the policy is the assignment that the study made."""
    return np.array_equal(probability, study._assigned)


def arm_units(
    study: Study, rows: Any = slice(None), with_outcome: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The independent units among ``rows`` in each arm, and last in them all: counted, and effective.

    Unequal weights or cluster sizes make the effective number, which is Kish's, the smaller.
    ``with_outcome`` counts only the rows that have one.
    """
    rows = np.flatnonzero(rows) if getattr(rows, "dtype", None) == np.bool_ else rows
    weights = study.weights[rows] * (study.has_outcome[rows] if with_outcome else 1)
    mass = np.vstack([weights * with_control(study._assigned[..., rows]), weights])
    if study.cluster is not None:
        mass = moments.cluster_totals(mass, Sample(weights, pd.factorize(study.cluster[rows])[0]))
    squares = np.einsum("ij,ij->i", mass, mass)
    return (mass > 0).sum(axis=1), mass.sum(axis=1) ** 2 / np.maximum(squares, 1e-300)


def welch_freedom(counted: np.ndarray, effective: np.ndarray, used: Any = None) -> float:
    """Welch's degrees of freedom from ``arm_units``, for the control and the smallest arm ``used``.

    NaN if either has too few units. By default all are used. If none is, the largest stands in.
    """
    used = np.arange(1, len(counted) - 1) if used is None else used
    used = used if len(used) else [1 + effective[1:-1].argmax()]
    if counted[[0, *used]].min() < FEWEST_UNITS:
        return math.nan
    arms = np.maximum([effective[0], effective[used].min()], 2.0)
    return min((1 / arms).sum() ** 2 / (1 / (arms**2 * (arms - 1))).sum(), max(effective[-1] - 1, 1.0))


def degrees_of_freedom(
    study: Study, rows: Any = slice(None), with_outcome: bool = False, used: Any = None
) -> float:
    """``welch_freedom`` among some of a study's ``rows``."""
    return welch_freedom(*arm_units(study, rows, with_outcome), used)
