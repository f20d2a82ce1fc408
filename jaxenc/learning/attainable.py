"""When no policy meets the limits: finding the limits that one could meet."""

import math
from decimal import ROUND_CEILING, Context, Decimal

import numpy as np

from jaxenc.errors import InfeasibleError
from jaxenc.estimation.arms import for_each_arm
from jaxenc.estimation.moments import Moments
from jaxenc.learning.constraints import Constraint
from jaxenc.learning.limit_path import LimitPath
from jaxenc.learning.procedure import Procedure

POINTS, ZOOMS = 8, 4


def round_up(number: float, digits: int = 3) -> float:
    """The smallest number of so many significant digits that is not below ``number``."""
    return float(Context(digits, ROUND_CEILING).plus(Decimal(f"{number:.9g}")))


def attainable(constraint: Constraint, tightest: float) -> tuple[float, float]:
    """The (low, high) range of limits, from the tightest that works as an upper limit on its inequalities."""
    low, high = constraint.span
    return (min(round_up(tightest), high), high) if constraint.sign > 0 else (low, -round_up(tightest))


def describe(span: tuple[float, float]) -> str:
    """A range of limits in words."""
    low, high = (f"{end:zg}" for end in span)
    return f"{low} or more" if span[1] == math.inf else f"from {low} to {high}"


def _tightest(procedure: Procedure, moments: Moments, place: int, others: np.ndarray) -> float | None:
    """The tightest limit on one constraint at which a solve succeeds, with the rest kept at ``others``."""
    limits = procedure.data.limits
    own, constraint = limits.layout.column("owner") == place, limits.constraints[place]
    sizes = np.abs(for_each_arm(moments.base, moments.lift)) + np.abs(moments.lift)
    reach = np.abs(moments.contrast[own]) @ sizes.reshape(len(sizes), -1).max(axis=1)
    low, high = constraint.sign * constraint.limit, float(reach.max())
    found = None
    for _ in range(ZOOMS):
        # Cubing crowds the first points near the requested limit, where the answer usually lies.
        tried = low + (high - low) * np.linspace(0, 1, POINTS) ** (3 if found is None else 1)
        points = np.where(own[None, :], tried[:, None], others[None, :])
        zero = np.zeros_like(points)
        path = LimitPath(points, zero, zero, zero > 0, np.ones(POINTS, bool))
        feasible = procedure.along(path, limits.layout, limits.requested).run().feasible
        # The search is a heuristic, so trust a point only if every looser one succeeded too.
        first = POINTS - int(np.cumprod(feasible[::-1]).sum())
        if first == POINTS:
            break
        low, high = tried[max(first - 1, 0)], tried[first]
        found = float(high)
    return found


def explain_infeasible(procedure: Procedure, moments: Moments) -> InfeasibleError | None:
    """The error that says how far each limit would have to move. None if all rows together can meet them."""
    limits = procedure.data.limits
    constraints, layout = limits.constraints, limits.layout
    requested = np.where(layout.column("soft"), np.inf, layout.inequality_limits(limits.requested))
    hard = sorted(set(layout.column("owner")[~layout.column("soft")].tolist()))
    ranges: dict[str, tuple[float, float]] = {}
    for others in (requested, np.full_like(requested, np.inf)):
        for place in hard:
            tightest, constraint = _tightest(procedure, moments, place, others), constraints[place]
            if tightest is not None and tightest > constraint.sign * constraint.limit:
                ranges[constraint.title] = attainable(constraint, tightest)
            elif tightest is not None and others is requested:
                return None
        if ranges:
            break
    asked = ", ".join(f"{constraints[place].title} {constraints[place].limit:g}" for place in hard)
    advice = "; ".join(f"the {title} can be {describe(span)}" for title, span in ranges.items())
    if not ranges:
        advice = "Each can be met alone, but loosening just one is not enough. Loosen or drop several"
    else:
        condition = "With the other limits kept, " if others is requested else "Even alone, "
        advice = condition + advice if len(hard) > 1 else advice[0].upper() + advice[1:]
    return InfeasibleError(
        f"No policy of this class meets the limits on these rows ({asked}). {advice}. "
        "A policy that sees more features, such as the group, may reach further.",
        ranges,
    )
