"""The result of ``learn``."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd

from jaxenc.estimation.performance import Estimate, Evaluation, Performance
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
        price_of_fairness: What the limits on gaps cost, in the outcome per person, apart from any margin for
            chance. None without such a limit.
        comparisons: Other policies' figures, and the paired ``difference`` of the learned one from each.
        limits: Each limit as requested, as tightened, on the training rows and on held-out rows.
        frontier: Gain against the gap in take-up. Empty if it was not asked for, or without groups.
        spending: With a limit on spending, gain against spend: with and without the limits on gaps, for the
            best single arm, and for a lottery. ``gain_per_unit`` is what one more unit of money buys.
        spending_arms: The share who get each arm at each of those points, overall and in each group.
        convergence: The training value, worst violation and multipliers of each round.
        group_comparisons: Each group's figures with nobody encouraged, without the limits on gaps, and as
            learned.
        explanation: Tables that describe the policy and are no evidence of causes. "profile" sets those who
            are encouraged beside the rest, and "importance" shuffles each feature on held-out rows. A linear
            policy has "weights", and a tree has "rules", "tree" and "stability".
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
    price_of_fairness: Estimate | None = None
    spending: pd.DataFrame = field(default_factory=pd.DataFrame)
    spending_arms: pd.DataFrame = field(default_factory=pd.DataFrame)
    group_comparisons: pd.DataFrame = field(default_factory=pd.DataFrame)
    explanation: dict[str, pd.DataFrame] = field(default_factory=dict)

    def tables(self) -> dict[str, pd.DataFrame]:
        """An evaluation's, "comparisons", "limits", "frontier", "convergence", and any of the others."""
        own = {name: getattr(self, name) for name in ("comparisons", "limits", "frontier", "convergence")}
        spending = self._fields("spending", "spending_arms") if len(self.spending) else {}
        by_group = self._fields("group_comparisons") if len(self.group_comparisons) else {}
        return super().tables() | own | spending | by_group | self.explanation

    def _headline(self) -> dict[str, Any]:
        own = {"beats_random": self.beats_random, "deterministic": self.deterministic_performance}
        return super()._headline() | own | {"price_of_fairness": self.price_of_fairness}
