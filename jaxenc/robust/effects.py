"""From a study's evidence and an uncertainty set to what each decision could change.

Everything comes twice. The ``identified`` effects use the fitted models as if they were exact, and widen with
L and Γ. The ``cautious`` ones are doubly robust scores on a set that is widened for the models' error; the
bootstrap turns them into intervals.
"""

from typing import NamedTuple

import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation.performance import study_scores
from jaxenc.estimation.scores import Predictions
from jaxenc.robust import lipschitz
from jaxenc.robust.changes import Changes, Shift, product_range, product_scores, switched, takeup_shift
from jaxenc.robust.confounding import EfficacyBound, efficacy_bound
from jaxenc.robust.evidence import Evidence
from jaxenc.robust.forms import Effects
from jaxenc.robust.uncertainty import Uncertainty


class Shifts(NamedTuple):
    identified: Shift
    cautious: Shift
    constants: tuple[float, float]  # the Lipschitz constant behind each; infinite for none
    conflicts: np.ndarray  # [n] rows at which the sets do not meet, even allowing for sampling error


class Outlook(NamedTuple):
    identified: Effects
    cautious: Effects


def allowed_takeup(evidence: Evidence, uncertainty: Uncertainty) -> np.ndarray:
    """[2, n] the user's interval for take-up under the arm that each row was not seen under."""
    study, arms = evidence.study, []
    for name, ends in uncertainty.intervals().items():
        low, high = (study.column(end) if isinstance(end, str) else np.full(study.rows, end) for end in ends)
        if (wrong := (low < 0) | (low > high) | (high > 1)).any():
            row = int(wrong.argmax())
            raise DataError(
                f"{name} is {ends!r}, which gives {low[row]:g} to {high[row]:g} in data row "
                f"{study.kept[row] + 1:,}. Every interval must lie from 0 to 1 with its low end first."
            )
        arms.append(np.stack([low, high]))
    return np.where(study.encouraged == 1, arms[0], arms[1])


def smallest_constant(evidence: Evidence, start: float = 0.0) -> float:
    """The smallest Lipschitz constant, from ``start`` up, that leaves no interval empty."""
    for reach in evidence.reaches:
        start = lipschitz.smallest_consistent(reach.neighbours, reach.fitted, start)
    return start


def find_shifts(evidence: Evidence, uncertainty: Uncertainty) -> Shifts:
    study, own = evidence.study, evidence.own
    allowed = allowed_takeup(evidence, uncertainty)
    smooth, wide = np.tile([[0.0], [1.0]], (2, 1, study.rows))
    constants = (np.inf, np.inf)
    if uncertainty.extrapolate:
        smooth = wide = np.stack([evidence.other, evidence.other])
    elif uncertainty.lipschitz is not None and evidence.reaches:
        given = evidence.slopes if uncertainty.lipschitz == "calibrated" else (uncertainty.lipschitz,) * 2
        if np.isfinite(given[0]):
            constant = smallest_constant(evidence, float(given[0]))
            constants = constant, max(constant, float(given[1]))
            for targets, neighbours, fitted, limits, _ in evidence.reaches:
                smooth[:, targets] = lipschitz.envelope(neighbours, fitted, fitted, constants[0])
                wide[:, targets] = lipschitz.envelope(neighbours, *limits, constants[1])
    identified, cautious = (
        takeup_shift(own, study.encouraged, allowed, ends, monotone=uncertainty.monotone)
        for ends in (smooth, wide)
    )
    conflicts = (wide[0] > allowed[1]) | (wide[1] < allowed[0]) | ~cautious.anchored.any(axis=0)
    return Shifts(identified, cautious, constants, conflicts & ~evidence.overlap)


def efficacy_bounds(evidence: Evidence, gamma: float) -> tuple[EfficacyBound, EfficacyBound]:
    """The lower and the upper bound on the effect of the treatment on the outcome."""
    study = evidence.study
    rest = study.treated, study.outcome, evidence.own, evidence.treatment_seen, gamma
    return efficacy_bound(evidence.outcome, *rest, -1), efficacy_bound(evidence.outcome, *rest, 1)


def observed_figures(evidence: Evidence) -> dict[str, np.ndarray]:
    """Each row's value, net of costs, take-up and encouragement under the status quo."""
    study = evidence.study
    seen = Predictions(None, *(np.stack([column, column]) for column in (study.treated, study.outcome)))
    value = study_scores(study, seen, "direct").value
    return {
        "value": np.where(study.encouraged == 1, value[1], value[0]),
        "takeup": study.treated,
        "encouraged": study.encouraged,
    }


def find_outlook(evidence: Evidence, shifts: Shifts, gamma: float) -> Outlook:
    study, own, model = evidence.study, evidence.own, evidence.outcome
    encouraged, residual = study.encouraged, study.treated - own
    cost = study.sign * study.treatment_cost
    low, high = (
        EfficacyBound(end.predicted - cost, end.score - cost) for end in efficacy_bounds(evidence, gamma)
    )
    efficacy, step = np.stack([low.predicted, high.predicted]), 1 - 2 * encouraged
    outlay = -study.sign * study.encouragement_cost * step

    scores, taken = product_scores(shifts.cautious, (low, high), residual, evidence.efficacy_margin)
    chances = np.where(evidence.treatment_seen, [1 - own, own], np.inf)
    value_noise = (taken**2).max(axis=0) * (model.spread**2 / chances).sum(axis=0)
    anchored = shifts.cautious.anchored
    identified = {
        "value": switched(encouraged, product_range(shifts.identified.ends, efficacy) + outlay),
        "takeup": switched(encouraged, shifts.identified.ends),
    }
    cautious = {
        "value": switched(encouraged, scores + outlay, value_noise),
        "takeup": switched(encouraged, shifts.cautious.ends - anchored * residual, own * (1 - own)),
    }
    observed = observed_figures(evidence)
    if evidence.overlap.any():
        for name, ordinary in _ordinary_changes(evidence, observed).items():
            for changes in (identified, cautious):
                changes[name] = Changes(*np.where(evidence.overlap, ordinary, changes[name]))
    known = {"encouraged": switched(encouraged, np.stack([step, step]))}
    return Outlook(Effects(observed, identified | known), Effects(observed, cautious | known))


def _ordinary_changes(evidence: Evidence, observed: dict[str, np.ndarray]) -> dict[str, Changes]:
    """With overlap, the doubly robust scores identify both arms, whatever confounds the treatment."""
    scores, predictions = evidence.crossfit.scores(), evidence.crossfit.predictions
    odds = np.stack([predictions.propensity, 1 - predictions.propensity])
    odds = odds / odds[::-1]
    takeup, spread = evidence.takeup, evidence.outcome.spread
    variances = {
        "value": (1 - takeup) * spread[0] ** 2 + takeup * spread[1] ** 2,
        "takeup": takeup * (1 - takeup),
    }
    changes = {name: getattr(scores, name) - observed[name] for name in variances}
    return {name: Changes(changes[name], changes[name], odds * variances[name]) for name in variances}


def extrapolations(evidence: Evidence, probability: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
    """Each row's figures if the fitted take-up held where it has no data, by estimator.

    The paper's control-variate formula omits the policy's weight, which its proof has and this keeps.
    """
    study, mean = evidence.study, evidence.outcome.mean
    takeup = (1 - probability) * evidence.takeup[0] + probability * evidence.takeup[1]
    chances = np.where(evidence.treatment_seen, [1 - evidence.own, evidence.own], np.inf)
    corrected = mean + np.stack([1 - study.treated, study.treated]) / chances * (study.outcome - mean)
    cost = study.sign * (study.treatment_cost * takeup + study.encouragement_cost * probability)
    return {
        name: {"value": arms[0] + takeup * (arms[1] - arms[0]) - cost, "takeup": takeup}
        for name, arms in (("parametric", mean), ("control variate", corrected))
    }
