"""Limits on the list that will be contacted, where offers and their prices are counted and not estimated."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation.arms import any_arm
from jaxenc.estimation.prices import price_lines
from jaxenc.files import words
from jaxenc.files.read import open_table
from jaxenc.learning.constraints import Budget, Constraint, EncouragementParity, Spend
from jaxenc.learning.limits import StudyLimits, counted_arm
from jaxenc.learning.methods.common import OK, MethodResult
from jaxenc.learning.procedure import Procedure
from jaxenc.learning.training import TrainingData
from jaxenc.policies.lists import chances
from jaxenc.solver.solution import AnyRule
from jaxenc.study.arms import columns_in
from jaxenc.study.group_labels import in_group
from jaxenc.study.groups import read_groups
from jaxenc.study.study import Study
from jaxenc.wording.sentences import say

CLOSE = 0.005
"""A binding limit may be left unused by this share of itself."""
TRIES = 4


class ContactList:
    """The people to be served: the ``population``, or without one the study's own rows."""

    def __init__(self, study: Study, population: Any) -> None:
        self.study, self.given = study, population is not None
        self.people = open_table(population) if self.given else study._table
        self.group: np.ndarray | None = study.group
        if self.given:
            for name in study.roles.features:
                self.people.find(name, "population's column")
            self.group = self._groups()

    def _groups(self) -> np.ndarray | None:
        """Each person's codes among the study's groups, or −1. None if the list does not say."""
        roles, keys = self.study.roles, [*map(words.key, self.study.group_labels)]
        if not (roles.groups and all(map(self.people.has, roles.groups))):
            return None
        known = {
            name: given for name, given in self.study._table.value_labels.items() if name in roles.groups
        }
        codes, labels = read_groups(self.people.knowing({}, known), roles.groups, roles.parity)
        return np.array([*(keys.index(key) if key in keys else -1 for key in map(words.key, labels)), -1])[
            codes
        ]

    def size(self, budget: Budget | Spend) -> int:
        """How many people a count or a total is for."""
        code = budget._code(budget.group, self.study.group_labels)
        if code is None:
            return len(self.people) if self.given else self.study.rows + self.study.rows_dropped
        if self.group is None:
            raise DataError(
                f"The {budget.title} is a count, but the population has no column "
                f"{self.study.roles.group!r}. Add it, or say how many are in that group with of=."
            )
        return max(int(in_group(self.group, code).sum()), 1)

    def probability(self, data: TrainingData, rule: AnyRule) -> np.ndarray:
        """Each person's chance under a rule."""
        return chances(data.deliver(rule), self.people)[0]

    def _counted(self, constraint: Constraint, probability: np.ndarray) -> np.ndarray | None:
        """What each person adds to a constraint's means, if that is known before anyone responds."""
        labels = self.study.arm_labels
        if isinstance(constraint, Spend):
            if not all(map(self.people.has, columns_in(constraint.prices))):
                return None
            on_offer, later = price_lines(
                self.people, labels, constraint.prices, constraint.on, probability > 0
            )
            return None if later.any() else any_arm(probability * on_offer)
        if isinstance(constraint, Budget) and constraint.arm is not None:
            return any_arm(probability * counted_arm(constraint, labels, len(self.people)))
        offers = isinstance(constraint, Budget) and constraint.on == "encouragement"
        return any_arm(probability) if offers or isinstance(constraint, EncouragementParity) else None

    def spare(self, limits: StudyLimits, probability: np.ndarray) -> np.ndarray:
        """How far each constraint is below its limit on the list. NaN where that cannot be counted."""
        layout, spare = limits.layout, np.full(len(limits.constraints), np.nan)
        counted = [self._counted(one, probability) for one in limits.constraints]

        def mean(values: np.ndarray, place: int | None) -> float:
            if place is None or (code := layout.means[place][0].group) is None:
                return 0.0 if place is None else values.mean()
            known = self.group is not None and (member := in_group(self.group, code)).any()
            return values[member].mean() if known else np.nan

        for _, owner, plus, minus, *_ in layout.inequalities:
            if (values := counted[owner]) is not None:
                room = limits.constraints[owner].limit - mean(values, plus) + mean(values, minus)
                spare[owner] = np.fmin(spare[owner], room)
        return spare

    def tune(self, procedure: Procedure, result: MethodResult) -> tuple[Procedure, MethodResult]:
        """Move a procedure's limits until those that can be counted are just met on the list.

        They need no margin there. It returns the last try that kept them all, or else the nearest.
        """
        data, tried = procedure.data, []
        asked, owner = data.limits.requested, data.limits.layout.column("owner")
        for turn in range(TRIES + 1):
            spare = self.spare(data.limits, self.probability(data, result.solution.rule))
            tried.append((max(-np.nan_to_num(spare).min(initial=0), 0.0), -turn, procedure, result))
            binds = np.bincount(owner, result.solution.multipliers, len(asked)) > 0
            off = (spare < 0) | (binds & (spare > 2 * CLOSE * np.abs(asked)))
            if turn == TRIES or not off.any():
                break
            # Aiming further inside each time makes sure of ending within the limits.
            step = np.where(off, spare - CLOSE * np.abs(asked) * (1 + turn * (spare < 0)), 0.0)
            moved = np.maximum(procedure.targets.limits + step, np.minimum(asked, 0))
            procedure = replace(procedure, targets=procedure.targets._replace(limits=moved))
            if (result := procedure.run()).status != OK:
                break
        return min(tried, key=lambda one: one[:2])[2:]

    def warnings(self, limits: StudyLimits, probability: np.ndarray) -> Iterator[str]:
        """One for each limit that the chances break on the list."""
        for one, spare in zip(limits.constraints, self.spare(limits, probability), strict=True):
            if spare < -1e-6:
                yield say("limit-broken-on-population", one=one, figure=one.limit - spare)


def list_size(constraints: Iterable[Constraint], people: ContactList) -> int:
    """How many people the policy is for: the population, or those whom a count or a total is out of."""
    stated = [
        one.of for one in constraints if isinstance(one, Budget | Spend) and one.of and one.group is None
    ]
    return int(stated[0]) if stated and not people.given else people.size(Budget(1.0))
