"""How far sampling error may carry one end of a figure, and when the rows are too few to say."""

import math

import numpy as np

from jaxenc.estimation.averages import events_are_sized
from jaxenc.estimation.performance import FEWEST_UNITS, arm_units, degrees_of_freedom
from jaxenc.estimation.skew import excess_variance
from jaxenc.robust.forms import Figure, PotentialChanges, Term, term_jumps, term_rows
from jaxenc.robust.models import FittedModels


def freedom(models: FittedModels, figure: Figure) -> float:
    """The degrees of freedom of a figure's standard error. NaN if its range must be withheld."""
    return float(np.min([_term_freedom(models, term) for term in figure]))


def _term_freedom(models: FittedModels, term: Term) -> float:
    study, of_outcome = models.study, term.quantity == "value"
    if of_outcome and not events_are_sized(study):
        return math.nan
    # Under a fixed rule, a group that is all in one arm still borrows the other from the whole study.
    contrasted = term.member if models.overlap.all() else slice(None)
    arms = math.inf if term.quantity == "encouraged" else degrees_of_freedom(study, contrasted, of_outcome)
    counted, effective = arm_units(study, term.member, of_outcome)
    return math.nan if counted[2] < FEWEST_UNITS else float(np.minimum(arms, max(effective[2] - 1, 1.0)))


def excess(
    models: FittedModels, effects: PotentialChanges, figure: Figure, side: int, force: np.ndarray
) -> float:
    """What few events, or skew, add to the variance beyond the lower (side −1) or upper (+1) bound.

    ``force`` [2, n] is how far the policy imposes each arm. With overlap, events are counted in each arm.
    Without it, an outcome's are counted among those who took the treatment and those who did not.
    """
    study, total = models.study, 0.0
    for term in figure:
        share, base, change, _ = term_rows(term, effects, study.weights, side)
        score = base + (force * change).sum(axis=0)
        errors = share * score - np.abs(share) * (share @ score)
        jumps = share * term_jumps(term, effects, side, force)
        counted_by = study.treated if term.quantity == "value" else study.encouraged
        for rows, arm in (
            (models.overlap, study.encouraged),
            (~models.overlap & (study.encouraged == 0), counted_by),
            (~models.overlap & (study.encouraged == 1), counted_by),
        ):
            if len(at := np.flatnonzero(rows & term.member)):
                sides = excess_variance(
                    errors[None, at], jumps[None, at], arm[at], models.crossfit.sample_of(at)
                )
                total += sides[int(side > 0), 0]
    return max(float(total), 0.0)
