"""What the data can and cannot say about each limit."""

import math
from functools import partial

import numpy as np
import pandas as pd

from jaxenc.errors import InfeasibleError
from jaxenc.estimation import moments
from jaxenc.estimation.arms import arms_in_use
from jaxenc.estimation.averages import Scored
from jaxenc.estimation.moments import Moments
from jaxenc.estimation.performance import UNKNOWN, Estimate, chosen_from, degrees_of_freedom
from jaxenc.estimation.skew import moment_excess
from jaxenc.learning.attainable import attainable, round_up
from jaxenc.learning.constraints import Constraint, Parity
from jaxenc.learning.methods.certified import FEWEST_UNITS
from jaxenc.learning.methods.common import NARROWEST, MethodResult
from jaxenc.learning.procedure import Procedure
from jaxenc.wording.sentences import say

POWER = 1.8
"""Extra standard errors that let a two-sided limit pass its hold-out test about four times in five."""


def _possible(constraint: Constraint, figure: Estimate) -> Estimate:
    """A constraint's figure, as an upper limit, held to the range of a share or of a gap between shares."""
    if constraint.span[1] != 1:
        return figure
    return (
        figure.within(-1, 1)
        if isinstance(constraint, Parity)
        else figure.within(*sorted([0, constraint.sign]))
    )


class LimitChecks:
    """What the data show of each constraint, given a method's result. A ``place`` is a constraint's index."""

    def __init__(self, procedure: Procedure, learned: MethodResult, scored: Scored) -> None:
        limits, layout = procedure.data.limits, procedure.data.limits.layout
        self.method, self.targets, self.learned = procedure.method, procedure.targets, learned
        self.study, self.layout, self.constraints = limits.study, layout, limits.constraints
        self.limits, self.sample = (
            layout.inequality_limits(self.targets.limits),
            procedure.data.crossfit.sample,
        )
        self._study_limits, self._scored = limits, scored
        self.owned = [
            np.flatnonzero(layout.column("owner") == place) for place in range(len(self.constraints))
        ]
        self.hard = [len(own) > 0 and not layout.column("soft")[own[0]] for own in self.owned]
        self.complete = [not limits.passed_over(one) for one in self.constraints]
        units = moments.independent_units(self.on_rows, self.sample) if layout.means else np.zeros(0)
        self.scarce = (np.abs(layout.contrast) @ (units < FEWEST_UNITS) > 0) | np.isinf(learned.margin)

    @property
    def on_rows(self) -> Moments:
        """The inequalities on every row. They are large and quick to make, so they are not kept."""
        return self._study_limits.moments(self._scored.scores)

    def _tightest(self, place: int) -> int:
        """The constraint's inequality that comes nearest to being broken, margin included."""
        own = self.owned[place]
        return own[np.argmax((self.learned.evidence + self.learned.margin)[own])]

    def vouched(self, place: int) -> bool:
        """Whether the data support the claim that the limit holds on new people."""
        own = self.owned[place]
        return bool(self.learned.vouched[own].all() and not self.scarce[own].any())

    def _smallest(self, place: int) -> float:
        """The tightest upper limit on its inequalities that these data could vouch for."""
        worst, learned = self._tightest(place), self.learned
        if self.method == "naive":
            return float(learned.margin[worst])
        return float(
            max(learned.evidence[worst] + learned.margin[worst], learned.margin[worst] / (1 - NARROWEST))
        )

    def _rows_needed(self, place: int) -> float | None:
        """About how many rows would vouch for the limit, since a margin falls as 1/√n. None if none would."""
        worst, learned = self._tightest(place), self.learned
        limit, margin, reached = (
            self.limits[worst],
            float(learned.margin[worst]),
            float(learned.training[worst]),
        )
        aimed_at_zero = self.layout.inequalities[worst].never_negative and margin > (1 - NARROWEST) * limit
        missed = reached > learned.effective[worst] + 0.01 * margin
        room = limit - (NARROWEST * limit if aimed_at_zero and not missed else reached)
        if self.method == "certified":
            margin *= 1 + POWER / float(self.targets.z)
        return (
            round_up(self.study.rows * max(margin / room, 1.1) ** 2, 2) if room > 0.01 * abs(limit) else None
        )

    def doubt(self, place: int, cautious: bool = False) -> str:
        """Why a limit is not vouched for, and what would be. A ``cautious`` policy was given instead."""
        constraint, worst = self.constraints[place], self._tightest(place)
        said = partial(say, constraint=constraint, cautious=cautious, study=self.study)
        if self.scarce[self.owned[place]].any():
            return said("limit-on-few-units", fewest=FEWEST_UNITS)
        bounded_below = self.layout.inequalities[worst].never_negative
        if self.method == "naive" and not (bounded_below and self.learned.margin[worst] > self.limits[worst]):
            return said("limit-without-margin")
        tightest, needed = round_up(self._smallest(place), 2) * constraint.sign, self._rows_needed(place)
        if constraint.span[1] == 1 and not (tightest < 1 if constraint.sign > 0 else tightest > 0):
            return said("no-limit-vouched", needed=needed)
        confidence, upper = self.targets.confidence, constraint.sign > 0
        return said("limit-not-vouched", confidence=confidence, upper=upper, tightest=tightest, needed=needed)

    def _doubted(self) -> list[int]:
        return [place for place, hard in enumerate(self.hard) if hard and not self.vouched(place)]

    def warnings(self) -> list[str]:
        """One for each limit that the data cannot vouch for."""
        return [self.doubt(place, self.method not in ("naive", "pareto")) for place in self._doubted()]

    def refusal(self) -> InfeasibleError:
        """The error of a certified fit whose most cautious candidate failed its test."""
        constraints = self.constraints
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
        """Each constraint at its worst inequality under held-out chances, as an upper limit."""
        study, layout = self.study, self.layout
        if not layout.inequalities:
            return [UNKNOWN] * len(self.owned)
        limited, jumps = self.on_rows, self._study_limits.moments(self._scored.jumps, certain=False)
        value = moments.estimate(limited, self.sample, probability)
        error = moments.standard_error(limited, self.sample, probability)
        excess = moment_excess(limited, jumps, study._assigned, self.sample, probability)
        used = [arms_in_use(probability[..., member]) for member in limited.member]
        freedom = np.array(
            [
                degrees_of_freedom(study, member, used=own)
                for member, own in zip(limited.member, used, strict=True)
            ]
        )

        def figure(constraint: Constraint, own: np.ndarray) -> Estimate:
            if not len(own):
                return UNKNOWN
            worst = own[np.argmax(value[own])]
            units = freedom[layout.contrast[worst] != 0].min() + 1
            found = Estimate.of(value[worst], error[worst], units, excess[:, worst])
            # A gap has two inequalities for each pair of groups.
            return _possible(constraint, chosen_from(len(own) // 2, found))

        return [*map(figure, self.constraints, self.owned)]

    def broken(self, held_out: list[Estimate], subject: str) -> list[str]:
        """Warnings of the limits that held-out rows show to be broken by more than chance."""
        pairs = zip(self.constraints, held_out, self.hard, strict=True)
        return [
            say(
                "limit-broken-on-held-out-rows",
                subject=subject,
                constraint=constraint,
                figure=constraint.sign * figure.estimate,
            )
            for constraint, figure, hard in pairs
            if hard and figure.low > constraint.sign * constraint.limit + 1e-06 * abs(constraint.limit)
        ]

    def table(self, held_out: list[Estimate]) -> pd.DataFrame:
        """One row for each constraint, in its own sign."""
        learned, lines = self.learned, []
        for place, figure in enumerate(held_out):
            constraint, own = self.constraints[place], self.owned[place]
            sign = constraint.sign
            low, high = sorted([sign * figure.low, sign * figure.high])
            worst = own[np.argsort(-learned.training[own], kind="stable")[:1]]
            aimed, reached = (
                float(line[worst[0]]) if len(own) else math.nan
                for line in (learned.effective, learned.training)
            )
            figures = (
                sign * aimed,
                sign * _possible(constraint, Estimate.of(reached, 0)).estimate,
                sign * figure.estimate,
            )
            price = learned.solution.multipliers[own].sum()
            vouched = self.hard[place] and self.complete[place] and self.vouched(place)
            lines.append(
                [constraint.title, constraint.limit, *np.array([*figures, low, high, price], float), vouched]
            )
        columns = ["limit", "requested", "effective", "training", "held_out", "held_out_low", "held_out_high"]
        return pd.DataFrame(lines, columns=[*columns, "shadow_price", "vouched"])

    def convergence(self) -> pd.DataFrame:
        """One row for each round of the last solve, with each constraint's multiplier."""
        trace = self.learned.solution.trace
        hard = trace.violation[:, ~self.layout.column("soft")]
        columns = {
            "round": np.arange(1, len(trace.value) + 1),
            "value": self.study.sign * trace.value,
            "violation": hard.max(axis=1) if hard.size else np.zeros(len(trace.value)),
        }
        for constraint, own in zip(self.constraints, self.owned, strict=True):
            columns[f"multiplier: {constraint.title}"] = trace.multipliers[:, own].sum(axis=1)
        return pd.DataFrame(columns)
