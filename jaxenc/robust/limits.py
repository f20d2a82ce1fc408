"""The constraints of ``learn``, each held in its own worst case."""

from collections.abc import Iterator, Sequence
from itertools import product, starmap
from typing import Any, NamedTuple

import numpy as np

from jaxenc.errors import DataError, InfeasibleError, checked_number
from jaxenc.estimation.moments import Moments
from jaxenc.estimation.performance import FEWEST_UNITS, arm_units
from jaxenc.learning.constraints import Constraint, GapPenalty, Mean, as_constraints
from jaxenc.learning.contact_list import ContactList
from jaxenc.learning.limits import StudyLimits
from jaxenc.learning.program import Layout
from jaxenc.robust.effects import WorstCases
from jaxenc.robust.figures import ChosenPolicy, mean_of, measure, status_quo
from jaxenc.robust.forms import PotentialChanges, Term
from jaxenc.study.study import Study
from jaxenc.wording.sentences import say

FEWEST_TO_STEER = 30
"""In rows of equal weight. Under a fixed rule a group may lack an arm, so its rows are counted as a whole."""
_QUANTITIES = {"takeup": "takeup", "encouragement": "encouraged"}


def _term(study: Study, mean: Mean) -> Term:
    return mean_of(study, _QUANTITIES[mean.quantity], mean.group)[0]


def bounded_constraints(study: Study, constraints: Any, penalty: float) -> list[Constraint]:
    """The constraints, checked for having a worst case, and last any penalty on the gap in take-up."""
    checked_number("takeup_gap_penalty", penalty, 0, np.inf, "Give 0 or more, in the outcome's units.")
    listed = list(as_constraints(constraints, ContactList(study, None).size))
    for one in listed:
        quantities = {mean.quantity for mean, _ in Layout.of([one], study.group_labels).means}
        if one._has_columns or not quantities <= set(_QUANTITIES):
            raise DataError(
                f"The {one.title} has no worst-case form. Use je.Budget, je.TakeupParity, "
                "je.EncouragementParity or je.TakeupFloor."
            )
    return [*listed, GapPenalty(0.0)] if penalty else listed


def steering(study: Study, constraints: Sequence[Constraint]) -> StudyLimits:
    """The limits that a policy is chosen by: those that involve no group too small to measure."""

    def too_small(member: np.ndarray) -> bool:
        worth = round(study.weights[member].sum() ** 2 / (study.weights[member] ** 2).sum())
        return not member.all() and (worth < FEWEST_TO_STEER or arm_units(study, member)[0][2] < FEWEST_UNITS)

    small = [code for code in range(len(study.group_labels)) if too_small(study.group == code)]
    return StudyLimits(study, constraints, frozenset(starmap(Mean, product(_QUANTITIES, small))))


def about_small_groups(limits: StudyLimits) -> Iterator[str]:
    """Name the groups for which ``steering`` leaves out some of the limits."""
    small = {label for one in limits.constraints for label in limits.passed_over(one)}
    if labels := [label for label in limits.study.group_labels if label in small]:
        yield say(
            "group-not-steered", study=limits.study, labels=labels, worth=FEWEST_TO_STEER, units=FEWEST_UNITS
        )


def worst_case_moments(limits: StudyLimits, effects: PotentialChanges) -> tuple[Moments, Moments]:
    """Upper bounds on the inequalities, as moments of how far each row is forced into each arm.

    Each mean comes twice: its upper bound serves where it is added, and its lower where it is subtracted.
    The ``base`` is the status quo, and the ``lift`` what withholding, or giving, the encouragement changes.
    """
    rows, contrast = limits.study.rows, limits.layout.contrast
    terms = [_term(limits.study, mean) for mean, _ in limits.layout.means]
    base, change = (
        np.reshape([getattr(by[term.quantity], end) for end in ("high", "low") for term in terms], shape)
        for by, shape in zip(effects, [(-1, rows), (-1, 2, rows)], strict=True)
    )
    member = np.reshape([term.member for term in terms * 2], base.shape).astype(bool)
    signed = np.hstack([np.maximum(contrast, 0), np.minimum(contrast, 0)])
    return Moments(base, change[:, 0], member, signed), Moments(base, change[:, 1], member, signed)


def infeasible(what: str, limits: StudyLimits, reachable: np.ndarray) -> InfeasibleError:
    """``reachable`` [k, 2] is the least and the most that each inequality's worst case can be, by itself."""
    found = []
    for one, span in zip(limits.layout.inequalities, reachable, strict=True):
        span = np.sort(one.sign * span).clip(0 if None in (one.plus, one.minus) else -1, 1)
        found += [] if one.soft else [(one, float(limits.requested[one.owner]), span)]
    alone = [(one, limit, span) for one, limit, span in found if (one.sign * (span - limit)).min() > 0]
    details = "; ".join(
        f"the {one.name} is limited to {limit:g}, and its worst case can be from {low:.4g} to {high:.4g}"
        for one, limit, (low, high) in alone or found
    )
    return InfeasibleError(
        f"No {what} meets {'the limits' if alone else 'all the limits at once'} in the worst case: "
        f"{details}. Loosen a limit, narrow the uncertainty set, or penalise the gap instead of limiting it.",
        {one.name: tuple(span.tolist()) for one, _, span in alone or found},
    )


class BoundedLimit(NamedTuple):
    """One inequality beside a policy's worst case, in the sign of its constraint."""

    limit: str
    rule: str
    requested: float
    status_quo: float
    worst_case: float
    with_sampling_error: float
    vouched: bool


def check_limits(
    cases: WorstCases, constraints: Sequence[Constraint], choice: ChosenPolicy
) -> list[BoundedLimit]:
    """Every inequality of the constraints, for groups of any size."""
    study, checked = cases.models.study, []
    for constraint in (one for one in constraints if not isinstance(one, GapPenalty)):
        sign, limit = constraint.sign, constraint.limit
        for name, plus, minus in constraint.inequalities(study.group_labels):
            sides = [(mean, way) for mean, way in ((plus, sign), (minus, -sign)) if mean]
            figure = tuple(_term(study, mean)._replace(way=way) for mean, way in sides)
            span, now = measure(cases, figure, choice), status_quo(cases, figure)
            worst, outer = (span.identified_high, span.high) if sign > 0 else (span.identified_low, span.low)
            rule, vouched = "at most" if sign > 0 else "at least", sign * (outer - limit) <= 1e-6
            checked.append(BoundedLimit(name, rule, limit, now, worst, outer, vouched))
    return checked
