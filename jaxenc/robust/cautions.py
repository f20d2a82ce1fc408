"""The ordinary estimator's warnings, as they bear on bounds.

All are passed on but those that would be untrue here. Rows without overlap are bounded and not extrapolated,
as are people who never have an outcome, and a group needs no rows in an arm that the rule denies it.
"""

from collections.abc import Iterator

import numpy as np

from jaxenc.estimation import cautions
from jaxenc.estimation.performance import FEWEST_UNITS, arm_units
from jaxenc.robust.effects import WorstCases
from jaxenc.robust.models import FittedModels
from jaxenc.wording.sentences import codes, say

FEW_UNITS = 30
RESTATED = {"rows-without-overlap", "propensities-clipped", "takeup-lowered", "gain-not-identified"}
RESTATED |= {"too-few-units", "few-clusters", "small-arm", "group-without-interval", "small-group"}


def estimator_warnings(cases: WorstCases) -> list[str]:
    """What the reader should know of the models, the events and the sizes."""
    models, study, takeup = cases.models, cases.models.study, cases.cautious.changes["takeup"]
    return [
        *(_about_ordinary_scores(models) if models.overlap.any() else ()),
        # Even the largest effect that the bounds allow must be a fall.
        *cautions.about_direction(study, np.stack([takeup.low[0], takeup.high[1]])),
        *cautions.about_events(study),
        *models.crossfit.unidentified._replace(rows=models.response.unidentified).warnings(
            study, bounded=True
        ),
        *_about_sizes(models),
    ]


def _about_ordinary_scores(models: FittedModels) -> list[str]:
    """The estimator's warnings, less those that are put another way here. Clipping counts where it acts."""
    crossfit = models.crossfit
    kept = [text for text in crossfit.warnings if codes([text])[0] not in RESTATED]
    return [*kept, *crossfit.about_clipping(models.overlap)]


def _about_sizes(models: FittedModels) -> Iterator[str]:
    study = models.study
    if models.overlap.all():
        yield from cautions.about_sizes(study)
        return
    yield from cautions.about_sizes(study._with(group_labels=()))
    for code, label in enumerate(study.group_labels):
        counted, effective = (units[2] for units in arm_units(study, study.group == code))
        if counted < FEWEST_UNITS:
            yield say("group-without-range", label=label, fewest_units=FEWEST_UNITS, study=study)
        elif effective < FEW_UNITS:
            yield say("small-group-range", label=label, effective=effective, study=study)
