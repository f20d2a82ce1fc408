"""Constraints as limits on one end of a figure's bounds."""

from typing import Any, NamedTuple

import pandas as pd

from jaxenc.data.study import Study
from jaxenc.errors import DataError, InfeasibleError
from jaxenc.learning.constraints import Budget, EncouragementParity, TakeupFloor, TakeupParity, as_constraints
from jaxenc.robust.effects import Outlook
from jaxenc.robust.evidence import Evidence
from jaxenc.robust.figures import Choice, mean_of, measure, status_quo
from jaxenc.robust.forms import Figure
from jaxenc.robust.uncertainty import checked_number

_QUANTITIES = {"takeup": "takeup", "encouragement": "encouraged"}


class Limit(NamedTuple):
    """The upper bound of ``figure`` is at most ``limit`` (side +1), or its lower bound at least that (−1)."""

    name: str
    figure: Figure
    limit: float
    side: int = 1


def make_limits(study: Study, constraints: Any) -> list[Limit]:
    limits = []
    for constraint in as_constraints(constraints):
        if not isinstance(constraint, Budget | TakeupFloor | TakeupParity | EncouragementParity):
            raise DataError(
                f"The {constraint.title} has no worst-case form. Use je.Budget, je.TakeupParity, "
                "je.EncouragementParity or je.TakeupFloor."
            )
        for name, plus, minus in constraint.rows(study.group_labels):
            figure = tuple(
                mean_of(study, _QUANTITIES[mean.quantity], mean.group)[0]._replace(way=way * constraint.sign)
                for mean, way in ((plus, 1), (minus, -1))
                if mean is not None
            )
            limits.append(Limit(name, figure, constraint.limit, constraint.sign))
    return limits


def penalised_gaps(study: Study, penalty: float) -> list[Limit]:
    """The signed gaps in take-up, if the largest of them is to be penalised."""
    checked_number("takeup_gap_penalty", penalty, 0, float("inf"), "Give 0 or more, in the outcome's units.")
    return make_limits(study, TakeupParity(0.0)) if penalty else []


def infeasible(what: str, limits: list[Limit], reachable: list[tuple[float, float]]) -> InfeasibleError:
    """``reachable`` is the range of each limit's worst case over all candidates, other limits aside."""
    alone = [
        (limit, span)
        for limit, span in zip(limits, reachable, strict=True)
        if min(limit.side * (end - limit.limit) for end in span) > 0
    ]
    at_fault = alone or list(zip(limits, reachable, strict=True))
    details = "; ".join(
        f"the {limit.name} is limited to {limit.limit:g}, and its worst case can be from {low:.4g} to "
        f"{high:.4g}"
        for limit, (low, high) in at_fault
    )
    return InfeasibleError(
        f"No {what} meets {'the limits' if alone else 'all the limits at once'} in the worst case: "
        f"{details}. Loosen a limit, narrow the uncertainty set, or penalise the gap instead of limiting it.",
        {limit.name: span for limit, span in at_fault},
    )


def check_limits(
    evidence: Evidence, outlook: Outlook, limits: list[Limit], choice: Choice
) -> tuple[pd.DataFrame, list[str]]:
    """Each limit beside the policy's worst case, and warnings for those that cannot be vouched for."""
    lines, notes = [], []
    for name, figure, limit, side in limits:
        span = measure(evidence, outlook, figure, choice)
        worst, outer = (span.identified_high, span.high) if side > 0 else (span.identified_low, span.low)
        vouched = side * (outer - limit) <= 1e-6
        now = status_quo(evidence.study, outlook, figure)
        lines.append((name, "at most" if side > 0 else "at least", limit, now, worst, outer, vouched))
        if not vouched:
            notes.append(
                f"The {name}, {limit:g}, may not hold for new people: its worst case is "
                f"{worst:.3g}, and {outer:.3g} with sampling error."
            )
    columns = ["limit", "rule", "requested", "status_quo", "worst_case", "with_sampling_error", "vouched"]
    return pd.DataFrame(lines, columns=columns), notes
