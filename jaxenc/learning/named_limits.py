"""The limits that have a name. Each name is at once a flag, a key of a config and a key of a sweep."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jaxenc.learning import constraints as limit


class NamedLimit(NamedTuple):
    """What a name stands for."""

    constraint: Callable[..., limit.Constraint]  # makes it from its limit
    column: str  # the figure that it limits, as a sweep's results call it
    help: str = ""


NAMED_LIMITS = {
    "budget": NamedLimit(limit.Budget, "encouraged", "The largest share of people to encourage."),
    "takeup_budget": NamedLimit(
        partial(limit.Budget, on="takeup"), "takeup", "The largest share of people to take the treatment."
    ),
    "takeup_gap": NamedLimit(
        limit.TakeupParity, "takeup_gap", "The largest gap in take-up between two groups."
    ),
    "encouragement_gap": NamedLimit(
        limit.EncouragementParity,
        "encouragement_gap",
        "The largest gap between two groups in the share encouraged.",
    ),
    "gain_gap": NamedLimit(
        limit.GainParity,
        "gain_gap",
        "The largest gap between two groups in the gain, in the outcome's units.",
    ),
    "takeup_floor": NamedLimit(
        limit.TakeupFloor, "takeup", "The least take-up, overall or in one group. Repeatable."
    ),
    # Prices come from their own flag, or from a sweep's simulator.
    "spend": NamedLimit(
        partial(limit.Spend, prices=0.0), "spend", "The most to spend for each person, at --price."
    ),
}
SHARE_LIMITS = {name for name, named in NAMED_LIMITS.items() if named.constraint(0.0).span[1] == 1}
"""Those whose value runs from 0 to 1."""
