"""The results of bounding a policy, of learning a robust one and of making a scorecard."""

from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from jaxenc.estimation.result import Result
from jaxenc.policies.policy import Policy
from jaxenc.policies.scorecard import ScorecardPolicy
from jaxenc.robust.figures import Range


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Bounds(Result):
    """Where a policy's figures lie, in the outcome's own units and sign and net of costs."""

    kind: ClassVar[str] = "bounds"
    rows_without_overlap: int
    value: Range
    value_change: Range  # the policy's value minus the status quo's
    takeup: Range
    encouraged: Range
    gaps: dict[tuple[str, str], Range]  # take-up in the first group minus that in the second
    takeup_gap: Range | None  # the largest absolute gap; None without groups
    status_quo: dict[str, float]
    improves: bool  # whether the range of ``value_change`` holds, and is all on the better side of zero
    lipschitz: float | None  # the constant that was used
    efficacy: pd.DataFrame | None  # each row's B-learner bounds, if sensitivity was asked for
    frames: dict[str, pd.DataFrame]

    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: frame.copy() for name, frame in self.frames.items()}

    def _headline(self) -> dict[str, Any]:
        ranges = ("value", "value_change", "takeup", "encouraged", "takeup_gap")
        plain = self._fields("rows_without_overlap", "status_quo", "improves", "lipschitz")
        return {f"{name}_bounds": getattr(self, name) for name in ranges} | plain


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RobustFit(Bounds):
    """A policy with the best worst case, and its bounds on rows that it was not trained on."""

    kind: ClassVar[str] = "robust-fit"
    policy: Policy


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Scorecard(Bounds):
    """A card with the best worst case. Its ranges hold for all the cards that were searched at once."""

    kind: ClassVar[str] = "scorecard"
    policy: ScorecardPolicy
