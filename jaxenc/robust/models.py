"""Everything that the bounds need from a study, fitted once for any Lipschitz constant and any Γ."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from sklearn.tree import DecisionTreeClassifier

from jaxenc.errors import DataError, checked_number, suggest
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.performance import arm_units
from jaxenc.policies.scorecard import MOST_LEVELS
from jaxenc.progress import track
from jaxenc.robust import lipschitz, propensity
from jaxenc.robust.confounding import OutcomeModel
from jaxenc.robust.forms import Bootstrap, make_bootstrap
from jaxenc.robust.response import ResponseModel, fit_response
from jaxenc.robust.surface import Basis, Surface, fit_surface, make_basis, with_effect
from jaxenc.robust.uncertainty import Uncertainty
from jaxenc.study.encoding import Quantity
from jaxenc.study.study import Study
from jaxenc.wording.sentences import say

CALIBRATION_ANCHORS = 800
MOST_CELL_TERMS = 150
MOST_LEAVES = 64
UNITS_TO_A_LEAF = 5
# Below these, an arm of the treatment counts as never seen.
RAREST_TREATMENT = 0.01
FEWEST_TREATED = 5
# An overlap smaller than this share is taken for the blurred edge of a sharp rule.
SMALLEST_OVERLAP = 0.05
# Beside a rule, rarer exceptions to it serve as anchors only. Weighting by them would mostly add noise.
GOOD_PROPENSITY = 0.1


class Anchors(NamedTuple):
    """How one arm's fitted chance extends from its anchors to the rows that were never seen under it."""

    targets: np.ndarray  # positions of those rows
    neighbours: lipschitz.Neighbours
    fitted: np.ndarray  # [anchors]
    limits: tuple[np.ndarray, np.ndarray]  # pointwise confidence limits of ``fitted``
    slopes: tuple[float, float]  # the steepest among the anchors, and its upper confidence limit


@dataclass(frozen=True, eq=False)
class FittedModels:
    study: Study
    crossfit: CrossFit
    overlap: np.ndarray  # [n] rows that could have had either arm, whose ordinary scores need no bounds
    takeup: np.ndarray  # [2, n] fitted under each arm; an extrapolation where that arm was not seen
    reaches: tuple[Anchors, ...]
    outcome: OutcomeModel
    efficacy_margin: np.ndarray  # [n] the margin of error of the fitted efficacy
    treatment_seen: np.ndarray  # [2, n] where going without the treatment, and taking it, occur
    response: ResponseModel
    bootstrap: Bootstrap
    confidence: float
    doubts: tuple[str, ...]  # why the propensity that was asked for is not the one used

    def for_training(self) -> "FittedModels":
        """The evidence to choose a policy by, in which a wild outcome lies at the edge of the others."""
        study = self.study
        if not study._has_wild_outcomes:
            return self
        return replace(self, study=study._with(outcome=study.training_outcome))

    @property
    def span(self) -> tuple[float, float]:
        """The least and the greatest that an outcome which is never seen is taken to be."""
        return outcome_span(self.study.outcome)

    @property
    def efficacy_seen(self) -> np.ndarray:
        """[2, n] where an outcome without the treatment, and one with it, are on record."""
        return self.treatment_seen & ~self.response.never

    @property
    def own(self) -> np.ndarray:
        """Each row's chance of take-up under the arm that it was seen under."""
        return np.where(self.study.encouraged == 1, self.takeup[1], self.takeup[0])

    @property
    def other(self) -> np.ndarray:
        """The same under the other arm, by parametric extrapolation."""
        return np.where(self.study.encouraged == 1, self.takeup[0], self.takeup[1])

    @property
    def slopes(self) -> tuple[float, float]:
        """The calibrated Lipschitz constant and its upper limit. Infinite if there is no slope to see."""
        fitted, limit = np.max([(0.0, 0.0), *(reach.slopes for reach in self.reaches)], axis=0)
        return (float(fitted), float(limit)) if limit > 0 else (np.inf, np.inf)


def fit_models(
    study: Study,
    uncertainty: Uncertainty,
    *,
    cells: Sequence[str] = (),
    confidence: float,
    nuisance: Any,
    folds: int,
    seed: int,
    doubts: tuple[str, ...] = (),
) -> FittedModels:
    """Find the overlap, and fit take-up under each arm and the outcome with and without the treatment.

    ``doubts`` are contradictions of the propensity that were found in a larger study.
    """
    confidence = checked_number("confidence", confidence, 0.5, 0.999, "Give a level from 0.5 to 0.999.")
    crossfit = CrossFit(study, nuisance=nuisance, folds=folds, seed=seed)
    # One-sided, since each model's error is added in full, in the one direction that widens the range.
    critical = float(special.ndtri(confidence))
    cell = _cell_codes(study, cells)
    absent = _absent_arms(study, cell)
    fixed, stated = absent.any(axis=0).all() or _follows_a_short_rule(study), propensity.is_stated(crossfit)
    if not doubts and (stated or not fixed):
        doubts = crossfit._assignment.warnings
    if doubts:
        crossfit, doubts = propensity.estimated_afresh(crossfit), (*doubts, say("propensity-replaced"))
    rare = (
        np.stack([study.encouraged == 1, study.encouraged == 0]) if fixed else absent | crossfit.unseen.rare
    )
    overlap = ~rare.any(axis=0)
    if overlap.mean() >= SMALLEST_OVERLAP and crossfit.unseen.excess(study) is not None:
        overlap &= np.abs(crossfit.predictions.propensity - 0.5) <= 0.5 - GOOD_PROPENSITY
    overlap &= overlap.mean() >= SMALLEST_OVERLAP
    targets = basis_targets(study)
    matrix = study.covariate_matrix.astype(float)

    over = _check_columns(study, uncertainty)
    takeup_cell = _cell_codes(study, [name for name in cells if name in over])
    basis = make_basis(matrix[:, _positions(study, over)], targets[:1], takeup_cell)
    points, rng = distance_points(study, uncertainty), np.random.default_rng(seed)
    takeup, reaches = np.empty((2, study.rows)), []
    for arm in track((0, 1), "Fitting take-up"):
        seen = study.encouraged == arm
        surface = fit_on(study, basis, study.treated, seen, binary=True)
        takeup[arm] = surface.predict(basis.terms)
        if uncertainty.lipschitz is not None and not uncertainty.extrapolate and not overlap.all():
            often = seen & ~rare[arm]
            anchors = np.flatnonzero(often if often.any() else seen)
            anchors = anchors[lipschitz.choose_anchors(points[anchors], rng)]
            unseen = np.flatnonzero(~seen & ~overlap)
            reaches.append(reach(surface, basis, points, anchors, unseen, uncertainty.distance, critical))

    own = np.where(study.encouraged == 1, takeup[1], takeup[0])
    counts = np.histogram2d(study.treated, study.encouraged, bins=2, range=[[0, 1], [0, 1]])[0]
    common = counts[:, study.encouraged.astype(int)] >= FEWEST_TREATED
    treatment_seen = common & (np.stack([1 - own, own]) >= RAREST_TREATMENT)
    basis = make_basis(matrix, targets, cell)
    outcome, spread = _outcome_model(study, basis)
    return FittedModels(
        study,
        crossfit,
        overlap,
        takeup,
        tuple(reaches),
        outcome,
        critical * spread,
        treatment_seen,
        fit_response(study, crossfit, cell, partial(fit_on, study)),
        make_bootstrap(crossfit.sample, seed),
        confidence,
        # No smooth model fits a fixed rule, and none is used for it.
        doubts if stated or overlap.any() else (),
    )


def basis_targets(study: Study) -> np.ndarray:
    """[2, n] take-up and the outcome, to rank the covariates by. A blank outcome favours none."""
    outcome = study.training_outcome
    return np.stack([study.treated, np.where(study.has_outcome, outcome, np.nanmean(outcome))])


def outcome_span(outcome: np.ndarray) -> tuple[float, float]:
    """The range of the outcomes that are not blank. A yes or no has both values, even if one is unseen."""
    seen = outcome[~np.isnan(outcome)]
    return (0.0, 1.0) if np.isin(seen, (0, 1)).all() else (float(seen.min()), float(seen.max()))


def fit_on(study: Study, basis: Basis, target: np.ndarray, rows: Any, *, binary: bool) -> Surface:
    """A surface fitted to some of the study's rows, with their weights and clusters."""
    cluster = None if study.cluster is None else study.cluster[rows]
    part = basis._replace(terms=basis.terms[rows])
    return fit_surface(part, target[rows], study.weights[rows], cluster, binary=binary)


def reach(
    surface: Surface,
    basis: Basis,
    points: np.ndarray,
    anchors: np.ndarray,
    targets: np.ndarray,
    distance: str,
    critical: float,
) -> Anchors:
    """Extend a surface from the rows ``anchors`` to the rows ``targets``."""
    terms, few = basis.terms[anchors], slice(CALIBRATION_ANCHORS)
    fitted, margins = surface.predict(terms), critical * surface.errors(terms[few])
    return Anchors(
        targets,
        lipschitz.find_neighbours(points[targets], points[anchors], distance),
        fitted,
        surface.limits(terms, critical),
        lipschitz.steepest_slope(points[anchors[few]], fitted[few], margins, distance),
    )


def distance_points(study: Study, uncertainty: Uncertainty) -> np.ndarray:
    """The rows as points. A yes or no, like each level of a category, is a coordinate of 0 or 1."""
    encoder = study.covariate_encoder
    points = study.covariate_matrix.astype(float)
    for encoding in encoder.encodings:
        if isinstance(encoding, Quantity):
            usual = 1.0 if encoding.kind == "binary" else encoding.scale
            unit = uncertainty.units.get(encoding.column, usual)
            points[:, encoder.slices[encoding.column].start] *= encoding.scale / unit
    points = points[:, _positions(study, uncertainty.over or encoder.columns)]
    return points if points.shape[1] else np.zeros((study.rows, 1))


def _positions(study: Study, columns: Sequence[str]) -> np.ndarray:
    slices, chosen = study.covariate_encoder.slices, np.zeros(study.covariate_matrix.shape[1], bool)
    for name in columns:
        chosen[slices[name]] = True
    return chosen


def _check_columns(study: Study, uncertainty: Uncertainty) -> Sequence[str]:
    kinds = study.covariate_encoder.kinds
    for option, names in (("over", uncertainty.over or ()), ("units", uncertainty.units)):
        for name in names:
            if name not in kinds:
                raise DataError(f"{option} names {name!r}, which is not a covariate. {suggest(name, kinds)}")
            if option == "units" and kinds[name] == "category":
                raise DataError(
                    f"units names {name!r}, which holds categories and has no unit. Leave it out."
                )
    return uncertainty.over or tuple(kinds)


def _cell_codes(study: Study, cells: Sequence[str]) -> np.ndarray | None:
    """Each row's combination of the scores with few levels. Steps in a finer score would not be smooth."""
    coarse = [
        name
        for name in cells
        if name in study.covariate_encoder.columns and _levels(study, name) <= MOST_LEVELS
    ]
    if not coarse:
        return None
    first, codes = lipschitz.distinct(study.covariate_matrix[:, _positions(study, coarse)])
    return codes if len(first) <= MOST_CELL_TERMS else None


def _levels(study: Study, name: str) -> int:
    return len(lipschitz.distinct(study.covariate_matrix[:, _positions(study, [name])])[0])


def _absent_arms(study: Study, cell: np.ndarray | None) -> np.ndarray:
    """[2, n] where a row's cell lacks each arm, which overrules the models."""
    if cell is None:
        return np.zeros((2, study.rows), bool)
    share = (np.bincount(cell, study.encouraged) / np.bincount(cell))[cell]
    return np.stack([share == 1, share == 0])


def _follows_a_short_rule(study: Study) -> bool:
    """Whether a tree too small to memorise the arms reproduces them. It spares the propensity models."""
    leaves = min(int(arm_units(study)[0][:2].min()) // UNITS_TO_A_LEAF, MOST_LEAVES)
    if leaves < 2 or not study.covariate_matrix.shape[1]:
        return False
    tree = DecisionTreeClassifier(max_leaf_nodes=leaves, random_state=0)
    return (
        tree.fit(study.covariate_matrix, study.encouraged).score(study.covariate_matrix, study.encouraged)
        == 1
    )


def _outcome_model(study: Study, basis: Basis) -> tuple[OutcomeModel, np.ndarray]:
    """The outcome by treatment, and the standard error of the difference."""
    outcome, answered = study.training_outcome, study.has_outcome
    least, most = outcome_span(outcome)
    binary = most > least and bool(np.isin(outcome[answered], (least, most)).all())
    start, width = (least, most - least) if binary else (0.0, 1.0)
    target = (outcome - start) / width
    known = answered if study.rows_without_outcome else slice(None)
    surface = fit_on(study, with_effect(basis, study.treated), target, known, binary=binary)
    mean, error = np.empty((2, study.rows)), np.empty(study.rows)
    for rows in np.array_split(np.arange(study.rows), 1 + study.rows // 20_000):
        part = basis._replace(terms=basis.terms[rows])
        arms = [with_effect(part, arm).terms for arm in (0.0, 1.0)]
        mean[:, rows] = [surface.predict(terms) for terms in arms]
        error[rows] = np.linalg.norm(surface.errors(arms[1]) - surface.errors(arms[0]), axis=1)
    if binary:
        spread = width * np.sqrt(mean * (1 - mean))
        return OutcomeModel(start + width * mean, spread, None, least, most), width * error

    spread, shape = np.zeros((2, study.rows)), []
    for arm in (0, 1):
        took = (study.treated == arm) & answered
        residual = outcome - mean[arm]
        if not residual[took].any():
            shape.append(np.zeros(1))
            continue
        size = fit_on(study, basis, np.abs(residual), took, binary=False).predict(basis.terms)
        size = np.maximum(size, 0.25 * np.abs(residual[took]).mean())
        spread[arm] = size * np.sqrt(np.mean((residual / size)[took] ** 2))
        # Quantiles at equal steps of weight stand in for the weighted residuals.
        steps = (np.arange(took.sum()) + 0.5) / took.sum()
        standard = (residual / spread[arm])[took]
        shape.append(np.quantile(standard, steps, weights=study.weights[took], method="inverted_cdf"))
    return OutcomeModel(mean, spread, (shape[0], shape[1]), least, most), error
