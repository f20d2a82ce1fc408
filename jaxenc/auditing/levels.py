"""How the audit's 5% chance of a false claim is shared among the findings that can make one."""

import math
from typing import NamedTuple

from jaxenc.study.study import Study

LEVEL = 0.05


class Levels(NamedTuple):
    """The significance level of each kind of finding. They sum to LEVEL, as Bonferroni's bound asks."""

    gap: float = 0.02
    effect: float = 0.01  # that encouraging helps or harms: half for everyone, and half for the groups
    responsiveness: float = 0.005  # that it differs between groups
    efficacy: float = 0.005  # the same
    targeting: float = 0.005  # one-sided
    self_selection: float = 0.0025
    proxies: float = 0.0025


def levels_for(study: Study) -> Levels:
    """The levels of a study's findings. With no groups to compare, the other findings have more."""
    if len(study.group_labels) > 1:
        return Levels()
    return Levels(0.0, 0.025, 0.0, 0.0, 0.02, 0.005, 0.0)


def pairs_of(groups: int) -> int:
    """How many pairs a comparison of groups could have been picked from."""
    return max(math.comb(groups, 2), 1)
