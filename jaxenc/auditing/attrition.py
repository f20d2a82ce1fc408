"""Lee's bounds for everyone and for each group, where encouragement changes who has an outcome."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxenc.auditing.diagnosis import Diagnosis
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.influence import Subpopulation
from jaxenc.estimation.lee import LeeBounds, lee_bounds
from jaxenc.wording.sentences import say

Bounds = dict[str | None, LeeBounds]
"""By group, with None for everyone. A population whose arms do not differ in response has no entry."""


def attrition_bounds(crossfit: CrossFit, groups: dict[str, Subpopulation]) -> Bounds:
    """Bounds on the effect of encouraging each population. Each is trimmed by its own rates of response."""
    study = crossfit.study
    if not study.rows_without_outcome:
        return {}
    found: dict[str | None, LeeBounds | None] = {None: crossfit.lee_bounds(np.ones(study.rows))}
    for label, group in groups.items() if len(groups) > 1 else ():
        # With no weight, the other groups' rows are absent.
        alone = study._with(weights=np.bincount(group.rows, group.weights, study.rows))
        found[label] = lee_bounds(alone, crossfit.predictions.propensity, np.ones(study.rows), crossfit.seed)
    return {label: bounds for label, bounds in found.items() if bounds is not None}


def bounds_table(bounds: Bounds) -> pd.DataFrame:
    """One row for each population that has bounds."""
    rows = [{"group": label, **one.to_dict()} for label, one in bounds.items()]
    return pd.DataFrame(rows, columns=["group", *LeeBounds._fields])


def attrition_findings(found: Diagnosis, bounds: Bounds) -> Iterator[str]:
    """The bounds for everyone, and whether uneven response alone could account for a clear gap."""
    study, gaps, means = found.study, found.gaps, found.means
    if None in bounds:
        yield bounds[None].sentence(study._outcome_label, "encouraging everyone")
    if not (gaps and gaps[0].clear):
        return
    pair = gaps[0].group, gaps[0].versus
    if not (uneven := [label for label in pair if label in bounds]):
        return

    def ends(label: str) -> np.ndarray:
        if label not in bounds:
            return np.full(2, means[label].score.value)
        cost = study.sign * study.treatment_cost * means[label].responsiveness.value
        return np.array([bounds[label].least, bounds[label].most]) - cost

    least, most = ends(pair[0]) - ends(pair[1])[::-1]
    spans_zero = least <= 0 <= most
    yield say("gap-by-lee-bounds", study=study, uneven=uneven, least=least, most=most, spans_zero=spans_zero)
