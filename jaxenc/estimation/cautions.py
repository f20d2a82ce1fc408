"""Warnings about what an estimate rests on."""

from collections.abc import Sequence

import numpy as np

from jaxenc.data.study import Study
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


def _listed(labels: Sequence[str]) -> str:
    more = f" and {len(labels) - 6} more" if len(labels) > 6 else ""
    return f"group{'s' if len(labels) > 1 else ''} {', '.join(map(repr, labels[:6]))}{more}"


def about_sizes(study: Study) -> list[str]:
    """Point out too few clusters or rows, in the study or in a group, for intervals to be trusted."""
    messages, word = [], "rows" if study.cluster is None else "clusters"
    counted, effective = arm_units(study)
    if counted.min() < FEWEST_UNITS:
        return [
            f"No intervals are given: one arm has only {counted.min()} of the {word}, and an interval needs at "
            f"least {FEWEST_UNITS} in each."
        ]
    if effective[:2].min() < FEW_IN_AN_ARM and (study.cluster is None or effective[2] >= FEW_CLUSTERS):
        messages.append(
            f"One arm is worth only {effective[:2].min():.0f} equally weighted {word}. Intervals use Student's "
            "t, but may still be too narrow."
        )
    if study.cluster is not None and effective[2] < FEW_CLUSTERS:
        messages.append(
            f"{study.roles.cluster!r} has only {counted[2]} clusters, worth {effective[2]:.0f} of equal size. "
            f"Intervals use Student's t, but with fewer than {FEW_CLUSTERS} clusters may still be too narrow. "
            "Cluster at the level at which encouragement was assigned, and no higher."
        )
    sizes = {label: arm_units(study, study.group == code) for code, label in enumerate(study.group_labels)}
    tiny = [label for label, (count, _) in sizes.items() if count.min() < FEWEST_UNITS]
    small = [
        label for label, (_, worth) in sizes.items() if worth.min() < FEW_IN_AN_ARM and label not in tiny
    ]
    if tiny:
        messages.append(
            f"No interval is given for the {_listed(tiny)}: too small, with fewer than {FEWEST_UNITS} {word} in "
            f"an arm. Merge small groups of {study.roles.group!r}."
        )
    if small:
        messages.append(
            f"Intervals are unreliable for the {_listed(small)}: too small, with the worth of fewer than "
            f"{FEW_IN_AN_ARM} {word} in an arm. Consider merging small groups of {study.roles.group!r}."
        )
    return messages


def about_learners(study: Study, learners: Sequence[Learner]) -> list[str]:
    """Name the user's estimators that cannot take the survey weights."""
    custom = [learner for learner in learners if isinstance(learner, Custom) and np.ptp(study.weights)]
    return [
        f"{name} takes no sample_weight, so it was fitted without the weights. The estimates still use them."
        for name in sorted({learner.name for learner in custom if learner.weight_argument is None})
    ]
