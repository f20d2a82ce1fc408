"""A request's constraints, bound to a study."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation.arms import as_policy, without_control
from jaxenc.estimation.inputs import per_row, study_for
from jaxenc.estimation.moments import Moments
from jaxenc.estimation.population import for_population
from jaxenc.estimation.prices import study_prices
from jaxenc.estimation.scores import Scores
from jaxenc.learning import small_groups
from jaxenc.learning.constraints import Budget, Constraint, Mean, MomentLimit, Spend, as_constraints
from jaxenc.learning.program import Layout, moments_of
from jaxenc.study.arms import by_arm, columns_in, find_arm
from jaxenc.study.study import Study, require_study
from jaxenc.wording.sentences import say


def study_with(study: Study, constraints: Any, population: Any, *arguments: Any) -> Study:
    """The study that a request describes: the rows that its arguments cover, weighted for its population."""
    require_study(study)
    own = [one for one in as_constraints(constraints, lambda _: 1) if isinstance(one, MomentLimit)]
    columns = [
        f"column:{given}" if isinstance(given, str) else given(study.table) if callable(given) else given
        for one in (own if study.rows_without_outcome else ())
        for given in (one.base, one.lift)
    ]
    return for_population(study_for(study, *columns, *arguments), population)


def counted_arm(budget: Budget, labels: Sequence[str], rows: int) -> np.ndarray:
    """1 for the arm that a budget counts and 0 for the others, in the shape of a policy."""
    if not (arm := find_arm(labels, budget.arm, f"The {budget.title}")):
        raise DataError(f"The {budget.title} caps the control. Cap one of the encouragements.")
    return as_policy(np.full(rows, float(arm)), len(labels))


class StudyLimits:
    """The inequalities that some constraints put on a study.

    Means in ``unmeasured`` belong to groups that are too small to steer by, and get no inequality. By default
    they are those that ``small_groups`` finds.
    """

    def __init__(
        self, study: Study, constraints: Sequence[Constraint], unmeasured: frozenset[Mean] | None = None
    ) -> None:
        self.study, self.constraints = study, tuple(constraints)
        self.unmeasured = small_groups.unmeasured(study, constraints) if unmeasured is None else unmeasured
        self.layout = Layout.of(constraints, study.group_labels, self.unmeasured)
        self.requested = np.array([one.limit for one in constraints], float)
        for one in constraints:
            if any(
                side and side.quantity == "takeup"
                for each in one.inequalities(study.group_labels)
                for side in each[1:]
            ):
                study._require_treatment(f"The {one.title}")
        columns = [(one, self._columns(one)) for one in constraints if one._has_columns]
        self.custom = np.array([lines for _, lines in columns]) if columns else None
        self.pays_on_takeup = any(isinstance(one, Spend) and lines[1].any() for one, lines in columns)

    def _columns(self, constraint: Any) -> np.ndarray:
        """A constraint's own two lines, as ``moments_of`` takes them."""
        study, labels = self.study, self.study.arm_labels
        if isinstance(constraint, Spend):
            return study_prices(study, constraint.prices, constraint.on)
        if isinstance(constraint, Budget):
            return np.stack([0 * study._assigned, counted_arm(constraint, labels, study.rows)])

        def line(name: str, given: Any) -> np.ndarray:
            given = study.column(given) if isinstance(given, str) else given
            what = f"The {name} of the {constraint.title}"
            return per_row(study, given(study.table) if callable(given) else given, what)

        if isinstance(constraint.lift, Mapping):
            if constraint.on != "encouragement":
                raise DataError(
                    f"The {constraint.title} has a lift for each arm. Leave on= out, or give one lift."
                )
            lift = without_control(
                np.stack(
                    [
                        line("lift", 0 if one is None else one)
                        for one in by_arm(labels, constraint.lift, "lift")
                    ]
                )
            )
        else:
            lift = line("lift", constraint.lift)
        return np.stack(np.broadcast_arrays(line("base", constraint.base), lift, study._assigned)[:2])

    @property
    def small_groups(self) -> list[str]:
        """The labels of the groups whose take-up is too noisy to steer by."""
        labels = enumerate(self.study.group_labels)
        return [label for code, label in labels if Mean("takeup", code) in self.unmeasured]

    def passed_over(self, constraint: Constraint) -> list[str]:
        """The labels of the groups that one of the constraints is not held to."""
        labels, small = self.study.group_labels, self.unmeasured
        left_out = [one for one in constraint.inequalities(labels) if not constraint.steers_by(one, small)]
        codes = {side.group for one in left_out for side in one[1:] if side in small}
        return [label for code, label in enumerate(labels) if code in codes]

    def warnings(self) -> Iterator[str]:
        """One for each limit that passes a group over."""
        study = self.study
        for constraint in self.constraints:
            if labels := self.passed_over(constraint):
                sizes = [int(study._members(study.group_labels.index(label)).sum()) for label in labels[:5]]
                yield say(
                    "limit-not-applied",
                    constraint=constraint,
                    labels=labels,
                    study=study,
                    sizes=", ".join(map(str, sizes)),
                )

    def about_prices(self) -> list[str]:
        """A warning if a price differs between people and the policy cannot see it."""
        priced = (
            name for one in self.constraints if isinstance(one, Spend) for name in columns_in(one.prices)
        )
        hidden = [
            name for name in map(self.study._table.find, priced) if name not in self.study.roles.features
        ]
        return [say("price-not-a-feature", names=hidden)] if hidden else []

    def moments(self, scores: Scores, *, certain: bool = True) -> Moments:
        """The inequalities as moments of these ``scores``, which cover every row. See ``moments_of``."""
        return moments_of(self.layout, scores, self.study.group, self.custom, certain=certain)
