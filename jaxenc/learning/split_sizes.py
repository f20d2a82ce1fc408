"""How many rows the solver is given: a sample of a very large study, padded to one of a few sizes."""

import numpy as np

from jaxenc.estimation.folds import rounded_up
from jaxenc.estimation.performance import arm_units
from jaxenc.learning.limits import StudyLimits
from jaxenc.policies.networks import Linear
from jaxenc.solver.model import PolicyClass
from jaxenc.solver.trees.rule import Tree
from jaxenc.study.study import Study

LEAST_ROWS, MOST_ROWS = 400_000, 2_000_000
"""A larger study's policy is trained on a sample of a size between these. Its figures still use every row."""
MOST_GIVEN_UP = 0.01
"""The share of a limit by which a sample below the larger size may widen its margin."""
LEAST_OF_A_GROUP = 200_000
SIZES = ((4096, 1), (8192, 2), (32_768, 4))
"""Up to so many rows, there are so many padded sizes to each doubling. Beyond, there are sixteen."""


def rows_needed(limits: StudyLimits) -> float:
    """The size of a sample whose margins are nearly those of all the rows, at the largest error of a share.

    That of a gain or a spend is not known beforehand, so a limit on one needs every row.
    """
    study, layout, variances = limits.study, limits.layout, []
    if study.rows <= LEAST_ROWS:
        return study.rows
    for (quantity, group), custom in layout.means:
        if custom is not None or quantity not in ("encouragement", "takeup"):
            return study.rows
        *arms, every = arm_units(study, slice(None) if group is None else study._members(group))[1]
        variances.append(0.25 / max(every if quantity == "encouragement" else min(arms), 1))
    margins = 1.645 * np.sqrt(np.abs(layout.contrast) @ variances)
    spare = MOST_GIVEN_UP * np.abs(layout.inequality_limits(limits.requested))
    return max(study.rows * ((margins / (margins + spare)) ** 2).max(initial=0), LEAST_ROWS)


def sampling_weights(study: Study, seed: int, needed: float = np.inf) -> np.ndarray | None:
    """Each row's inverse chance of being among those trained on, or 0 if it is not. None if all are.

    Clusters stay whole, and a small group keeps all of its rows, so that its limits need no wider margin.
    """
    if study.rows <= (size := min(needed, MOST_ROWS)):
        return None
    unit = study._unit
    chance = np.full(unit.max() + 1, size / study.rows)
    for members in [unit, *(unit[study._members(code)] for code in range(len(study.group_labels)))]:
        own = np.flatnonzero(np.bincount(members))
        chance[own] = np.maximum(chance[own], min(LEAST_OF_A_GROUP / len(own), 1.0))
    return ((np.random.default_rng(seed).random(len(chance)) < chance) / chance)[unit]


def shared_size(rows: int) -> int:
    """The size to which so many rows are padded, so that similar studies and splits share a program.

    The fewer the rows, the less padding costs beside compiling, and so the coarser the sizes.
    """
    return rounded_up(max(rows, 1024), next((count for most, count in SIZES if rows <= most), 16))


def padded_size(rows: int, policy: PolicyClass | Tree, study: Study) -> int:
    """A split's size on the device.

    Padding would change a network's minibatches, so it has none unless clusters make its splits unequal.
    """
    if isinstance(policy, Linear):
        return shared_size(rows)
    return rows if study.cluster is None else rounded_up(rows, 16)
