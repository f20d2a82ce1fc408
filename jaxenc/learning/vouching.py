"""What the data can and cannot say about each limit."""

import math

import numpy as np
import pandas as pd

from jaxenc.errors import InfeasibleError
from jaxenc.estimation import moments
from jaxenc.estimation.performance import Estimate, chosen_from, degrees_of_freedom
from jaxenc.learning.attainable import attainable, round_up
from jaxenc.learning.certified import FEWEST_UNITS
from jaxenc.learning.plan import NARROWEST, Learned, Targets
from jaxenc.learning.training import Training

POWER = 1.8
"""Extra standard errors that let a two-sided limit pass its hold-out test about four times in five."""


class Verdicts:
    """Each of a training's constraints, judged from a method's answer."""

    def __init__(self, training: Training, method: str, targets: Targets, learned: Learned) -> None:
        self.training, self.method, self.targets, self.learned = training, method, targets, learned
        layout = training.layout
        self.limits = layout.row_limits(training.limits)
        self.moments, self.sample = training.moments, training.crossfit.sample
        self.rows = [np.flatnonzero(layout.column("owner") == place) for place in range(len(training.limits))]
        self.hard = [not layout.column("soft")[rows[0]] for rows in self.rows]
        units = moments.independent_units(self.moments, self.sample) if layout.means else np.zeros(0)
        self.scarce = (np.abs(layout.contrast) @ (units < FEWEST_UNITS) > 0) | np.isinf(learned.margin)

    def _tightest_row(self, place: int) -> int:
        rows = self.rows[place]
        return rows[np.argmax((self.learned.evidence + self.learned.margin)[rows])]

    def vouched(self, place: int) -> bool:
        rows = self.rows[place]
        return bool(self.learned.vouched[rows].all() and not self.scarce[rows].any())

    def _smallest(self, place: int) -> float:
        """The tightest upper limit on its rows that these data could vouch for."""
        row, learned = self._tightest_row(place), self.learned
        if self.method == "naive":
            return float(learned.margin[row])
        return float(max(learned.evidence[row] + learned.margin[row], learned.margin[row] / (1 - NARROWEST)))

    def _rows_needed(self, place: int) -> str:
        row, learned = self._tightest_row(place), self.learned
        limit, margin, reached = self.limits[row], float(learned.margin[row]), float(learned.training[row])
        aimed_at_zero = self.training.layout.rows[row].never_negative and margin > (1 - NARROWEST) * limit
        missed = reached > learned.effective[row] + 0.01 * margin
        room = limit - (NARROWEST * limit if aimed_at_zero and not missed else reached)
        if self.method == "certified":
            margin *= 1 + POWER / float(self.targets.z)
        if room <= 0.01 * abs(limit):
            return "No number of rows would vouch for the one requested, which leaves no room for chance."
        rows = self.training.study.rows
        needed = round_up(rows * max(margin / room, 1.1) ** 2, 2)
        return f"The one requested would need about {needed:,.0f} rows like these; the study has {rows:,}."

    def doubt(self, place: int) -> str:
        """Why a limit is not vouched for, and what would be."""
        constraint, row = self.training.constraints[place], self._tightest_row(place)
        limit = f"the {constraint.title} of {constraint.limit:g}"
        if self.scarce[self.rows[place]].any():
            return (
                f"The data cannot vouch for {limit}: it rests on fewer than {FEWEST_UNITS} independent rows "
                "or clusters. Merge small groups, or bring more data."
            )
        bounded_below = self.training.layout.rows[row].never_negative
        if self.method == "naive" and not (bounded_below and self.learned.margin[row] > self.limits[row]):
            return (
                f"The naive method leaves no margin for chance, so on new people {limit} is as likely to be "
                "broken as kept, or more so. The default method leaves one."
            )
        tightest = round_up(self._smallest(place), 2) * constraint.sign
        return (
            f"The data cannot vouch for {limit} at {self.targets.confidence:.4g} confidence. The "
            f"{'smallest limit' if constraint.sign > 0 else 'highest floor'} that they can vouch for is "
            f"{tightest:zg}. {self._rows_needed(place)}"
        )

    def _doubted(self) -> list[int]:
        return [place for place, hard in enumerate(self.hard) if hard and not self.vouched(place)]

    def warnings(self) -> list[str]:
        """One for each limit that the data cannot vouch for."""
        cautious = "" if self.method in ("naive", "pareto") else " The policy is this method's most cautious."
        return [self.doubt(place) + cautious for place in self._doubted()]

    def refusal(self) -> InfeasibleError:
        """The error of a certified fit whose most cautious candidate failed its test."""
        constraints = self.training.constraints
        ranges = {
            constraints[place].title: attainable(constraints[place], round_up(self._smallest(place), 2))
            for place in self._doubted()
            if math.isfinite(self._smallest(place))
        }
        reasons = " ".join(map(self.doubt, self._doubted()))
        return InfeasibleError(
            f"No policy could be certified. {reasons} Other methods return their most cautious policy.",
            ranges,
        )

    def held_out(self, probability: np.ndarray) -> list[Estimate]:
        """Each constraint at its worst row under held-out chances, as an upper limit."""
        if not self.rows:
            return []
        value = moments.estimate(self.moments, self.sample, probability)
        error = moments.standard_error(self.moments, self.sample, probability)
        units = degrees_of_freedom(self.training.study) + 1
        worst = [rows[np.argmax(value[rows])] for rows in self.rows]
        # A gap has two rows for each pair of groups.
        return [
            chosen_from(len(rows) // 2, Estimate.of(value[row], error[row], units))
            for row, rows in zip(worst, self.rows, strict=True)
        ]

    def broken(self, probability: np.ndarray, subject: str) -> list[str]:
        """Warnings of the limits that held-out rows show to be broken by more than chance."""
        pairs = zip(self.training.constraints, self.held_out(probability), self.hard, strict=True)
        return [
            f"On held-out rows {subject} breaks the {constraint.title} of {constraint.limit:g} by more than "
            f"chance: the figure there is {constraint.sign * figure.estimate:.3g}."
            for constraint, figure, hard in pairs
            if hard and figure.low > constraint.sign * constraint.limit + 1e-6 * abs(constraint.limit)
        ]

    def table(self, probability: np.ndarray) -> pd.DataFrame:
        """One row for each constraint, in its own sign."""
        learned, lines = self.learned, []
        for place, figure in enumerate(self.held_out(probability)):
            constraint, rows = self.training.constraints[place], self.rows[place]
            sign = constraint.sign
            low, high = sorted([sign * figure.low, sign * figure.high])
            worst = rows[np.argmax(learned.training[rows])]
            figures = (
                sign * learned.effective[worst],
                sign * learned.training[worst],
                sign * figure.estimate,
            )
            price = learned.solution.multipliers[rows].sum()
            vouched = self.hard[place] and self.vouched(place)
            lines.append(
                [constraint.title, constraint.limit, *np.array([*figures, low, high, price], float), vouched]
            )
        columns = ["limit", "requested", "effective", "training", "held_out", "held_out_low", "held_out_high"]
        return pd.DataFrame(lines, columns=[*columns, "shadow_price", "vouched"])

    def convergence(self) -> pd.DataFrame:
        """One row for each round of the last solve, with each constraint's multiplier."""
        trace, training = self.learned.solution.trace, self.training
        hard = trace.violation[:, ~training.layout.column("soft")]
        columns = {
            "round": np.arange(1, len(trace.value) + 1),
            "value": training.study.sign * trace.value,
            "violation": hard.max(axis=1) if hard.size else np.zeros(len(trace.value)),
        }
        for constraint, rows in zip(training.constraints, self.rows, strict=True):
            columns[f"multiplier: {constraint.title}"] = trace.multipliers[:, rows].sum(axis=1)
        return pd.DataFrame(columns)
