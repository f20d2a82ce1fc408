"""The result of ``learn``."""

from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from jaxenc.estimation.performance import Evaluation, Performance
from jaxenc.policies.policy import Policy


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Evaluation):
    """A learned policy, with figures from cross-validating the whole procedure that learned it.

    ``value``, ``takeup``, ``encouraged``, ``gain``, ``takeup_gain``, ``groups`` and ``gaps`` come from rows
    that the policy being measured was not trained on.

    Attributes:
        policy: The policy to use. It may encourage some people with a chance between 0 and 1.
        deterministic: The best single rule, which never needs a lottery.
        deterministic_performance: That rule's own cross-validated figures.
        beats_random: Whether targeting is distinguishably better than random assignment at the same rate.
        comparisons: Other policies' figures, and the paired ``difference`` of the learned one from each.
        limits: Each limit as requested, as tightened, on the training rows and on held-out rows.
        frontier: Gain against the gap in take-up. Empty if it was not asked for, or without groups.
        convergence: The training value, worst violation and multipliers of each round.
    """

    kind: ClassVar[str] = "fit"
    policy: Policy
    deterministic: Policy
    deterministic_performance: Performance
    beats_random: bool
    comparisons: pd.DataFrame
    limits: pd.DataFrame
    frontier: pd.DataFrame
    convergence: pd.DataFrame

    def tables(self) -> dict[str, pd.DataFrame]:
        """Those of an evaluation, and "comparisons", "limits", "frontier" and "convergence"."""
        own = {name: getattr(self, name) for name in ("comparisons", "limits", "frontier", "convergence")}
        return super().tables() | own

    def _headline(self) -> dict[str, Any]:
        own = {"beats_random": self.beats_random, "deterministic": self.deterministic_performance}
        return super()._headline() | own
