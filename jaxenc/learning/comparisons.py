"""A fit's comparisons with other policies, as figures and as a table."""

from functools import partial

import numpy as np
import pandas as pd

from jaxenc.estimation.averages import Scored
from jaxenc.estimation.given_policy import everyone_gets
from jaxenc.estimation.performance import Estimate
from jaxenc.learning.constraints import Parity
from jaxenc.learning.cross_validation import CrossValidation
from jaxenc.learning.frontier import Alternatives, takeup_gap
from jaxenc.learning.out_of_fold import OutOfFoldPolicy, advantage, measure
from jaxenc.learning.policy_names import (
    BY_RISK,
    BY_TAKEUP,
    DEFAULT,
    LEARNED,
    NO_MARGIN,
    NO_PARITY,
    RANDOM,
    SINGLE,
)
from jaxenc.learning.procedure import Procedure
from jaxenc.learning.tree_checks import default_policy
from jaxenc.learning.untargeted import fold_shares, lottery, top_of
from jaxenc.threads import in_parallel


class Comparison:
    """The learned policy beside the others, all on held-out rows.

    ``figures`` holds each policy's, and ``advantage`` the learned policy's value less that one's.
    """

    def __init__(
        self, procedure: Procedure, scored: Scored, validated: CrossValidation, others: Alternatives
    ) -> None:
        study, crossfit, limits = scored.study, procedure.data.crossfit, procedure.data.limits
        data, learned, single, reference = (
            procedure.data,
            validated.policy,
            validated.single,
            procedure.reference,
        )
        self.study, self.uniform = study, validated.uniform
        self.pareto = procedure.targets if procedure.method == "pareto" else None
        # Matching the rate fold by fold keeps a difference in rates from passing for targeting.
        shares, (_, takeup, outcome) = fold_shares(data, learned.probability), crossfit.predictions
        self._everyone = (
            [f"everyone: {label}" for label in study.arm_labels[1:]] if study._several_arms else ["everyone"]
        )
        parity = any(isinstance(constraint, Parity) for constraint in limits.constraints)
        default = default_policy(procedure) if data.is_tree else None
        policies = {
            LEARNED: learned,
            SINGLE: single,
            **({} if default is None else {DEFAULT: default}),
            RANDOM: lottery(data, shares),
            BY_RISK: top_of(data, -study.sign * outcome[0], shares),
            **({BY_TAKEUP: top_of(data, takeup[1:].mean(axis=0), shares)} if study.roles.treatment else {}),
            **({} if reference is None else {"reference": OutOfFoldPolicy(reference)}),
            **({NO_PARITY: others.without_parity, NO_MARGIN: others.at_the_limits} if parity else {}),
            "unconstrained": others.unconstrained,
            "observed": OutOfFoldPolicy(study._assigned),
            **{
                name: OutOfFoldPolicy(everyone_gets(study, arm)) for arm, name in enumerate(self._everyone, 1)
            },
            "nobody": OutOfFoldPolicy(everyone_gets(study, 0)),
        }
        figures = in_parallel(partial(measure, scored), policies.values(), study.rows)
        leads = in_parallel(partial(advantage, scored, learned), policies.values(), study.rows)
        self.figures = dict(zip(policies, figures, strict=True))
        self.advantage = dict(zip(policies, leads, strict=True))
        self.without_parity = self.figures.get(NO_PARITY) or measure(scored, others.without_parity)
        self.small_groups, self.price_of_fairness = limits.small_groups, None
        if parity:
            # Limits cannot improve on the best policy, so a price below zero is noise.
            price = advantage(scored, others.without_parity, others.at_the_limits)
            self.price_of_fairness = (price if study.sign > 0 else -price).within(0, np.inf)

    def better_than(self, name: str) -> int:
        """1 if the learned policy is distinguishably better than the named one, −1 if worse, and else 0."""
        figure = self.advantage[name]
        # The learned policy and a constant one can differ by rounding alone.
        real = figure.excludes_zero and figure.se > 1e-5 * np.fmax.reduce(
            [self.figures[one].gain.se for one in self._everyone]
        )
        return int(np.sign(self.study.sign * figure.estimate)) if real else 0

    @property
    def beats_random(self) -> bool:
        """A lottery never does, whatever the policies of the folds did."""
        return not self.uniform and self.better_than(RANDOM) > 0

    def table(self) -> pd.DataFrame:
        rows = []
        for name, figures in self.figures.items():
            row = {
                "policy": name,
                **figures.columns(),
                **takeup_gap(figures, self.without_parity, self.small_groups).columns("takeup_gap"),
            }
            rows.append(row | self.advantage[name].columns("difference"))
        return pd.DataFrame(rows)

    def by_group(self) -> pd.DataFrame:
        """Each measurable group's figures with nobody encouraged, without any limits on gaps, and as
        learned."""
        names = [name for name in ("nobody", NO_PARITY, LEARNED) if name in self.figures]
        table = pd.concat({name: self.figures[name].group_table() for name in names}, names=["policy"])
        return table[~table["group"].isin(list(self.small_groups))].reset_index(0).reset_index(drop=True)

    def loss(self, name: str) -> Estimate:
        """How much worse the learned policy is than the named one."""
        return self.advantage[name] if self.study.sign < 0 else -self.advantage[name]

    def allowance(self) -> tuple[float, Estimate] | None:
        """What a Pareto improvement was allowed to lose against its reference, and what it loses."""
        if self.pareto is None:
            return None
        # Without groups there are no gaps, and the policy is its own default reference.
        name = next(name for name in ("reference", NO_PARITY, LEARNED) if name in self.figures)
        gain = abs(self.figures[name].gain.estimate)
        return float(self.pareto.allowance + self.pareto.allowance_share * gain), self.loss(name)
