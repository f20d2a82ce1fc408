"""Groups that are too small to steer a policy by.

A limit on a handful of people is a limit on their noise. To meet it, a policy that cannot see the group
would change whom it encourages among everyone else, and could do harm.
"""

from collections.abc import Sequence

import numpy as np

from jaxenc.estimation.performance import FEWEST_UNITS, arm_units
from jaxenc.learning.constraints import Constraint, Mean, Parity
from jaxenc.study.study import Study

FEWEST_PEOPLE = 50
"""A group must be worth this many equally weighted people, split evenly between the arms."""
FEWEST_BESIDE_OTHERS = 100
"""So must this many, if its error would take half of a limit on a gap that other groups can be held to."""


def _worth(study: Study, code: int, quantity: str) -> float:
    """How many such people would measure a group's mean as well as its rows do."""
    rows = study._members(code)
    weights = study.weights[rows] * (study.has_outcome[rows] if quantity == "gain" else 1)
    # Reweighting to a list can leave a group with rows but with nobody whom they stand for.
    if weights.sum() < 1 or (quantity != "encouragement" and arm_units(study, rows)[0].min() < FEWEST_UNITS):
        return 0.0
    if quantity == "encouragement":
        return float(weights.sum() ** 2 / (weights**2).sum())
    totals, squares = (
        np.bincount(study.encouraged[rows].astype(int), line, 2) for line in (weights, weights**2)
    )
    return float(4 / (squares / totals**2).sum()) if totals.all() else 0.0


def unmeasured(study: Study, constraints: Sequence[Constraint]) -> frozenset[Mean]:
    """The groups' means that no limit is to be held to."""
    found = set()
    for quantity in ("encouragement", "takeup", "gain"):
        worth = np.array([_worth(study, code, quantity) for code in range(len(study.group_labels))])
        small = worth < FEWEST_PEOPLE
        gaps = [one.limit for one in constraints if isinstance(one, Parity) and one.quantity == quantity]
        if gaps and quantity != "gain" and (worth >= FEWEST_BESIDE_OTHERS).sum() >= 2:
            error = (0.5 if quantity == "encouragement" else 0.5**0.5) / np.sqrt(np.maximum(worth, 1))
            small |= (worth < FEWEST_BESIDE_OTHERS) & (1.645 * error > min(gaps) / 2)
        found |= {Mean(quantity, int(code)) for code in np.flatnonzero(small)}
    return frozenset(found)
