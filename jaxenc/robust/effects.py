"""From fitted models and an uncertainty set to what each decision could change.

Everything comes twice. The ``identified`` effects use the fitted models as if they were exact, and widen with
L and Γ. The ``cautious`` ones are doubly robust scores on a set that is widened for the models' error; the
bootstrap turns them into intervals.
"""

from typing import NamedTuple

import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation.performance import study_scores
from jaxenc.estimation.response import completed
from jaxenc.estimation.skew import event_jumps
from jaxenc.robust import lipschitz
from jaxenc.robust.changes import Changes, Shift, product_range, product_scores, switched, takeup_shift
from jaxenc.robust.confounding import EfficacyBound, efficacy_bound
from jaxenc.robust.forms import PotentialChanges, StatusQuo
from jaxenc.robust.models import FittedModels
from jaxenc.robust.uncertainty import Uncertainty


class Shifts(NamedTuple):
    """Each row's interval for the change in its take-up, were it switched to its other arm."""

    identified: Shift
    cautious: Shift
    constants: tuple[float, float]  # the Lipschitz constant behind each; infinite for none
    conflicts: np.ndarray  # [n] rows at which the sets do not meet, even allowing for sampling error


class WorstCases(NamedTuple):
    """Bounds on what each decision could change, with the models and assumptions behind them."""

    models: FittedModels
    uncertainty: Uncertainty
    shifts: Shifts
    identified: PotentialChanges
    cautious: PotentialChanges

    def for_training(self) -> "WorstCases":
        """Those to choose a policy by, in which a wild outcome lies at the edge of the others."""
        models = self.models.for_training()
        return self if models is self.models else worst_cases(models, self.uncertainty, self.shifts)


def allowed_takeup(models: FittedModels, uncertainty: Uncertainty) -> np.ndarray:
    """[2, n] the user's interval for take-up under the arm that each row was not seen under."""
    study, arms = models.study, []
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


def smallest_constant(models: FittedModels, start: float = 0.0) -> float:
    """The smallest Lipschitz constant, from ``start`` up, that leaves no interval empty."""
    for reach in models.reaches:
        start = lipschitz.smallest_consistent(reach.neighbours, reach.fitted, start)
    return start


def find_shifts(models: FittedModels, uncertainty: Uncertainty) -> Shifts:
    study, own = models.study, models.own
    allowed = allowed_takeup(models, uncertainty)
    smooth, wide = np.tile([[0.0], [1.0]], (2, 1, study.rows))
    constants = (np.inf, np.inf)
    if uncertainty.extrapolate:
        smooth = wide = np.stack([models.other, models.other])
    elif uncertainty.lipschitz is not None and models.reaches:
        given = models.slopes if uncertainty.lipschitz == "calibrated" else (uncertainty.lipschitz,) * 2
        if np.isfinite(given[0]):
            constant = smallest_constant(models, float(given[0]))
            constants = constant, max(constant, float(given[1]))
            for targets, neighbours, fitted, limits, _ in models.reaches:
                smooth[:, targets] = lipschitz.envelope(neighbours, fitted, fitted, constants[0])
                wide[:, targets] = lipschitz.envelope(neighbours, *limits, constants[1])
    identified, cautious = (
        takeup_shift(own, study.encouraged, allowed, ends, monotone=uncertainty.monotone)
        for ends in (smooth, wide)
    )
    conflicts = (wide[0] > allowed[1]) | (wide[1] < allowed[0]) | ~cautious.anchored.any(axis=0)
    return Shifts(identified, cautious, constants, conflicts & ~models.overlap)


def efficacy_bounds(
    models: FittedModels, gamma: float, moved: np.ndarray | float = 0.0
) -> tuple[EfficacyBound, EfficacyBound]:
    """The lower and the upper bound on the treatment's effect, with each outcome ``moved`` by so much."""
    study = models.study
    low, high = (
        efficacy_bound(
            models.outcome,
            study.treated,
            study.outcome + moved,
            models.own,
            models.efficacy_seen,
            gamma,
            side,
            models.response.weights,
            models.span,
        )
        for side in (-1, 1)
    )
    return low, high


def _event_jumps(models: FittedModels, values: np.ndarray) -> np.ndarray:
    """How each of ``values`` would change with one event more or less. A blank one would not."""
    sample = models.crossfit.sample
    answered = sample._replace(weights=sample.weights * ~np.isnan(values))
    return event_jumps(np.nan_to_num(values), models.study.encouraged, answered)


def _completed(models: FittedModels) -> tuple[np.ndarray, np.ndarray]:
    """Each row's outcome, or with blanks a stand-in that has the right means, and its weight for response."""
    study, crossfit, weights = models.study, models.crossfit, models.response.weights
    if not study.rows_without_outcome:
        return study.outcome, weights
    outcome = completed(study.treated, study.outcome, models.outcome.mean, weights)
    if not models.overlap.any():
        return outcome, weights
    by_arm = crossfit.response_weights()
    ordinary = completed(study.encouraged, study.outcome, crossfit.predictions.outcome, by_arm)
    return np.where(models.overlap, ordinary, outcome), np.where(models.overlap, by_arm, weights)


def observed_figures(models: FittedModels) -> dict[str, StatusQuo]:
    """Each row's value, net of costs, take-up and encouragement under the status quo."""
    study, never = models.study, models.response.unidentified
    (outcome, weights), treated, encouraged = _completed(models), study.treated, study.encouraged
    cost = study.sign * (study.treatment_cost * treated + study.encouragement_cost * encouraged)
    low, high = (np.where(never, end, outcome) - cost for end in models.span)
    jumps = ~never * weights * _event_jumps(models, study.training_outcome)
    return {
        "value": StatusQuo(outcome - cost, low, high, jumps),
        "takeup": StatusQuo(treated, treated, treated, _event_jumps(models, treated)),
        "encouraged": StatusQuo(encouraged, encouraged, encouraged, np.zeros(study.rows)),
    }


def worst_cases(models: FittedModels, uncertainty: Uncertainty, shifts: Shifts | None = None) -> WorstCases:
    """Bound each row's change in value and take-up. ``shifts`` saves finding those in take-up again."""
    shifts, gamma = shifts or find_shifts(models, uncertainty), uncertainty.gamma
    study, own, model = models.study, models.own, models.outcome
    encouraged, residual, observed = study.encouraged, study.treated - own, observed_figures(models)
    cost, step = study.sign * study.treatment_cost, 1 - 2 * encouraged
    outlay = -study.sign * study.encouragement_cost * step

    def value_scores(moved: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        low, high = (
            EfficacyBound(end.predicted - cost, end.score - cost)
            for end in efficacy_bounds(models, gamma, moved)
        )
        scores, taken = product_scores(shifts.cautious, (low, high), residual, models.efficacy_margin)
        return np.stack([low.predicted, high.predicted]), scores, taken

    efficacy, scores, taken = value_scores(0.0)
    moved = _event_jumps(models, study.training_outcome)
    jumps = value_scores(moved)[1] - scores if moved.any() else None
    chances = np.where(models.efficacy_seen, [1 - own, own] * models.response.chance, np.inf)
    value_noise = (taken**2).max(axis=0) * (model.spread**2 / chances).sum(axis=0)
    shift, anchored = shifts.cautious
    identified = {
        "value": switched(encouraged, product_range(shifts.identified.ends, efficacy) + outlay),
        "takeup": switched(encouraged, shifts.identified.ends),
    }
    cautious = {
        "value": switched(encouraged, scores + outlay, value_noise, jumps),
        "takeup": switched(
            encouraged, shift - anchored * residual, own * (1 - own), anchored * -observed["takeup"].jumps
        ),
    }
    if models.overlap.any():
        for name, ordinary in _ordinary_changes(models, observed).items():
            for changes in (identified, cautious):
                changes[name] = Changes(*np.where(models.overlap, ordinary, changes[name]))
    known = {"encouraged": switched(encouraged, np.stack([step, step]))}
    both = (PotentialChanges(observed, changes | known) for changes in (identified, cautious))
    return WorstCases(models, uncertainty, shifts, *both)


def _ordinary_changes(models: FittedModels, observed: dict[str, StatusQuo]) -> dict[str, Changes]:
    """With overlap, the doubly robust scores identify both arms, whatever confounds the treatment."""
    study, predictions = models.study, models.crossfit.predictions
    scores = study_scores(study, predictions, "doubly-robust", outcome=_completed(models)[0])
    odds = np.stack([predictions.propensity, 1 - predictions.propensity])
    odds = odds / odds[::-1]
    takeup, never = models.takeup, models.response.never
    by_treatment = ~never * models.outcome.spread**2 / models.response.chance
    variances = {
        "value": (1 - takeup) * by_treatment[0] + takeup * by_treatment[1],
        "takeup": takeup * (1 - takeup),
    }
    # A row's own figure counts for its like in the arm that it was in, and is given up in the other.
    slope = np.where([study.encouraged == 0, study.encouraged == 1], odds, -1.0)
    changes = {}
    for name, variance in variances.items():
        point, low, high, jumps = observed[name]
        change, doubt = getattr(scores, name) - point, [slope * (low - point), slope * (high - point)]
        ends = change + np.minimum(*doubt), change + np.maximum(*doubt)
        changes[name] = Changes(*ends, odds * variance, slope * jumps, slope * jumps)
    return changes


def extrapolations(models: FittedModels, probability: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
    """Each row's figures if the fitted take-up held where it has no data, by estimator.

    The paper's control-variate formula omits the policy's weight, which its proof has and this keeps.
    """
    study, mean = models.study, models.outcome.mean
    takeup = (1 - probability) * models.takeup[0] + probability * models.takeup[1]
    chances = np.where(models.efficacy_seen, [1 - models.own, models.own], np.inf)
    surprise = models.response.weights * np.nan_to_num(study.outcome - mean)
    corrected = mean + np.stack([1 - study.treated, study.treated]) / chances * surprise
    cost = study.sign * (study.treatment_cost * takeup + study.encouragement_cost * probability)
    return {
        name: {"value": arms[0] + takeup * (arms[1] - arms[0]) - cost, "takeup": takeup}
        for name, arms in (("parametric", mean), ("control variate", corrected))
    }
