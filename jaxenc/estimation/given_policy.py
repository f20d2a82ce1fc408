"""From each way of giving a policy to its chances for a study's rows."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.errors import DataError, suggest
from jaxenc.estimation.arms import as_policy, without_control
from jaxenc.estimation.inputs import arm_chances, by_index, per_row
from jaxenc.study.arms import find_arm
from jaxenc.study.study import Study
from jaxenc.wording.phrases import listed, shown

NAMED_POLICIES = ("everyone", "nobody", "observed", "column:NAME", "arm:LABEL")


def _to_all(study: Study, chances: Any) -> np.ndarray:
    """The policy with these chances of each encouragement, for all who can get it."""
    policy = np.zeros(study._assigned.shape) + (np.c_[chances] if study._several_arms else chances[0])
    return policy if study.eligible is None else policy * study.eligible


def everyone_gets(study: Study, arm: int) -> np.ndarray:
    """The policy that gives one arm to all who can get it."""
    return _to_all(study, np.arange(1, len(study.arm_labels)) == arm)


def _by_label(study: Study, given: Any) -> np.ndarray:
    """From a chance, or one for each row, under the label of each arm. An arm that is left out has none."""
    lines, control = np.zeros((len(study.arm_labels), study.rows)), False
    for label, values in given.items():
        arm = find_arm(study.arm_labels, label, "The policy")
        lines[arm] = per_row(study, values, f"The policy's chance of {shown(label)}", chance=True)
        control |= not arm
    chances = without_control(lines)
    checked = arm_chances(study, lines if control and study._several_arms else chances, "The policy")
    return _to_all(study, lines[1:, 0]) if all(isinstance(one, Real) for _, one in given.items()) else checked


def _from_labels(study: Study, labels: Any, what: str) -> np.ndarray:
    """From the label of each row's arm."""
    labels = np.asarray(by_index(study, labels, what) if isinstance(labels, pd.Series) else labels)
    labels = labels[study.kept] if len(labels) == study.input_rows else labels
    codes, names = pd.factorize(labels)
    if len(labels) != study.rows or (codes < 0).any():
        raise DataError(f"{what} must name an arm for each of the study's {study.rows:,} rows.")
    arms = np.array([find_arm(study.arm_labels, name, what) for name in names], float)
    return as_policy(arms[codes], len(study.arm_labels))


def _which_arm(study: Study, policy: Any) -> DataError:
    first = study.arm_labels[1]
    return DataError(
        f"policy is {policy!r}, but the study has several encouragements ({listed(study.arm_labels[1:])}). "
        f"Say which: 'arm:{first}', or in Python a chance for each, as in {{{first!r}: 0.3}}."
    )


def _named(study: Study, policy: str) -> np.ndarray:
    if policy.startswith("arm:"):
        return everyone_gets(study, find_arm(study.arm_labels, policy.removeprefix("arm:"), "The policy"))
    if policy.startswith("column:"):
        name = policy.removeprefix("column:")
        if name == study.roles.encouragement:
            return study._assigned
        if study._several_arms:
            labels = study._table.labels(study._table.find(name))
            return _from_labels(study, np.array([*labels.names, None])[labels.codes], f"Column {name!r}")
        return per_row(study, study.column(name), f"The policy's column {name!r}", chance=True)
    if policy not in NAMED_POLICIES:
        hint = (
            f"Write 'column:{policy}'." if policy in study.table.columns else suggest(policy, NAMED_POLICIES)
        )
        hint = f"Write 'arm:{policy}'." if policy in study.arm_labels else hint
        raise DataError(f"policy is {policy!r}, which is not known. {hint}")
    if policy == "everyone" and study._several_arms:
        raise _which_arm(study, policy)
    return study._assigned if policy == "observed" else everyone_gets(study, int(policy == "everyone"))


def _chances(study: Study, policy: Any) -> np.ndarray:
    arms = getattr(policy, "arms", ()) if hasattr(policy, "arm_probabilities") else ()
    if arms and (len(arms) > 2 or study._several_arms):
        if find_arm(study.arm_labels, arms[0], "The policy"):
            raise DataError(
                f"The policy's control is {shown(arms[0])}, and the study's is another. Use the same."
            )
        return _by_label(study, policy.arm_probabilities(study.table))
    if hasattr(policy, "probability"):
        return arm_chances(study, policy.probability(study.table), "The policy's probability")
    if isinstance(policy, str):
        return _named(study, policy)
    if hasattr(policy, "policy") and not isinstance(policy, pd.DataFrame):
        raise DataError(f"policy is a {type(policy).__name__}. Pass its .policy instead.")
    if isinstance(policy, Mapping) or (isinstance(policy, pd.DataFrame) and len(policy) > 2):
        return _by_label(study, policy)
    if study._several_arms and np.ndim(policy) == 0:
        raise _which_arm(study, policy)
    if study._several_arms and np.ndim(policy) == 1:
        return _from_labels(study, policy, "The policy")
    chances = arm_chances(study, policy, "The policy")
    return _to_all(study, chances[:1]) if np.ndim(policy) == 0 else chances


def resolve(study: Study, policy: Any) -> np.ndarray:
    """The chance that ``policy`` gives each of the study's rows each encouragement."""
    chances = _chances(study, policy)
    if study.eligible is not None and chances is not study._assigned:
        for label, wrong in zip(
            study.arm_labels[1:], np.atleast_2d((chances > 0) & ~study.eligible), strict=True
        ):
            if wrong.any():
                raise DataError(
                    f"The policy gives the arm {shown(label)} to people who cannot get it, in "
                    f"{study._table.where(wrong)}. Correct the policy, or leave eligible out."
                )
    return chances
