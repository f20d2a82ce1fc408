"""Where a study's propensity comes from, and whether the data bear it out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from jaxenc.estimation.covariates import covariates
from jaxenc.estimation.learners import Learner, Task
from jaxenc.estimation.moments import Sample
from jaxenc.estimation.overlap import OverlapViolations, beyond_bounds, in_tails
from jaxenc.estimation.selection import ModelSelection, standardised_mean
from jaxenc.estimation.separation import most_uneven
from jaxenc.estimation.strata import stratum_shares
from jaxenc.study.study import Study
from jaxenc.wording.sentences import say

# Improvements in held-out loss, in standard errors: for covariates to join the strata, and to raise an alarm.
COVARIATES_MATTER = 2.5
CONTRADICTION = 3.5
FEWEST_TO_TEST = 30


@dataclass(frozen=True, eq=False)
class Assignment:
    """How encouragement was assigned: a ``fixed`` propensity, or else a ``learner`` for the ``task``."""

    source: str
    fixed: np.ndarray | None
    task: Task
    learner: Learner | None
    unseen: OverlapViolations
    warnings: tuple[str, ...]


def assignment(
    study: Study,
    choice: Any,
    supplied: np.ndarray | None,
    split: np.ndarray,
    bounds: tuple[float, float],
    seed: int,
) -> Assignment:
    """Take the propensity from the user, from the strata or from a model, in that order, and check it."""
    given = study.propensity if supplied is None else supplied
    sample, fixed, known = Sample(study.weights, study.cluster), given, study.weights > 0
    if given is None and study.strata is not None:
        fixed, borrowed = stratum_shares(study.encouraged, study.strata, sample)
        known = known & ~borrowed if (known & ~borrowed).any() else known
        # The strata's own columns would let a model recognise a small stratum that has one arm by luck.
        matrix = covariates(study, strata=False)
    else:
        matrix = covariates(study)
    if fixed is not None:
        matrix = np.column_stack([matrix, special.logit(np.clip(fixed, *bounds)).astype(np.float32)])
    task = Task("propensity", matrix, study.encouraged, known, sample, seed)
    selection = ModelSelection.of(task, split, every_row=True)
    rows = selection.rows
    challengers = [selection.glm.predicted, selection.boosted.predicted] if selection.possible else []
    propensities = challengers if fixed is None else [fixed[rows], *challengers]

    def beaten(baseline: np.ndarray) -> bool:
        return any(selection.lead(other, baseline) > CONTRADICTION for other in challengers)

    learner, warnings = None, []
    if given is not None:
        source = "given" if supplied is None else "supplied"
        conflict = _miscalibration(study, given, sample)
        if conflict is None and beaten(given[rows]):
            conflict = say("covariates-predict-better")
        if conflict is not None:
            column = most_uneven(study, given)
            warnings.append(say("propensity-contradicted", conflict=conflict, column=column))
    elif fixed is not None and not (
        selection.possible
        and selection.lead(selection.winner(choice).predicted, fixed[rows]) > COVARIATES_MATTER
    ):
        source = "share of each stratum"
    else:
        learner, fixed = selection.choose(choice), None
        source = learner.name + (" with the share of each stratum" if study.strata is not None else "")
        if choice == "glm" and selection.possible and beaten(selection.glm.predicted):
            warnings.append(say("glm-propensity-beaten"))
    unseen = beyond_bounds(np.full(study.rows, np.mean(bounds)) if given is None else given, bounds)
    # A known design stands unless the data speak against it.
    if study.propensity is None or supplied is not None or warnings:
        unseen = unseen.union(in_tails(study, rows, propensities, matrix, bounds))
    return Assignment(source, fixed, task, learner, unseen.explained(study), tuple(warnings))


def _miscalibration(study: Study, given: np.ndarray, sample: Sample) -> str | None:
    """Where the share encouraged departs most clearly from the given propensity, if it does anywhere."""
    fifth = np.searchsorted(np.quantile(given, [0.2, 0.4, 0.6, 0.8]), given)
    cells = {say("place-study"): np.arange(study.rows)}
    for code, label in enumerate(study.group_labels):
        cells[say("place-group", label=label)] = np.flatnonzero(study._members(code))
    for code in np.unique(fifth) if np.ptp(fifth) else ():
        rows = np.flatnonzero(fifth == code)
        cells[say("place-range", low=given[rows].min(), high=given[rows].max())] = rows
    for code in np.argsort(-np.bincount(study.strata))[:20] if study.strata is not None else ():
        rows = np.flatnonzero(study.strata == code)
        levels = [f"{column} = {study.table[column].iloc[rows[0]]}" for column in study.roles.strata]
        cells[say("place-stratum", levels=levels)] = rows
    for place, rows in cells.items():
        units = len(rows) if study.cluster is None else len(np.unique(study.cluster[rows]))
        weights = study.weights[rows]
        if units < FEWEST_TO_TEST or not weights.any():
            continue
        seen, stated = (np.average(column[rows], weights=weights) for column in (study.encouraged, given))
        # The sample's own variance vanishes in a cell with few of one arm; the design's does not.
        design_se = np.sqrt((weights**2 * given[rows] * (1 - given[rows])).sum()) / weights.sum()
        distance = abs(seen - stated) / max(design_se, 1e-12)
        if 0 < seen < 1:
            distance = min(distance, abs(standardised_mean((study.encouraged - given)[rows], sample, rows)))
        if distance > -special.stdtrit(units - 1, 0.0005 / len(cells)):
            return say("propensity-miscalibrated", place=place, stated=stated, seen=seen)
    return None
