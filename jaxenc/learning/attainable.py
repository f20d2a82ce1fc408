"""When no policy meets the limits: finding the limits that one could meet."""

import math
from decimal import ROUND_CEILING, Context, Decimal

import numpy as np

from jaxenc.errors import InfeasibleError
from jaxenc.learning.constraints import Constraint
from jaxenc.learning.ladder import Ladder, solve_ladder
from jaxenc.learning.plan import Targets
from jaxenc.learning.training import Training
from jaxenc.solver.compiling import compiled

RUNGS, ZOOMS = 8, 4


def round_up(number: float, digits: int = 3) -> float:
    """The smallest number of so many significant digits that is not below ``number``."""
    return float(Context(digits, ROUND_CEILING).plus(Decimal(f"{number:.9g}")))


def attainable(constraint: Constraint, tightest: float) -> tuple[float, float]:
    """The (low, high) range of limits, from the tightest that works as an upper limit on its rows."""
    low, high = constraint.span
    return (min(round_up(tightest), high), high) if constraint.sign > 0 else (low, -round_up(tightest))


def describe(span: tuple[float, float]) -> str:
    """A range of limits in words."""
    low, high = (f"{end:zg}" for end in span)
    return f"{low} or more" if span[1] == math.inf else f"from {low} to {high}"


def _tightest(training: Training, place: int, others: np.ndarray) -> float | None:
    """The tightest limit on one constraint at which a solve succeeds, with the other rows at ``others``."""
    plan = training.plan("naive")
    part, own = training.part(), training.layout.column("owner") == place
    moments = training.moments
    reach = np.abs(moments.contrast[own]) @ (np.abs(moments.base) + np.abs(moments.lift)).max(axis=1)
    constraint = training.constraints[place]
    low, high = constraint.sign * constraint.limit, float(reach.max())
    found = None
    for _ in range(ZOOMS):
        # Cubing crowds the first rungs near the requested limit, where the answer usually lies.
        tried = low + (high - low) * np.linspace(0, 1, RUNGS) ** (3 if found is None else 1)
        limits = np.where(own[None, :], tried[:, None], others[None, :])
        ladder = Ladder(limits, np.zeros_like(limits), np.zeros_like(limits), np.zeros(limits.shape, bool))
        feasible = np.asarray(
            compiled(solve_ladder)(plan, part, Targets(training.limits), ladder, training.key).feasible
        )
        # The search is a heuristic, so trust a rung only if every looser one succeeded too.
        first = RUNGS - int(np.cumprod(feasible[::-1]).sum())
        if first == RUNGS:
            break
        low, high = tried[max(first - 1, 0)], tried[first]
        found = float(high)
    return found


def explain_infeasible(training: Training) -> InfeasibleError | None:
    """The error that says how far each limit would have to move. None if all rows together can meet them."""
    constraints, layout = training.constraints, training.layout
    requested = np.where(layout.column("soft"), np.inf, layout.row_limits(training.limits))
    hard = sorted(set(layout.column("owner")[~layout.column("soft")].tolist()))
    ranges: dict[str, tuple[float, float]] = {}
    for others in (requested, np.full_like(requested, np.inf)):
        for place in hard:
            tightest, constraint = _tightest(training, place, others), constraints[place]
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
