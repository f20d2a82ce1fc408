"""What a tree gives up against the default policy, and how stable its splits are across folds."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxenc.estimation.arms import with_control
from jaxenc.learning.methods.common import FAILED
from jaxenc.learning.out_of_fold import OutOfFoldPolicy
from jaxenc.learning.procedure import Procedure
from jaxenc.learning.training import TrainingData
from jaxenc.policies.tree import TreePolicy
from jaxenc.policies.tree_text import conditions
from jaxenc.progress import track
from jaxenc.solver.settings import Solver
from jaxenc.solver.trees.rule import LEAF, TreeRule
from jaxenc.study.bins import subsample

SAME_SIDE = 0.9
"""Two splits of one feature count as alike if they sort this share of people the same way."""


def default_policy(procedure: Procedure) -> OutOfFoldPolicy | None:
    """The default class under the same method and limits, cross-validated on the same folds."""
    data = procedure.data.with_default_class()
    default = replace(procedure, data=data, solver=Solver())
    folds = track(range(data.crossfit.folds), "Comparing the tree with the default policy")
    results = jax.device_get([default.job(fold).start() for fold in folds])
    if any(result.status == FAILED for result in results):
        return None
    return data.out_of_fold([result.solution.rule for result in results])


class Stability(NamedTuple):
    """How the trees that were learned without each fold compare with the final one."""

    splits: pd.DataFrame  # for each of its splits: question, same_feature and same_split, as counts of folds
    agreement: float  # the share of held-out people who get the same offer
    depths: list[int]


def stability(
    data: TrainingData, policy: TreePolicy, final: TreeRule, rules: list[TreeRule], held_out: np.ndarray
) -> Stability:
    """``final`` and the folds' ``rules`` are as they were trained, and ``held_out`` the folds' chances."""
    features, lines = data.policy_class().features[subsample(np.arange(data.study.rows))], []

    def alike(node: int, rule: TreeRule) -> bool:
        values = features[:, final.feature[node]]
        others = np.flatnonzero(rule.feature == final.feature[node]).tolist()
        shares = [np.mean(final.goes_left(node, values) == rule.goes_left(one, values)) for one in others]
        return any(max(share, 1 - share) >= SAME_SIDE for share in shares)

    for node in np.flatnonzero(final.feature != LEAF).tolist():
        (condition,) = conditions(policy.rule, policy.encoder, [(node, True)])
        line = {"level": (node + 1).bit_length(), "question": condition.text(policy._labels)}
        line["same_feature"] = sum(final.feature[node] in rule.feature for rule in rules)
        lines.append(line | {"same_split": sum(alike(node, rule) for rule in rules), "folds": len(rules)})
    apart = np.abs(with_control(data.chances(final)) - with_control(held_out)).sum(axis=0) / 2
    table = pd.DataFrame(lines, columns=["level", "question", "same_feature", "same_split", "folds"])
    agreement = 1 - float(np.average(apart, weights=data.study.weights))
    return Stability(table, agreement, [int(rule.depth) for rule in rules])
