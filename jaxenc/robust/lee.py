"""What is left of a policy's change when outcomes may not be missing at random."""

from collections.abc import Iterator

import numpy as np

from jaxenc.estimation.lee import LEAST_DIFFERENCE, LeeBounds, lee_bounds
from jaxenc.estimation.selection import standardised_mean
from jaxenc.estimation.skew import Z
from jaxenc.robust.models import FittedModels
from jaxenc.wording.sentences import say


def lee_change(models: FittedModels, force: np.ndarray) -> LeeBounds | None:
    """Lee's bounds on what the rows with overlap add to the change from the status quo, before costs.

    ``force`` [2, n] is how far the policy imposes each arm. The change is the gain of those whom it
    encourages more than now, less that of those whom it encourages less.
    """
    study, overlap = models.study, models.overlap
    if not (study.rows_without_outcome and overlap.any()):
        return None
    propensity = models.crossfit.predictions.propensity
    more = (1 - propensity) * force[1] - propensity * force[0]
    among, found = study._with(weights=study.weights * overlap), []
    for way in (1, -1):
        chance = np.maximum(way * more, 0.0) * overlap
        if (part := lee_bounds(among, propensity, chance, models.crossfit.seed)) is not None:
            ends = np.sort(way * np.reshape(part[:4], (2, 2)), axis=1).ravel()
            found.append((study.weights @ chance, ends, part[4:]))
    if not found:
        return None
    masses, ends, rates = map(np.array, zip(*found, strict=True))
    share = np.average(overlap, weights=study.weights)
    return LeeBounds(*(share * ends.sum(axis=0)).tolist(), *(masses @ rates / masses.sum()).tolist())


def lee_findings(models: FittedModels, lee: LeeBounds | None, force: np.ndarray) -> Iterator[str]:
    """The bounds in words, or why there are none although response differs."""
    study, bounded = models.study, ~models.overlap
    if lee is not None:
        subject = "the policy, through the rows with overlap," if bounded.any() else "the policy"
        yield lee.sentence(study._outcome_label, subject)
    switched = np.where(study.encouraged == 1, force[0], force[1])
    if not (study.rows_without_outcome and switched[bounded].any()):
        return
    for name, column in (
        (study.roles.encouragement, study.encouraged),
        (study.roles.treatment, study.treated),
    ):
        if (rates := _differing_response(models, column)) is not None:
            yield say("lee-needs-overlap", rates=rates, name=name)
            return


def _differing_response(models: FittedModels, column: np.ndarray) -> list[float] | None:
    """The shares with an outcome at each value of ``column``, among rows without overlap, if they differ."""
    rows = np.flatnonzero(~models.overlap)
    answered, weights, column = models.study.has_outcome[rows], models.study.weights[rows], column[rows]
    if not np.ptp(column):
        return None
    rates = [float(np.average(answered, weights=weights * (column == value))) for value in (0, 1)]
    together = np.prod([line - np.average(line, weights=weights) for line in (answered, column)], axis=0)
    clear = abs(standardised_mean(together, models.crossfit.sample, rows)) > Z
    return rates if clear and abs(rates[1] - rates[0]) > LEAST_DIFFERENCE else None
