"""A fit's comparisons, as a table and in plain sentences."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxenc.estimation.performance import Estimate
from jaxenc.estimation.ranking import Ranking
from jaxenc.learning.constraints import Parity
from jaxenc.learning.frontier import Alternatives, takeup_gap
from jaxenc.learning.plan import Targets
from jaxenc.learning.rehearsal import Rehearsal
from jaxenc.learning.training import Training

LEARNED, SINGLE, RANDOM, NO_PARITY = (
    "learned",
    "best single rule",
    "random at the same rate",
    "without gap limits",
)
BY_RISK, BY_TAKEUP = "by predicted risk", "by predicted take-up"


def _percent(figure: Estimate, unit: str = "%") -> str:
    value, low, high = (f"{100 * number:z.1f}" for number in (figure.estimate, figure.low, figure.high))
    return f"{value}{unit}" + (f" (95% interval {low} to {high})" if figure.se > 0 else "")


class Comparison:
    """The learned policy beside the others, all on held-out rows.

    ``uniform`` says that the policy handed over was trained on one gain for everyone.
    """

    def __init__(
        self,
        training: Training,
        learned: Rehearsal,
        single: Rehearsal,
        others: Alternatives,
        reference: np.ndarray | None,
        pareto: Targets | None,
        uniform: bool,
    ) -> None:
        study, fold = training.study, training.crossfit.fold
        self.study, self.pareto, self.uniform = study, pareto, uniform
        # Matching the rate fold by fold keeps a difference in rates from passing for targeting.
        encouraged, everyone = (
            np.bincount(fold, study.weights * share) for share in (learned.probability, 1)
        )
        rate = np.minimum(encouraged / np.maximum(everyone, 1e-300), 1.0)
        _, takeup, outcome = training.crossfit.predictions

        def top_of(values: np.ndarray) -> Rehearsal:
            return Rehearsal(Ranking.of(values, study.weights, fold).top(rate[fold]))

        parity = any(isinstance(constraint, Parity) for constraint in training.constraints)
        policies = {
            LEARNED: learned,
            SINGLE: single,
            RANDOM: Rehearsal(rate[fold], rate[:, None]),
            BY_RISK: top_of(-study.sign * outcome[0]),
            BY_TAKEUP: top_of(takeup[1]),
            **({} if reference is None else {"reference": Rehearsal(reference)}),
            **({NO_PARITY: others.without_parity} if parity else {}),
            "unconstrained": others.unconstrained,
            "observed": Rehearsal(study.encouraged),
            "everyone": Rehearsal(np.ones(study.rows)),
            "nobody": Rehearsal(np.zeros(study.rows)),
        }
        self.figures = {name: training.measure(other) for name, other in policies.items()}
        self.advantage = {name: training.measure(learned, other).value for name, other in policies.items()}
        self.yardstick = self.figures.get(NO_PARITY) or training.measure(others.without_parity)

    def better_than(self, name: str) -> int:
        """1 if the learned policy is distinguishably better than the named one, −1 if worse, and else 0."""
        figure = self.advantage[name]
        # The learned policy and a constant one can differ by rounding alone.
        real = figure.excludes_zero and figure.se > 1e-5 * self.figures["everyone"].gain.se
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
                **takeup_gap(figures, self.yardstick).columns("takeup_gap"),
            }
            rows.append(row | self.advantage[name].columns("difference"))
        return pd.DataFrame(rows)

    def _loss(self, name: str) -> Estimate:
        """How much worse the learned policy is than the named one."""
        return self.advantage[name] if self.study.sign < 0 else -self.advantage[name]

    def _allowance(self) -> tuple[float, Estimate] | None:
        """What a Pareto improvement was allowed to lose against its reference, and what it loses."""
        if self.pareto is None:
            return None
        # Without groups there are no gaps, and the policy is its own default reference.
        name = next(name for name in ("reference", NO_PARITY, LEARNED) if name in self.figures)
        gain = abs(self.figures[name].gain.estimate)
        return float(self.pareto.allowance + self.pareto.allowance_share * gain), self._loss(name)

    def warnings(self) -> Iterator[str]:
        """Whether the single rule falls far short of a lottery, or more value is lost than was allowed."""
        single, learned = (self.figures[name].encouraged.estimate for name in (SINGLE, LEARNED))
        if self.uniform and single < 0.8 * learned:
            yield (
                "The best single rule has nothing to select people by, and may encourage few or none. Use "
                "the policy itself, which draws lots."
            )
        if (spent := self._allowance()) is not None and spent[1].low > spent[0]:
            yield (
                f"On held-out rows the policy loses {spent[1]} against the reference, beyond the allowance "
                f"of {spent[0]:.3g} by more than chance. The allowance held on the training rows, which "
                "flatter a learned policy. Give a smaller allowance or a simpler policy class."
            )

    def _group(self, label: str) -> str:
        return f"{self.study.roles.group} = {label}"

    def _targeting(self) -> str:
        gap = f"the difference in {self.study.roles.outcome} per person is {self.advantage[RANDOM]}"
        rate = self.figures[LEARNED].encouraged.estimate
        if not 1e-4 < rate < 1 - 1e-4:
            whom = "everyone" if rate > 0.5 else "nobody"
            return (
                f"Targeting is not distinguishable from random assignment: the best policy encourages {whom}."
            )
        if self.uniform:
            return (
                "Targeting is not distinguishable from random assignment: the data show no difference in who "
                "gains, so the policy is a lottery, adjusted only as far as the limits need."
            )
        if self.beats_random:
            return f"Targeting beats random assignment at the same rate: {gap}."
        if self.better_than(RANDOM) < 0:
            return (
                "Targeting does worse than random assignment at the same rate, which need not keep the "
                f"limits: {gap}."
            )
        return f"Targeting is not distinguishable from random assignment at the same rate: {gap}."

    def _current_practice(self) -> str:
        verdict = {1: "does better than", 0: "cannot be told from", -1: "does worse than"}
        return (
            f"At the same rate, the policy {verdict[self.better_than(BY_RISK)]} encouraging those with the "
            f"worst predicted {self.study.roles.outcome}, and {verdict[self.better_than(BY_TAKEUP)]} "
            "encouraging those most likely to take the treatment. Neither of those rules keeps to any limit "
            "but the rate."
        )

    def findings(self) -> Iterator[str]:
        """The most important first: whether targeting helps at all."""
        study, learned = self.study, self.figures[LEARNED]
        yield self._targeting()
        net = ", with costs counted," if study.treatment_cost or study.encouragement_cost else ""
        verdict = {1: "an improvement", 0: "not distinguishable from no change", -1: "a loss"}
        yield (
            f"The policy encourages {learned.encouraged.estimate:.1%} of people. Against encouraging nobody, "
            f"it changes mean {study.roles.outcome}{net} by {learned.gain}, which is "
            f"{verdict[self.better_than('nobody')]}, and take-up by "
            f"{_percent(learned.takeup_gain, ' points')}."
        )
        if (widest := learned.widest_gap()) is not None:
            high, low, gap = widest
            yield (
                f"Take-up is {learned.groups[high].takeup.estimate:.1%} where {self._group(high)} and "
                f"{learned.groups[low].takeup.estimate:.1%} where {self._group(low)}, "
                f"{'a' if len(learned.groups) == 2 else 'the widest'} gap of {_percent(gap, ' points')}."
            )
        if NO_PARITY in self.figures and (free := self.yardstick.widest_gap()) is not None:
            price = self._loss(NO_PARITY)
            unclear = "" if price.excludes_zero else ", which is not distinguishable from nothing"
            yield (
                f"Without the limits on gaps, the gap in take-up would be "
                f"{_percent(free[2], ' points')}. The price of fairness is {price} in {study.roles.outcome} "
                f"per person{unclear}."
            )
        if 1e-4 < learned.encouraged.estimate < 1 - 1e-4:
            yield self._current_practice()
        if "reference" in self.figures:
            yield (
                f"Against the reference policy, mean {study.roles.outcome} changes by "
                f"{self.advantage['reference']}."
            )
        if (spent := self._allowance()) is not None:
            allowed, loss = spent
            reading = "show that it keeps to that" if loss.high <= allowed else "leave room for a larger loss"
            yield (
                f"The policy was allowed to lose {allowed:.3g} against the reference policy, in "
                f"{study.roles.outcome} per person. Held-out rows {reading}."
            )
        yield (
            "These figures come from cross-validating the whole procedure: each row was scored by a policy "
            "that was trained without it."
        )
