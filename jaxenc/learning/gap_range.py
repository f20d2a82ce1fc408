"""How far encouragement alone can move the gap in take-up."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.errors import DataError, emit
from jaxenc.estimation.arms import as_policy, lifts, with_control
from jaxenc.estimation.averages import performance
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.evaluate import require_overlap
from jaxenc.estimation.inputs import study_for
from jaxenc.study.group_labels import compared
from jaxenc.study.study import Study


def takeup_gap_range(study: Study, *, nuisance: Any = "auto", folds: int = 5, seed: int = 0) -> pd.DataFrame:
    """The least and the most that any policy of the study's features can make each gap in take-up.

    There is one row for each pair of groups, and the gap is ``group`` minus ``versus``. The ends are reached
    by giving each person the arm that is expected to narrow, or to widen, the signed gap most. Both rules are
    learned out of fold and measured with doubly robust scores. ``smallest_absolute`` is zero if the range
    contains zero.
    """
    study = study_for(study, nuisance)
    crossfit = CrossFit(study, nuisance=nuisance, folds=folds, seed=seed)
    labels = study.group_labels
    if len(labels) < 2:
        raise DataError("A gap in take-up needs groups, and the study has none. Give it group=.")
    study._require_treatment("The range of the gap in take-up")
    require_overlap(crossfit)
    scores = crossfit.scored()
    responsiveness = lifts(crossfit.predictions.takeup) * (1 if study.eligible is None else study.eligible)
    members = map(study._members, range(len(labels)))
    moved = [responsiveness * member / np.average(member, weights=study.weights) for member in members]
    if not set(study.roles.groups) <= set(study.roles.features):
        expected = partial(crossfit.predict, matrix=study.feature_matrix)
        moved = [np.apply_along_axis(expected, -1, lift) for lift in moved]

    def raising(lift: np.ndarray) -> np.ndarray:
        able = with_control(lift * (1 if study.eligible is None else study.eligible), 0.0)
        return as_policy(able.argmax(axis=0).astype(float), len(able))

    rows = []
    for first, second in (pair for pair in compared(labels) if pair[0] < pair[1]):
        lift = moved[first] - moved[second]
        least, most = (
            performance(scores, raising(sign * lift)).gap(labels[first], labels[second]).takeup
            for sign in (-1, 1)
        )
        row = {
            "group": labels[first],
            "versus": labels[second],
            **least.columns("least"),
            **most.columns("most"),
        }
        rows.append(row | {"smallest_absolute": max(least.estimate, -most.estimate, 0.0)})
    emit((*study.warnings, *crossfit.warnings))
    return pd.DataFrame(rows)
