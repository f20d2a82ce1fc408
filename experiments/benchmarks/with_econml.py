"""EconML's DRPolicyForest. Its final stage, PolicyForest, is given the same doubly robust scores."""

import numpy as np
from econml.policy import PolicyForest
from problems import Solved
from worker import timed

LEAF_SIZES = (5, 25, 100)


def _grow(features, gain, leaf_size):
    forest = PolicyForest(min_samples_leaf=leaf_size, max_features=None, n_jobs=-1, random_state=0)
    return forest.fit(features, np.column_stack([np.zeros_like(gain), gain])).predict


def _fit(problem):
    """Choose the leaf size on a held-out third of the scores, and then grow on all rows."""
    features, gain, cut = problem.features.astype(float), problem.gain.astype(float), len(problem.gain) // 3

    def held_out_value(leaf_size):
        return gain[:cut] @ _grow(features[cut:], gain[cut:], leaf_size)(features[:cut])

    return _grow(features, gain, max(LEAF_SIZES, key=held_out_value))


def solve(problems):
    return Solved(*timed(lambda: [_fit(problem) for problem in problems.each()]))
