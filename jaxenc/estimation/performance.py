"""What a policy achieves, overall and by group, with intervals."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from jaxenc.data.study import Study
from jaxenc.estimation import moments
from jaxenc.estimation.moments import Moments, Sample
from jaxenc.estimation.result import Result, json_ready
from jaxenc.estimation.scores import Predictions, Scores, make_scores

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
    def of(cls, value: float, se: float, units: float | None = None) -> "Estimate":
        """A normal interval, or Student's if the figure rests on so many independent ``units``."""
        critical = special.ndtri(0.975) if units is None else special.stdtrit(max(units - 1, 1), 0.975)
        value, se = float(value), float(se)
        return cls(value, se, value - float(critical) * se, value + float(critical) * se)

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
    freedom = special.stdtridf(0.975, max((figure.high - figure.estimate) / figure.se, NEARLY_NORMAL))
    reach = float(special.stdtrit(freedom, 1 - 0.025 / candidates)) * figure.se
    return replace(figure, low=figure.estimate - reach, high=figure.estimate + reach)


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

    def widest_gap(self, quantity: str = "takeup") -> tuple[str, str, Estimate] | None:
        """The group that is highest in ``quantity``, the lowest, and the gap. None without two groups.

        Among more than two, the interval is widened for the pair having been picked as the widest.
        """
        level = {label: getattr(group, quantity).estimate for label, group in self.groups.items()}
        ranked = sorted((label for label in level if not math.isnan(level[label])), key=level.__getitem__)
        if len(ranked) < 2:
            return None
        gap = getattr(self.gap(ranked[-1], ranked[0]), quantity)
        return ranked[-1], ranked[0], chosen_from(math.comb(len(ranked), 2), gap)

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


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Evaluation(Result, Performance):
    """A policy's figures on a study, or the paired differences between those of two policies."""

    kind: ClassVar[str] = "evaluation"
    rows: int
    rows_dropped: int
    overlap: pd.DataFrame

    @classmethod
    def of(cls, figures: Performance, **result: Any) -> Self:
        """The ``figures`` together with the remaining fields."""
        return cls(**{one.name: getattr(figures, one.name) for one in fields(Performance)}, **result)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables "summary" and "overlap", and with groups also "groups" and "gaps"."""
        by_group = {"groups": self.group_table(), "gaps": self.gap_table()} if self.groups else {}
        return {"summary": self.table(), **by_group, "overlap": self.overlap}

    def _headline(self) -> dict[str, Any]:
        return {"rows": self.rows, "rows_dropped": self.rows_dropped, **Performance.to_dict(self)}


def study_scores(study: Study, predictions: Predictions, estimator: Any, rows: Any = slice(None)) -> Scores:
    """The scores of the study's ``rows``, given their predictions, net of the study's costs."""
    return make_scores(
        study.encouraged[rows],
        study.treated[rows],
        study.outcome[rows],
        predictions,
        estimator=estimator,
        sign=study.sign,
        treatment_cost=study.treatment_cost,
        encouragement_cost=study.encouragement_cost,
    )


def is_observed(study: Study, probability: np.ndarray) -> bool:
    """Whether the policy is the assignment that the study made."""
    return np.array_equal(probability, study.encouraged)


def _row_figures(study: Study, scores: Scores, probability: np.ndarray) -> np.ndarray:
    """Each row's score for each of the QUANTITIES, [5, n]."""
    probability = np.broadcast_to(np.asarray(probability, float), study.encouraged.shape)
    nobody = np.stack([scores.value[0], scores.takeup[0]]).astype(float)
    if is_observed(study, probability):
        # Weighting by the propensity would count each row's own arm twice. The outcomes need no model.
        seen = Predictions(None, *(np.stack([column, column]) for column in (study.treated, study.outcome)))
        scores = study_scores(study, seen, "direct")
    arms = np.stack(scores).astype(float)
    level = arms[:, 0] + probability * (arms[:, 1] - arms[:, 0])
    return np.vstack([level, probability, level - nobody])


def arm_units(study: Study, rows: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """The independent units among ``rows`` in the first arm, the second and both: counted, and effective.

    Unequal weights or cluster sizes make the effective number, which is Kish's, the smaller.
    """
    weights, encouraged = study.weights[rows], study.encouraged[rows]
    mass = np.stack([weights * (1 - encouraged), weights * encouraged, weights])
    if study.cluster is not None:
        mass = moments.cluster_totals(mass, Sample(weights, _dense(study.cluster[rows])))
    return (mass > 0).sum(axis=1), mass.sum(axis=1) ** 2 / np.maximum((mass**2).sum(axis=1), 1e-300)


def _dense(codes: np.ndarray) -> np.ndarray:
    return pd.factorize(codes)[0]


def degrees_of_freedom(study: Study, rows: Any = slice(None)) -> float:
    """Welch's degrees of freedom for a contrast of the arms among ``rows``; NaN if they are too few."""
    counted, effective = arm_units(study, rows)
    if counted.min() < FEWEST_UNITS:
        return math.nan
    arms = np.maximum(effective[:2], 2.0)
    return min((1 / arms).sum() ** 2 / (1 / (arms**2 * (arms - 1))).sum(), max(effective[2] - 1, 1.0))


def _means(study: Study, figures: np.ndarray, rows: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The means of [5, n] figures over ``rows``, each unit's part in their errors, and the clusters met."""
    figures, weights = figures[:, rows], study.weights[rows]
    codes, clusters = (None, None) if study.cluster is None else pd.factorize(study.cluster[rows])
    sample, never = Sample(weights, codes), np.zeros(len(weights))
    # Measured from the first row, a constant figure has exactly no error.
    means = Moments(figures - figures[:, :1], never, np.ones((1, len(weights)), bool), np.eye(len(figures)))
    errors = moments.cluster_totals(moments.influence(means, sample, never), sample)
    units = moments.independent_units(means, sample)[0]
    errors = errors[:, : None if clusters is None else len(clusters)] * math.sqrt(units / max(units - 1, 1))
    return figures[:, 0] + moments.estimate(means, sample, never), errors, clusters


def _figures(mean: np.ndarray, variance: np.ndarray, freedom: Any, **more: Any) -> Performance:
    se = np.where(np.isnan(freedom), np.nan, np.sqrt(np.maximum(variance, 0.0)))
    units = np.broadcast_to(freedom + 1, mean.shape)
    more |= zip(QUANTITIES, map(Estimate.of, mean, se, units), strict=True)
    return Performance(**more)


def _summarise(study: Study, figures: np.ndarray) -> Performance:
    """Average [5, n] figures over everyone and over each group, and take the gaps between groups.

    Each group is visited on its own rows alone, so the work does not grow with the number of groups.
    """
    labels = study.group_labels
    members = [np.flatnonzero(study.group == code) for code in range(len(labels))]
    parts = [_means(study, figures, rows) for rows in members]
    variances = [(errors**2).sum(axis=1) for _, errors, _ in parts]
    freedoms = [degrees_of_freedom(study, rows) for rows in members]
    groups = {label: _figures(parts[i][0], variances[i], freedoms[i]) for i, label in enumerate(labels)}
    gaps = {}
    for i, (mean, errors, clusters) in enumerate(parts):
        # A cluster that holds both groups makes their errors move together.
        by_cluster = np.zeros((len(figures), 0 if study.cluster is None else study.cluster.max() + 1))
        if clusters is not None:
            by_cluster[:, clusters] = errors
        for j in range(i + 1, len(parts)):
            other_mean, other_errors, others = parts[j]
            shared = 0.0 if others is None else (by_cluster[:, others] * other_errors).sum(axis=1)
            variance, freedom = variances[i] + variances[j] - 2 * shared, np.minimum(freedoms[i], freedoms[j])
            gaps[labels[i], labels[j]] = _figures(mean - other_mean, variance, freedom)
    mean, errors, _ = _means(study, figures, slice(None))
    freedom = degrees_of_freedom(study)
    return _figures(mean, (errors**2).sum(axis=1), freedom, groups=groups, gaps=gaps)


def performance(study: Study, scores: Scores, probability: np.ndarray) -> Performance:
    """The figures of the policy that encourages each row with ``probability``.

    If that is the study's own encouragement column, value and take-up are the means as observed.
    """
    return _summarise(study, _row_figures(study, scores, probability))


def difference(study: Study, scores: Scores, first: np.ndarray, second: np.ndarray) -> Performance:
    """The figures of one policy minus those of another, paired row by row."""
    return _summarise(study, _row_figures(study, scores, first) - _row_figures(study, scores, second))
