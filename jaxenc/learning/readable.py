"""The parts of a fit that let people read the policy: who, why, and for a tree its rules and their
stability."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxenc.estimation.averages import Scored
from jaxenc.learning.comparisons import Comparison
from jaxenc.learning.cross_validation import CrossValidation
from jaxenc.learning.explanation import importance, policy_tables
from jaxenc.learning.policy_names import DEFAULT
from jaxenc.learning.training import TrainingData
from jaxenc.learning.tree_checks import stability
from jaxenc.policies.policy import Policy
from jaxenc.policies.tree import TreePolicy
from jaxenc.wording.sentences import say

UNSTABLE = 0.75
"""A tree is called unstable if the folds' trees give fewer than this share of people the same offer."""


class Readable(NamedTuple):
    """Tables by name, with the findings, warnings and settings that go with them."""

    tables: dict[str, pd.DataFrame]
    findings: list[str]
    warnings: list[str]
    settings: dict[str, Any]


def readable(
    data: TrainingData,
    scored: Scored,
    policy: Policy,
    rule: Any,
    validated: CrossValidation,
    comparison: Comparison,
) -> Readable:
    """Describe the ``policy`` that is handed over, whose ``rule`` is as it was trained."""
    study = data.study
    tables = policy_tables(policy, study, data.chances(rule))
    tables["importance"] = importance(data, scored, validated.rules, policy.columns)
    if not isinstance(policy, TreePolicy):
        return Readable(tables, [], [], {})
    stable = stability(data, policy, rule, validated.rules, validated.policy.unmoved().probability)
    tables["stability"] = stable.splits
    tree, distance, depth = data.policy_class().policy, float(rule.distance), int(rule.depth)
    chosen = getattr(tree, "depth", None) is None
    findings = [
        say("tree-shape", leaves=len(rule.leaves()), several=rule.leaves()[1:], depth=depth, chosen=chosen),
        say("tree-distance", distance=distance, depth=depth),
        say("tree-stability", agreement=stable.agreement),
    ]
    if DEFAULT in comparison.figures:
        sign, loss = comparison.better_than(DEFAULT), comparison.loss(DEFAULT)
        findings.insert(1, say("tree-against-default", study=study, sign=sign, loss=loss))
    warnings = [say("tree-unstable", agreement=stable.agreement)] * (stable.agreement < UNSTABLE)
    if (least := getattr(tree, "min_leaf", 0)) * 2 > np.count_nonzero(study.weights):
        warnings.append(say("tree-cannot-split", study=study, least=least))
    settings = {"depth": depth, "depth_chosen": chosen, "depth_by_fold": stable.depths, "min_leaf": least}
    settings |= {"distance_from_best": distance, "agreement_across_folds": stable.agreement}
    return Readable(tables, findings, warnings, {"tree": settings})
