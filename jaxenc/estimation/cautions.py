"""Warnings about what an estimate rests on."""

from collections.abc import Sequence

import numpy as np

from jaxenc.estimation.averages import FEWEST_EVENTS, events_are_sized
from jaxenc.estimation.covariates import MOST_LEVELS, merged_levels
from jaxenc.estimation.custom import UserLearner
from jaxenc.estimation.learners import Learner
from jaxenc.estimation.performance import FEWEST_UNITS, arm_units
from jaxenc.estimation.selection import t_statistic
from jaxenc.study.study import Study
from jaxenc.wording.sentences import say

FEW_CLUSTERS = 40
FEW_IN_AN_ARM = 20
CLEARLY = 3.0
"""In standard errors."""


def about_sizes(study: Study) -> list[str]:
    """Point out too few clusters or rows, in the study or in a group, for intervals to be trusted."""
    messages = []
    counted, effective = arm_units(study)
    if counted.min() < FEWEST_UNITS:
        return [say("too-few-units", study=study, count=counted.min(), fewest=FEWEST_UNITS)]
    if study.cluster is not None and effective[-1] < FEW_CLUSTERS:
        count, worth = counted[-1], effective[-1]
        messages.append(say("few-clusters", study=study, count=count, effective=worth, few=FEW_CLUSTERS))
    elif effective[:-1].min() < FEW_IN_AN_ARM:
        arm = study.arm_labels[effective[:-1].argmin()] if study._several_arms else None
        messages.append(say("small-arm", effective=effective[:-1].min(), study=study, arm=arm))
    sizes = {label: arm_units(study, study._members(code)) for code, label in enumerate(study.group_labels)}
    tiny = [label for label, (count, _) in sizes.items() if count.min() < FEWEST_UNITS]
    small = [label for label, (_, worth) in sizes.items() if worth.min() < FEW_IN_AN_ARM]
    if tiny and study._several_arms:
        messages.append(say("group-lacks-an-arm", study=study, labels=tiny, fewest=FEWEST_UNITS))
    elif tiny:
        messages.append(say("group-without-interval", study=study, labels=tiny, fewest=FEWEST_UNITS))
    if small := [label for label in small if label not in tiny]:
        messages.append(say("small-group", study=study, labels=small, fewest=FEW_IN_AN_ARM))
    return messages


def about_events(study: Study) -> list[str]:
    """Say why an outcome with hardly any events gets no interval."""
    return [] if events_are_sized(study) else [say("too-few-events", study=study, fewest=FEWEST_EVENTS)]


def about_direction(study: Study, takeup: np.ndarray) -> list[str]:
    """Warn if the scores of ``takeup`` show that encouragement, over all its arms, clearly lowers it."""
    lift = takeup[1:].mean(axis=0) - takeup[0]
    fall, t = -float(np.average(lift, weights=study.weights)), t_statistic(study, lift)
    # Where take-up is the very opposite of the encouragement, its effect has no error to divide by.
    lowered = t < -CLEARLY or (not t and fall > 0.5)
    return [say("takeup-lowered", fall=fall, roles=study.roles)] if lowered else []


def about_learners(study: Study, learners: Sequence[Learner | None]) -> list[str]:
    """Say how the user's estimators were fitted, and what the models could not use."""
    custom = [learner for learner in learners if isinstance(learner, UserLearner)]
    messages = list(dict.fromkeys(note for learner in custom for note in learner.notes))
    if any(learners) and (merged := merged_levels(study)):
        messages.append(say("levels-merged", most_levels=MOST_LEVELS, merged=merged))
    return messages
