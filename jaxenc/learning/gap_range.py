"""How far encouragement alone can move the gap in take-up."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.data.study import Study
from jaxenc.errors import DataError
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.evaluate import require_overlap
from jaxenc.estimation.performance import performance
from jaxenc.estimation.result import emit


def takeup_gap_range(study: Study, *, nuisance: Any = "auto", folds: int = 5, seed: int = 0) -> pd.DataFrame:
    """The least and the most that any policy of the study's features can make each gap in take-up.

    There is one row for each pair of groups, and the gap is ``group`` minus ``versus``. The ends are reached
    by encouraging exactly those who are expected to narrow, or to widen, the signed gap. Both rules are
    learned out of fold and measured with doubly robust scores. ``smallest_absolute`` is zero if the range
    contains zero.
    """
    crossfit = CrossFit(study, nuisance=nuisance, folds=folds, seed=seed)
    labels = study.group_labels
    if len(labels) < 2:
        raise DataError("A gap in take-up needs groups, and the study has none. Give it group=.")
    require_overlap(crossfit)
    scores = crossfit.scores()
    responsiveness = crossfit.predictions.takeup[1] - crossfit.predictions.takeup[0]
    members = study.group[None, :] == np.arange(len(labels))[:, None]
    lifts = [responsiveness * member / np.average(member, weights=study.weights) for member in members]
    if study.roles.group not in study.roles.features:
        lifts = [crossfit.predict(lift, matrix=study.feature_matrix) for lift in lifts]
    rows = []
    for first, second in combinations(range(len(labels)), 2):
        lift = lifts[first] - lifts[second]
        least, most = (
            performance(study, scores, encourage.astype(float)).gap(labels[first], labels[second]).takeup
            for encourage in (lift < 0, lift > 0)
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
