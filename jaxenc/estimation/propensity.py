"""Where a study's propensity comes from, and whether the data bear it out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from jaxenc.data.study import Study
from jaxenc.estimation.covariates import covariates
from jaxenc.estimation.learners import Learner, Task
from jaxenc.estimation.moments import Sample
from jaxenc.estimation.overlap import Unseen, beyond_bounds, in_tails
from jaxenc.estimation.selection import Contest, standardised_mean
from jaxenc.estimation.strata import stratum_shares

# Leads in cross-validation, in standard errors: for covariates to join the strata, and to raise an alarm.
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
    unseen: Unseen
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
    contest = Contest.of(task, split, every_row=True)
    rows = contest.rows
    challengers = [contest.glm.predicted, contest.boosted.predicted] if contest.possible else []
    propensities = challengers if fixed is None else [fixed[rows], *challengers]

    def beaten(holder: np.ndarray) -> bool:
        return any(contest.lead(other, holder) > CONTRADICTION for other in challengers)

    learner, warnings = None, []
    if given is not None:
        source = "given" if supplied is None else "supplied"
        conflict = _miscalibration(study, given, sample)
        if conflict is None and beaten(given[rows]):
            conflict = "the covariates predict encouragement better than it does"
        if conflict is not None:
            warnings.append(
                f"The data contradict the given propensity: {conflict}. The estimates may be biased. Correct "
                "it, or leave it out so that it is estimated, naming the design's strata if there are any."
            )
    elif fixed is not None and not (
        contest.possible and contest.lead(contest.winner(choice).predicted, fixed[rows]) > COVARIATES_MATTER
    ):
        source = "share of each stratum"
    else:
        learner, fixed = contest.choose(choice), None
        source = learner.name + (" with the share of each stratum" if study.strata is not None else "")
        if choice == "glm" and contest.possible and beaten(contest.glm.predicted):
            warnings.append(
                "Boosted trees predict encouragement clearly better than the GLM that was asked for, so the "
                'estimates lean on the outcome model being right. Prefer nuisance="auto".'
            )
    unseen = beyond_bounds(np.full(study.rows, np.mean(bounds)) if given is None else given, bounds)
    # A known design stands unless the data speak against it.
    if study.propensity is None or supplied is not None or warnings:
        unseen = unseen.union(in_tails(study, rows, propensities, matrix, bounds))
    return Assignment(source, fixed, task, learner, unseen, tuple(warnings))


def _miscalibration(study: Study, given: np.ndarray, sample: Sample) -> str | None:
    """Where the share encouraged departs most clearly from the given propensity, if it does anywhere."""
    fifth = np.searchsorted(np.quantile(given, [0.2, 0.4, 0.6, 0.8]), given)
    cells = {"in the whole study": np.arange(study.rows)}
    for code, label in enumerate(study.group_labels):
        cells[f"in the group {label!r}"] = np.flatnonzero(study.group == code)
    for code in np.unique(fifth) if np.ptp(fifth) else ():
        rows = np.flatnonzero(fifth == code)
        cells[f"where it is from {given[rows].min():.2g} to {given[rows].max():.2g}"] = rows
    for code in np.argsort(-np.bincount(study.strata))[:20] if study.strata is not None else ():
        rows = np.flatnonzero(study.strata == code)
        levels = ", ".join(f"{column} = {study.table[column].iloc[rows[0]]}" for column in study.roles.strata)
        cells[f"in the stratum {levels}"] = rows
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
            return f"{place} it averages {stated:.3f}, but {seen:.3f} were encouraged"
    return None
