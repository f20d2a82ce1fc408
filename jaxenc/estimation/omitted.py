"""How strong an unrecorded confounder of the encouragement would have to be to erase a gain.

This is the analysis of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022), "Long story short". The
bias is at most √(c_y·c_d/(1 − c_d))·σ·ν. There σ² is the outcome's residual variance, ν² the mean square of
the weights that the gain puts on outcomes, and c_y and c_d the shares of each that the confounder accounts
for.
"""

import numpy as np
from scipy import optimize

from jaxenc.estimation.arms import any_arm, lifts, with_control
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.moments import cluster_totals
from jaxenc.estimation.performance import ConfoundingStrength, Estimate, observed_scores, study_scores
from jaxenc.estimation.selection import t_statistic
from jaxenc.estimation.skew import Z
from jaxenc.study.bins import subsample
from jaxenc.study.study import Study

PREDICTED = 3.0
"""In standard errors: how clearly covariates must predict encouragement to show that it was not random."""
MOST_COLUMNS = 500


def _not_randomised(crossfit: CrossFit) -> bool:
    """Whether no design was stated, or only strata that do not account for who was encouraged."""
    study = crossfit.study
    if study.propensity is not None:
        return False
    if study.strata is not None or crossfit._assignment.possible is not None:
        return study.strata is not None and bool(crossfit._assignment.models) and crossfit._supplied is None
    lines = study._assigned, crossfit.predictions.propensity
    assigned, predicted = (line - np.average(line, -1, study.weights, keepdims=True) for line in lines)
    return bool(t_statistic(study, any_arm(assigned * predicted)) > PREDICTED)


def _share_for(ratio: float) -> float:
    """The c at which c/√(1 − c), the bias of a confounder with c_y = c_d = c in units of σ·ν, is
    ``ratio``."""
    return float(2 * ratio / (ratio + np.sqrt(ratio**2 + 4)))


def _benchmark(study: Study, encouraged: np.ndarray) -> tuple[str | None, float, float]:
    """The covariate that confounds most, with its linear partial R² for the outcome and the encouragement."""
    rows, encoder = subsample(np.flatnonzero(study.has_outcome)), study.covariate_encoder
    if not 0 < len(encoder.names) <= min(MOST_COLUMNS, len(rows) // 4):
        return None, np.nan, np.nan
    matrix = np.column_stack([study.covariate_matrix[rows], encouraged[rows], study.training_outcome[rows]])
    moments = np.cov(matrix.T, aweights=study.weights[rows])
    spread = np.sqrt(np.diag(moments)) + 1e-300
    moments = moments / np.outer(spread, spread) + 1e-8 * np.eye(len(moments))
    shares = []
    for size in (len(moments), len(moments) - 1):
        precision = np.linalg.inv(moments[:size, :size])
        own = [
            precision[-1, at] @ np.linalg.solve(precision[at, at], precision[at, -1])
            for at in encoder.slices.values()
        ]
        shares.append(np.array(own) / precision[-1, -1])
    place = int(np.argmax(shares[0] * shares[1] / (1 - shares[1] + 1e-12)))
    return encoder.columns[place], float(shares[0][place]), float(shares[1][place])


def confounding_strength(
    crossfit: CrossFit, probability: np.ndarray, gain: Estimate
) -> ConfoundingStrength | None:
    """The analysis of a policy's ``gain``. None where encouragement looks randomised, or there is no gain."""
    study, predictions = crossfit.study, crossfit.predictions
    if not (gain.se > 0 and np.any(probability) and _not_randomised(crossfit)):
        return None
    own, share = (study.arm, np.arange(study.rows)), study.weights / study.weights.sum()
    residual = observed_scores(study, np.nan_to_num(study.outcome)).value
    residual = residual - study_scores(study, predictions, "direct").value[own]
    contrast = with_control(probability, -any_arm(probability))
    weights = contrast / np.maximum(with_control(predictions.propensity), 1e-12)
    squares = np.stack(
        [crossfit.response_weights() * residual**2, 2 * (contrast * weights).sum(axis=0) - weights[own] ** 2]
    )
    # The orthogonal estimate of ν² can be negative where overlap is poor. The plain one cannot.
    squares[1] = squares[1] if squares[1] @ share > 0 else weights[own] ** 2
    if not (means := squares @ share).min() > 0:
        return None
    scale = float(np.sqrt(means.prod()))
    lines = np.stack(
        [any_arm(probability * lifts(crossfit.scores().value)), means[::-1] @ squares / (2 * scale)]
    )
    of_gain, of_scale = cluster_totals((lines - (lines @ share)[:, None]) * share, crossfit.sample)
    side, size = np.sign(gain.estimate), abs(gain.estimate)
    # The reported interval also allows for folds and for few events, and that part of it stays.
    beyond = ((size - side * (gain.low if side > 0 else gain.high)) / Z) ** 2 - of_gain @ of_gain

    def nearer_end(ratio: float) -> float:
        variance = np.sum((side * of_gain - ratio * of_scale) ** 2) + beyond
        return float(size - ratio * scale - Z * np.sqrt(max(variance, 0)))

    ratio = optimize.brentq(nearer_end, 0, size / scale) if nearer_end(0) > 0 else 0.0
    return ConfoundingStrength(
        _share_for(size / scale), _share_for(ratio), scale, *_benchmark(study, study.encouraged)
    )
