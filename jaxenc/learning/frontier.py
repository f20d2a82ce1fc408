"""Value against the gap in take-up, and the policies without limits that a fit is compared with."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxenc.data.study import Study
from jaxenc.errors import DataError
from jaxenc.estimation.performance import UNKNOWN, Estimate, Performance
from jaxenc.estimation.result import emit
from jaxenc.learning.constraints import TakeupParity, as_constraints
from jaxenc.learning.ladder import Ladder, solve_ladder
from jaxenc.learning.plan import Targets
from jaxenc.learning.program import Layout
from jaxenc.learning.rehearsal import Rehearsal
from jaxenc.learning.training import Training
from jaxenc.progress import track
from jaxenc.solver.compiling import compiled
from jaxenc.solver.settings import Solver

SHARES = (0.8, 0.6, 0.4, 0.2, 0.02)
"""The default frontier's limits, as shares of the gap that is left when nothing limits it."""


class Point(NamedTuple):
    """A policy on the frontier."""

    setting: float  # its limit or penalty
    feasible: bool
    policy: Rehearsal


class Alternatives(NamedTuple):
    """Policies under other limits than those requested."""

    without_parity: Rehearsal
    unconstrained: Rehearsal
    frontier: list[Point]


def alternatives(
    training: Training,
    kept: np.ndarray,
    *,
    limits: Sequence[float] = (),
    penalties: Sequence[float] = (),
    shares: Sequence[float] = (),
) -> Alternatives:
    """Cross-validate the policies that drop the parity limits, drop all limits, or lie on the frontier.

    ``kept`` holds the [k] limits of the training's own rows. On the frontier, a limit or a penalty on the
    take-up gap takes the place of those that limit take-up parity.
    """
    study, constraints = training.study, training.constraints
    others = [place for place, one in enumerate(constraints) if not isinstance(one, TakeupParity)]
    points = len(limits) + len(penalties) + len(shares)
    listed = [*(constraints[place] for place in others), *([TakeupParity(1.0)] if points else [])]
    layout = Layout.of(listed, study.group_labels)
    swept = layout.column("owner") == len(others)
    base = np.full(len(swept), np.inf)
    base[~swept] = kept[np.isin(training.layout.column("owner"), others)]

    def rung(rows: np.ndarray, leeway: float = 0.0, share: float = 0.0) -> Ladder:
        return Ladder(rows, swept * leeway, swept * share, swept)

    rungs = [
        rung(np.where(layout.column("parity"), np.inf, base)),
        rung(np.full(len(swept), np.inf)),
        *(rung(np.where(swept, limit, base)) for limit in limits),
        *(rung(np.where(swept, 0.0, base), 1 / penalty) if penalty else rung(base) for penalty in penalties),
        *(rung(np.where(swept, 0.0, base), share=share) for share in shares),
    ]
    ladder = jax.tree.map(lambda *arrays: np.stack(arrays), *rungs)
    targets = Targets(np.array([constraint.limit for constraint in listed], float))
    folds = [
        jax.device_get(
            compiled(solve_ladder)(
                training.plan("naive", fold, layout),
                training.part(without=fold),
                targets,
                ladder,
                training.key,
            )
        )
        for fold in track(range(training.crossfit.folds), "Cross-validating other limits")
    ]
    held_out = [
        training.rehearsal(
            [jax.tree.map(lambda array, place=place: array[place], fold.rule) for fold in folds]
        )
        for place in range(len(rungs))
    ]
    used = np.mean([fold.limits[:, swept].max(axis=1, initial=0) for fold in folds], axis=0)
    settings = [*limits, *penalties, *used[len(rungs) - len(shares) :]]
    feasible = np.mean([fold.feasible for fold in folds], axis=0) > 0.5
    return Alternatives(
        held_out[0], held_out[1], [*map(Point, settings, feasible[2:].tolist(), held_out[2:])]
    )


def takeup_gap(figures: Performance, yardstick: Performance) -> Estimate:
    """The widest gap in take-up. Between two groups it keeps the sign that it has in the ``yardstick``."""
    two = len(figures.groups) == 2
    if (widest := (yardstick if two else figures).widest_gap()) is None:
        return UNKNOWN
    return figures.gap(*widest[:2]).takeup if two else widest[2]


def frontier_table(
    training: Training, setting: str, points: Sequence[Point], yardstick: Performance
) -> pd.DataFrame:
    """One row for each point, with its limit or penalty in the column ``setting``."""
    rows = []
    for point in points:
        figures = training.measure(point.policy)
        row = {setting: point.setting, "feasible": point.feasible}
        row |= takeup_gap(figures, yardstick).columns("takeup_gap")
        row |= figures.gain.columns("gain") | figures.value.columns("value")
        row["encouraged"] = figures.encouraged.estimate
        for label, group in figures.groups.items():
            row |= group.takeup.columns(f"takeup: {label}")
        rows.append(row)
    return pd.DataFrame(rows)


def frontier_around(
    training: Training, points: Sequence[Point], learned: Rehearsal, yardstick: Performance
) -> pd.DataFrame:
    """A fit's frontier: the feasible points, with the learned policy among them."""
    if not points:
        return pd.DataFrame()
    asked = min((one.limit for one in training.constraints if type(one) is TakeupParity), default=np.nan)
    shown = [*(point for point in points if point.feasible), Point(asked, True, learned)]
    table = frontier_table(training, "limit", shown, yardstick).drop(columns="feasible")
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


def frontier(
    study: Study,
    *,
    policy: Any = "auto",
    constraints: Any = (),
    limits: Sequence[float] | None = None,
    penalties: Sequence[float] | None = None,
    denoise: bool = True,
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
    training = Training(
        study,
        policy,
        as_constraints(constraints),
        nuisance=nuisance,
        folds=folds,
        solver=solver,
        seed=seed,
        denoise=denoise,
    )
    kept, shares = training.layout.row_limits(training.limits), () if levels or prices else (1.0, *SHARES)
    found = alternatives(training, kept, limits=levels, penalties=prices, shares=shares)
    emit((*study.warnings, *training.crossfit.warnings))
    yardstick = training.measure(found.without_parity)
    return frontier_table(training, "penalty" if prices else "limit", found.frontier, yardstick)
