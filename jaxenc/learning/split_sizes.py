"""How many rows the solver is given: a sample of a very large study, padded to one of a few sizes."""

import numpy as np

from jaxenc.estimation.folds import rounded_up
from jaxenc.policies.networks import Linear
from jaxenc.solver.model import PolicyClass
from jaxenc.solver.trees.rule import Tree
from jaxenc.study.study import Study

MOST_ROWS = 2_000_000
"""A policy is trained on about this many rows at most, which fix a share to within 0.001. Its figures still
come from every row."""
LEAST_OF_A_GROUP = 200_000


def sampling_weights(study: Study, seed: int) -> np.ndarray | None:
    """Each row's inverse chance of being among those trained on, or 0 if it is not. None if all are.

    Clusters stay whole, and a small group keeps all of its rows, so that its limits need no wider margin.
    """
    if study.rows <= MOST_ROWS:
        return None
    unit = study._unit
    chance = np.full(unit.max() + 1, MOST_ROWS / study.rows)
    for members in [unit, *(unit[study._members(code)] for code in range(len(study.group_labels)))]:
        own = np.flatnonzero(np.bincount(members))
        chance[own] = np.maximum(chance[own], min(LEAST_OF_A_GROUP / len(own), 1.0))
    return ((np.random.default_rng(seed).random(len(chance)) < chance) / chance)[unit]


def padded_size(rows: int, policy: PolicyClass | Tree, study: Study) -> int:
    """The size to which a split is padded, so that studies and splits of similar size share a program.

    Padding would change a network's minibatches, so it has none unless clusters make its splits unequal.
    """
    if isinstance(policy, Linear) and rows <= policy.schedule().batch_size:
        return rounded_up(rows, 4)
    return rounded_up(rows, 16) if isinstance(policy, Linear) or study.cluster is not None else rows
