"""Warnings about what an estimate rests on."""

from collections.abc import Sequence

import numpy as np

from jaxenc.data.options import listed
from jaxenc.data.study import Study
from jaxenc.estimation.covariates import MOST_LEVELS, merged_levels
from jaxenc.estimation.learners import Custom, Learner
from jaxenc.estimation.overlap import Unseen
from jaxenc.estimation.performance import FEWEST_UNITS, arm_units

FEW_CLUSTERS = 40
FEW_IN_AN_ARM = 20


def about_overlap(study: Study, unseen: Unseen, clipped: int, bounds: tuple[float, float]) -> list[str]:
    """Count the clipped propensities and the rows without overlap."""
    messages = []
    if lacking := int(unseen.rare.any(axis=0).sum()):
        messages.append(
            f"{lacking:,} of {study.rows:,} rows have little or no overlap: people like them were almost "
            "always, or almost never, encouraged. Any figure for their other arm is an extrapolation."
        )
    if clipped:
        messages.append(
            f"{clipped:,} of {study.rows:,} propensities were clipped to lie from {bounds[0]:.4g} to "
            f"{bounds[1]:.4g}. Those rows lean on the outcome model."
        )
    return messages


def about_sizes(study: Study) -> list[str]:
    """Point out too few clusters or rows, in the study or in a group, for intervals to be trusted."""
    messages, word = [], "rows" if study.cluster is None else "clusters"
    counted, effective = arm_units(study)
    if counted.min() < FEWEST_UNITS:
        return [
            f"There are too few {word} for an interval, so none is given: one arm has {counted.min()}, and "
            f"each needs at least {FEWEST_UNITS}."
        ]
    if study.cluster is not None and effective[2] < FEW_CLUSTERS:
        messages.append(
            f"There are too few clusters in {study.roles.cluster!r}: {counted[2]}, worth {effective[2]:.0f} "
            f"of equal size. Intervals use Student's t, but below {FEW_CLUSTERS} may still be too narrow. "
            "Cluster at the level at which encouragement was assigned, and no higher."
        )
    elif effective[:2].min() < FEW_IN_AN_ARM:
        messages.append(
            f"One arm is worth only {effective[:2].min():.0f} equally weighted {word}. Intervals use "
            "Student's t, but may still be too narrow."
        )
    sizes = {label: arm_units(study, study.group == code) for code, label in enumerate(study.group_labels)}
    tiny = [label for label, (count, _) in sizes.items() if count.min() < FEWEST_UNITS]
    small = [label for label, (_, worth) in sizes.items() if worth.min() < FEW_IN_AN_ARM]
    for labels, fewest, consequence in (
        (tiny, FEWEST_UNITS, "no interval is given"),
        ([label for label in small if label not in tiny], FEW_IN_AN_ARM, "its interval is unreliable"),
    ):
        if labels:
            messages.append(
                f"A group of {study.roles.group!r} is too small, so {consequence}: {listed(labels)}. It has "
                f"the worth of fewer than {fewest} {word} in an arm. Merge small groups."
            )
    return messages


def about_learners(study: Study, learners: Sequence[Learner]) -> list[str]:
    """Say what the models could not use: the survey weights, or the rarest levels of categories."""
    custom = [learner for learner in learners if isinstance(learner, Custom) and np.ptp(study.weights)]
    messages = [
        f"{name} takes no sample_weight, so it was fitted unweighted. The estimates still use the weights."
        for name in sorted({learner.name for learner in custom if learner.weight_argument is None})
    ]
    if learners and (merged := merged_levels(study)):
        messages.append(
            f"The nuisance models tell apart the {MOST_LEVELS} commonest levels of the categories, and treat "
            f"the other {merged:,} alike. If the chance of encouragement differs between those, name their "
            "column among the strata."
        )
    return messages
