"""Choosing a tree's depth on held-out rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxenc.solver.problem import Problem
from jaxenc.solver.settings import Solver
from jaxenc.solver.trees.prepared import Growth, PreparedTrees, on_host
from jaxenc.solver.trees.rule import DEEPEST_CHOSEN, Tree

FOLDS, WORTH_A_LEVEL = 3, 0.04
"""A further level is taken if, on held-out rows, it adds this share of the gain and one standard error."""


def choose_growth(problem: Problem, tree: Tree, solver: Solver) -> Growth:
    """The tree's own depth, or else the one that held-out rows call for.

    Each depth is scored by its Lagrangian, so that none gains by overstepping a limit on those rows.
    """
    if tree.depth is not None:
        return Growth(tree.depth)
    given: Any = on_host(problem)
    lines = np.concatenate([given.gain[None], given.lifts]) if given.expected is None else given.expected
    lines = lines * given.weights / given.weights.sum() * (True if given.allowed is None else given.allowed)
    fold = np.random.default_rng(0).permutation(len(given.weights)) % FOLDS
    if any(not given.weights[fold != own].any() for own in range(FOLDS)):
        return Growth(1)
    smaller = replace(tree, min_leaf=max((tree.min_leaf or 1) * (FOLDS - 1) // FOLDS, 1))
    gains, net = np.zeros((2, DEEPEST_CHOSEN, len(fold)))
    for own in range(FOLDS):
        rest, out = given._replace(weights=given.weights * (fold != own)), fold == own
        prepared = PreparedTrees(rest, smaller, solver, Growth(DEEPEST_CHOSEN), rough=True)
        rules, prices = prepared.at_each_depth(given.limits)
        for depth, rule in enumerate(rules):
            totals = (lines[..., out] * np.atleast_2d(rule.probability(given.features[out]))).sum(axis=1)
            gains[depth, out], net[depth, out] = totals[0], totals[0] - prices @ given.contrast @ totals[1:]
    best = int(net.sum(axis=1).argmax())
    behind = net[best] - net
    slack = np.maximum(behind.std(axis=1) * np.sqrt(len(fold)), WORTH_A_LEVEL * abs(gains[best].sum()))
    return Growth(1 + int(np.argmax(behind.sum(axis=1) <= slack)))
