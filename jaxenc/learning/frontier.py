"""Value against the gap in take-up, and the policies without limits that a fit is compared with."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxenc.errors import DataError, emit
from jaxenc.estimation.averages import Detail, Scored
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.evaluate import require_overlap
from jaxenc.estimation.performance import UNKNOWN, Estimate, Performance
from jaxenc.files.read import open_table
from jaxenc.learning.constraints import Budget, Constraint, TakeupParity, as_constraints
from jaxenc.learning.contact_list import ContactList
from jaxenc.learning.limit_path import LimitPath, PathSolutions
from jaxenc.learning.limits import StudyLimits, study_with
from jaxenc.learning.methods.common import Targets
from jaxenc.learning.out_of_fold import OutOfFoldPolicy, measure
from jaxenc.learning.procedure import Job, Procedure
from jaxenc.learning.program import Layout
from jaxenc.learning.training import TrainingData
from jaxenc.progress import track
from jaxenc.solver.settings import Solver
from jaxenc.solver.solution import AnyRule
from jaxenc.study.study import Study
from jaxenc.threads import in_parallel, serial_blas
from jaxenc.wording.sentences import say

SHARES = (0.8, 0.6, 0.4, 0.2, 0.02)
"""The default frontier's limits, as shares of the gap that is left when nothing limits it."""
POINTS = 10
"""Enough for the default frontier and the three policies beside it, or for a spending curve."""


class FrontierPoint(NamedTuple):
    """A policy on the frontier."""

    setting: float  # its limit or penalty
    feasible: bool
    policy: Callable[[], OutOfFoldPolicy]  # made when asked for, since it holds several lines of chances


class Alternatives(NamedTuple):
    """Policies under other limits than those requested. All are solved alike, so they can be compared."""

    without_parity: OutOfFoldPolicy
    at_the_limits: OutOfFoldPolicy  # with the limits on gaps as they were requested, and no margin on them
    unconstrained: OutOfFoldPolicy
    frontier: list[FrontierPoint]


class OtherLimits:
    """A procedure's constraints, with a budget and a limit on the take-up gap that can be set at will.

    ``kept`` holds the [k] limits of its own inequalities. Every use shares one compiled program.
    """

    def __init__(self, procedure: Procedure, kept: Any) -> None:
        limits = procedure.data.limits
        self.procedure, every, labels = procedure, list(limits.constraints), limits.study.group_labels

        def place_of(wanted: Constraint) -> int:
            titles = [one.title if type(one) is type(wanted) else "" for one in every]
            if wanted.title not in titles:
                every.append(wanted)
            return [*titles, wanted.title].index(wanted.title)

        budget = place_of(Budget(1.0))
        gap = place_of(TakeupParity(1.0)) if len(labels) > 1 else -1
        self.layout = Layout.of(every, labels, limits.unmeasured)
        self.requested = np.array([one.limit for one in every], float)
        owner = self.layout.column("owner")
        self.budget, self.swept = owner == budget, owner == gap
        self.on_takeup = np.array([isinstance(every[place], TakeupParity) for place in owner], bool)
        self.kept = np.r_[kept, np.full(len(owner) - len(kept), np.inf)]

    def with_gaps(self, gaps: Any) -> np.ndarray:
        """The kept limits, with those on gaps taken from the procedure's own [k] ``gaps``."""
        given = np.concatenate([gaps, self.kept[len(gaps) :]])
        return np.where(self.layout.column("parity"), given, self.kept)

    def point(self, limits: np.ndarray, elasticity: Any = 0.0, share: float = 0.0) -> LimitPath:
        """A point of a path: these [k] limits, the swept ones raised by a ``share`` of the free gap."""
        return LimitPath(limits, elasticity + 0.0 * self.swept, self.swept * share, self.swept, True)

    def capped(self, budget: float, penalty: float) -> LimitPath:
        """The point that has the kept limits and a smaller budget."""
        return self.point(np.where(self.budget, budget, self.kept), self.layout.elasticity(penalty))

    def job(self, without: int | None, points: Sequence[LimitPath], near: Any = None) -> Job:
        """Solving at the points on the rows outside a fold. The result is padded to at least POINTS."""
        padding = [points[0]._replace(wanted=False)] * (POINTS - len(points))
        path = jax.tree.map(lambda *arrays: np.stack(arrays), *points, *padding)
        return self.procedure.along(path, self.layout, self.requested, without, near)


class AlternativeLimits:
    """The limits of the policies that drop the parity limits, drop all limits, or lie on the frontier.

    ``gaps`` holds the procedure's [k] limits with no margin. On the frontier, a limit or a penalty on the
    take-up gap takes the place of those that limit take-up parity.
    """

    def __init__(
        self,
        other: OtherLimits,
        gaps: Any,
        *,
        limits: Sequence[float] = (),
        penalties: Sequence[float] = (),
        shares: Sequence[float] = (),
    ) -> None:
        swept, point, penalty = other.swept, other.point, other.procedure.targets.penalty
        parity, base = other.layout.column("parity"), np.where(other.on_takeup, np.inf, other.kept)
        self._other, self._asked, self._given = other, other.with_gaps(gaps), [*limits, *penalties]
        at_the_limits = point(self._asked, other.layout.elasticity(penalty))
        self._points = [
            point(np.where(parity, np.inf, base)),
            at_the_limits._replace(wanted=np.isfinite(self._asked[parity]).any()),
            point(np.full(len(swept), np.inf)),
            *(point(np.where(swept, limit, base)) for limit in limits),
            *(point(np.where(swept, 0.0, base), swept / one) if one else point(base) for one in penalties),
            *(point(np.where(swept, 0.0, base), share=share) for share in shares),
        ]

    def job(self, without: int | None) -> Job:
        """Solving at all of them, on the rows outside a fold."""
        return self._other.job(without, self._points)

    def held_out(self, folds: Sequence[PathSolutions]) -> Alternatives:
        """The cross-validated policies, from the result of each fold's ``job``."""
        other, count = self._other, len(self._points)
        parity, data = other.layout.column("parity"), other.procedure.data

        def rule(fold: PathSolutions, place: int) -> AnyRule:
            # Limits that the best policy keeps anyway cost exactly nothing.
            place = 0 if place == 1 and (fold.moments[0] <= self._asked)[parity].all() else place
            return jax.tree.map(lambda array: array[place], fold.rule)

        policies = [
            partial(data.out_of_fold, [rule(fold, place) for fold in folds]) for place in range(count)
        ]
        used = np.mean([fold.limits[:count, other.swept].max(axis=1, initial=0) for fold in folds], axis=0)
        settings = [*self._given, *used[3 + len(self._given) :]]
        feasible = np.mean([fold.feasible[3:count] for fold in folds], axis=0) > 0.5
        on_frontier = [*map(FrontierPoint, settings, feasible.tolist(), policies[3:])]
        return Alternatives(policies[0](), policies[1](), policies[2](), on_frontier)


def takeup_gap(figures: Performance, without_parity: Performance, without: Collection[str] = ()) -> Estimate:
    """The widest gap in take-up. Between two groups it keeps the sign that it has ``without_parity``."""
    two = len(figures.groups) == 2 or len(figures.groups) - len(without) == 2
    if (widest := (without_parity if two else figures).widest_gap(without=without)) is None:
        return UNKNOWN
    return figures.gap(*widest[:2]).takeup if two else widest[2]


def frontier_table(
    limits: StudyLimits,
    scored: Scored,
    setting: str,
    points: Sequence[FrontierPoint],
    without_parity: Performance,
) -> pd.DataFrame:
    """One row for each point, with its limit or penalty in the column ``setting``."""

    def line(point: FrontierPoint) -> dict[str, Any]:
        figures = measure(scored, point.policy(), detail=Detail(("value", "takeup", "encouraged", "gain")))
        row = {setting: point.setting, "feasible": point.feasible}
        row |= takeup_gap(figures, without_parity, limits.small_groups).columns("takeup_gap")
        row |= figures.gain.columns("gain") | figures.value.columns("value")
        row["encouraged"] = figures.encouraged.estimate
        for label, group in figures.groups.items():
            row |= group.takeup.columns(f"takeup: {label}")
        return row

    return pd.DataFrame(in_parallel(line, points, scored.study.rows))


def frontier_around(
    limits: StudyLimits,
    scored: Scored,
    points: Sequence[FrontierPoint],
    learned: OutOfFoldPolicy,
    without_parity: Performance,
) -> pd.DataFrame:
    """A fit's frontier: the feasible points, with the learned policy among them."""
    if not points:
        return pd.DataFrame()
    asked = min((one.limit for one in limits.constraints if type(one) is TakeupParity), default=np.nan)
    shown = [*(point for point in points if point.feasible), FrontierPoint(asked, True, lambda: learned)]
    table = frontier_table(limits, scored, "limit", shown, without_parity).drop(columns="feasible")
    table.insert(1, "chosen", np.arange(len(shown)) == len(shown) - 1)
    return table


def _settings(name: str, values: Any) -> list[float]:
    try:
        numbers = np.atleast_1d(np.asarray([] if values is None else values, float))
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if numbers.ndim > 1 or not (np.isfinite(numbers) & (numbers >= 0)).all():
        raise DataError(f"{name} is {values!r}. Give a list of finite numbers, each at least 0.")
    return numbers.tolist()


@serial_blas()
def frontier(
    study: Study,
    *,
    policy: Any = "auto",
    constraints: Any = (),
    limits: Sequence[float] | None = None,
    penalties: Sequence[float] | None = None,
    population: Any = None,
    denoise: bool = True,
    by_cluster: bool = False,
    nuisance: Any = "auto",
    folds: int = 5,
    solver: Solver | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Cross-validated value against the gap in take-up, across ``limits`` on the gap or ``penalties`` for it.

    A penalty is the outcome that one would give up, per person, to narrow the gap by one. With neither
    argument, the limits run from the gap that is left without one down to nearly none. The other
    ``constraints`` hold at every point. No point has a margin for chance, so ``limit`` holds on the training
    rows and ``takeup_gap`` is what held-out rows show. A point that is not ``feasible`` came as close as it
    could. ``policy``, ``denoise`` and the rest are as in ``learn``.
    """
    if limits is not None and penalties is not None:
        raise DataError("Both limits and penalties are given. A frontier runs over one of them.")
    levels, prices = _settings("limits", limits), _settings("penalties", penalties)
    population = None if population is None else open_table(population)
    study = study_with(study, constraints, population, nuisance)
    study._require_treatment("The frontier of gain against the gap in take-up")
    if len(study.group_labels) < 2:
        raise DataError(
            "A limit on the take-up gap needs groups, and the study has none. "
            "Name the group column with --group (in Python, group=)."
        )
    asked = StudyLimits(study, as_constraints(constraints, ContactList(study, population).size))
    crossfit = CrossFit(study, nuisance=nuisance, folds=folds, seed=seed)
    data = TrainingData(crossfit, asked, policy, by_cluster=by_cluster)
    require_overlap(crossfit)
    procedure = Procedure(data, "naive", Targets(asked.requested), solver or Solver(), denoise)
    kept, shares = asked.layout.inequality_limits(asked.requested), () if levels or prices else (1.0, *SHARES)
    other = OtherLimits(procedure, kept)
    wanted = AlternativeLimits(other, np.inf + 0 * kept, limits=levels, penalties=prices, shares=shares)
    each = track(range(crossfit.folds), "Cross-validating the frontier")
    found = wanted.held_out(jax.device_get([wanted.job(fold).start() for fold in each]))
    passed_over, scored = list(asked.warnings()), crossfit.scored()
    if asked.small_groups:
        passed_over.append(say("frontier-omits-groups", asked=asked))
    emit((*passed_over, *study.warnings, *crossfit.warnings))
    free = measure(scored, found.without_parity)
    return frontier_table(asked, scored, "penalty" if prices else "limit", found.frontier, free)
