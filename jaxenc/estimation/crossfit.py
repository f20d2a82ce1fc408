"""Cross-fitting a study's nuisances, with clusters kept whole."""

import operator
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from jaxenc.errors import DataError, check_choice
from jaxenc.estimation import cautions, overlap, response
from jaxenc.estimation.arms import any_arm, with_control
from jaxenc.estimation.averages import Scored
from jaxenc.estimation.covariates import covariates
from jaxenc.estimation.custom import UserLearner
from jaxenc.estimation.design import ArmAssignments, normalised
from jaxenc.estimation.fold_fits import FoldFits, Model, trained
from jaxenc.estimation.folds import QUARTERS, deal
from jaxenc.estimation.glm import clip_bounds, clip_propensity
from jaxenc.estimation.inputs import checked_predictions
from jaxenc.estimation.learners import Learner, Task, each_fit
from jaxenc.estimation.lee import LeeBounds, lee_bounds
from jaxenc.estimation.moments import Sample
from jaxenc.estimation.nuisance import as_nuisance
from jaxenc.estimation.performance import study_scores
from jaxenc.estimation.result import described
from jaxenc.estimation.scores import Estimator, Predictions, Scores, arm_scores
from jaxenc.estimation.selection import SPLITS, ModelSelection
from jaxenc.estimation.skew import score_jumps
from jaxenc.estimation.splitting import places
from jaxenc.progress import track
from jaxenc.study.study import Study
from jaxenc.wording.sentences import say

ALL_QUARTERS = tuple(range(QUARTERS))
Without = int | tuple[int, ...] | None
"""The fold, or folds, that a split leaves out."""


def _listed(without: Without) -> list[int]:
    return [] if without is None else np.atleast_1d(without).tolist()


class CrossFit:
    """A study's folds, and the out-of-fold nuisances of all its rows or of a split of them.

    Nothing is fitted until it is asked for. Learners are chosen once, on all rows, and serve every split.
    """

    fold: np.ndarray
    quarter: np.ndarray

    def __init__(self, study: Study, *, nuisance: Any = "auto", folds: int = 5, seed: int = 0) -> None:
        if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
            raise DataError(f"seed is {seed!r}. Give a whole number from 0 to {2**32 - 1}.")
        self.study, self.folds, self.seed = study, folds, int(seed)
        self.nuisance = as_nuisance(nuisance)
        if self.nuisance.outcome_model == "through-takeup":
            study._require_treatment("The outcome model through-takeup")
        self.sample = Sample(study.weights, study.cluster)
        self._supplied = checked_predictions(study, nuisance) if isinstance(nuisance, Predictions) else None
        self._bounds = clip_bounds(study.encouraged, study.weights, self.nuisance.clip)
        self._fits: dict[tuple[str, frozenset[int]], list[FoldFits]] = {}
        self._latest: tuple[Any, tuple[np.ndarray, Predictions]] | None = None
        self._notes: dict[str, None] = {}
        self._learners: list[Learner] = []
        place = places(study, folds, self.seed)
        (self.fold, self.quarter), self._selection_fold = deal(place, folds), place % SPLITS
        self._cell = self.fold * QUARTERS + self.quarter

    @cached_property
    def _covariates(self) -> np.ndarray:
        return covariates(self.study)

    def _model(
        self, name: str, choice: Any, target: np.ndarray, known: np.ndarray, matrix: np.ndarray | None = None
    ) -> Model:
        """A task on the ``known`` rows, and the learner chosen for it."""
        matrix = self._covariates if matrix is None else matrix
        known = known & (self.sample.weights > 0) & ~np.isnan(target)
        task = Task(name, matrix, target, known, self.sample, self.seed)
        if not task.known.any():
            raise DataError(
                f"No row is left to estimate the {name} from. Check that the study has such rows."
            )
        if not isinstance(choice, str) and UserLearner(choice).classifies and len(task.levels) > 2:
            self._notes[say("classifier-for-a-number", title=UserLearner(choice).title)] = None
            choice = "auto"
        self._learners.append(ModelSelection.of(task, self._selection_fold).choose(choice))
        return task, self._learners[-1]

    @cached_property
    def _assignment(self) -> ArmAssignments:
        supplied = None if self._supplied is None else self._supplied.propensity
        return ArmAssignments.of(self.study, self.nuisance, supplied, self._selection_fold, self.seed)

    @property
    def _by_arm(self) -> int:
        """How many of the models are of take-up or the outcome."""
        arms = len(self.study.arm_labels)
        return arms + (arms if self.nuisance.outcome_model == "direct" else 2)

    @cached_property
    def _models(self) -> list[Model]:
        """Take-up in each arm, the outcome in each arm or by treatment, and last any propensity models."""
        study, settings, arms = self.study, self.nuisance, self._arms
        by_treatment = {"without treatment": study.treated == 0, "with treatment": study.treated == 1}
        jobs = [(f"take-up {name}", settings.takeup, study.treated, rows) for name, rows in arms.items()]
        for name, rows in (arms if settings.outcome_model == "direct" else by_treatment).items():
            jobs.append((f"outcome {name}", settings.outcome, study.training_outcome, rows))
        models = [self._model(*job) for job in track(jobs, "Choosing nuisance models")]
        return [*models, *self._assignment.models]

    @cached_property
    def _response_models(self) -> list[Model]:
        """Whether the outcome was recorded, in each arm."""
        study = self.study
        if not study.rows_without_outcome:
            return []
        return [
            self._model(f"response {name}", self.nuisance.takeup, study.has_outcome * 1.0, rows)
            for name, rows in self._arms.items()
        ]

    @property
    def _arms(self) -> dict[str, np.ndarray]:
        study, names = self.study, ["without encouragement", "with encouragement"]
        names = [f"in arm {label}" for label in study.arm_labels] if study._several_arms else names
        return {name: study.arm == code for code, name in enumerate(names)}

    def rows_of(self, quarters: Sequence[int], without: Without) -> np.ndarray:
        """The rows in ``quarters`` outside the folds to do ``without``."""
        kept = np.ones((self.folds, QUARTERS), bool)
        kept[_listed(without)], kept[:, np.setdiff1d(ALL_QUARTERS, quarters)] = False, False
        return np.flatnonzero(kept.ravel()[self._cell])

    def _fits_of(self, models: Sequence[Model], quarters: Sequence[int]) -> list[FoldFits]:
        if (key := (models[0][0].name, frozenset(quarters))) not in self._fits:
            fold = np.where(np.isin(self.quarter, quarters), self.fold, -1).astype(np.int32)
            rows = {one: own for one in range(self.folds) if len(own := np.flatnonzero(fold == one))}
            self._fits[key] = [FoldFits(model, fold, rows) for model in models]
        return self._fits[key]

    def _out_of_fold(self, models: Sequence[Model], quarters: Sequence[int], without: Without) -> np.ndarray:
        """Each model's predictions for a split's rows, from the split's other folds."""
        fits, left_out = self._fits_of(models, quarters), _listed(without)
        if jobs := [partial(one.fill, *job) for one in fits for job in one.missing(left_out).items()]:
            for _ in [None] if left_out else track([None], "Fitting nuisance models"):
                each_fit((learner for _, learner in models), operator.call, jobs)
        fold = self.fold[self.rows_of(quarters, without)]
        predicted = np.empty((len(models), len(fold)))
        for own in np.flatnonzero(np.bincount(fold)).tolist():
            places = np.flatnonzero(fold == own)
            for line, one in zip(predicted, fits, strict=True):
                line[places] = one.predicted(own, left_out)
        return predicted

    def _cross_fit(self, quarters: Sequence[int], without: Without) -> tuple[np.ndarray, Predictions]:
        """The rows of a split, and their predictions before clipping."""
        rows = self.rows_of(quarters, without)
        if self._supplied is not None:
            return rows, Predictions(*(array[..., rows] for array in self._supplied))
        predicted = self._out_of_fold(self._models, quarters, without)
        takeup, outcome, chances = np.split(predicted, [len(self.study.arm_labels), self._by_arm])
        if self.nuisance.outcome_model == "through-takeup":
            outcome = outcome[0] + takeup * (outcome[1] - outcome[0])
        return rows, Predictions(self._assignment.propensity(rows, chances), takeup, outcome)

    def _clip(self, predictions: Predictions, rows: Any = slice(None)) -> Predictions:
        study, possible = self.study, None if self.study.eligible is None else self._assignment.possible
        possible = None if possible is None else possible[:, rows]
        clipped = clip_propensity(
            predictions.propensity, study._assigned, study.weights, self.nuisance.clip, possible
        )
        return predictions._replace(propensity=clipped)

    @cached_property
    def _unclipped(self) -> Predictions:
        predictions = self._cross_fit(ALL_QUARTERS, None)[1]
        if self.unseen.excess(self.study) is None:
            return predictions
        # A smooth model puts moderate chances on a sharp rule, which would overweight the arm that was seen.
        rare = self.unseen.rare
        if self.study._several_arms:
            return predictions._replace(propensity=normalised(with_control(predictions.propensity), ~rare))
        return predictions._replace(propensity=np.select(list(rare), [1.0, 0.0], predictions.propensity))

    @cached_property
    def predictions(self) -> Predictions:
        """Every row's out-of-fold predictions, with the propensity clipped."""
        return self._clip(self._unclipped)

    def _response_chance(self, quarters: Sequence[int], without: Without) -> np.ndarray:
        """The chance that each of a split's rows has an outcome, in its own arm."""
        rows = self.rows_of(quarters, without)
        if self._supplied is not None and len(rows) < self.study.rows:
            return self._response_chance(ALL_QUARTERS, None)[rows]
        by_arm = self._out_of_fold(self._response_models, quarters, without)
        return by_arm[self.study.arm[rows], np.arange(len(rows))]

    def response_weights(self, quarters: Sequence[int] = ALL_QUARTERS, without: Without = None) -> np.ndarray:
        """Inverse probabilities of having an outcome, for the rows of a split. Zero where it is blank."""
        answered = self.study.has_outcome[self.rows_of(quarters, without)]
        if not self.study.rows_without_outcome:
            return answered * 1.0
        return answered / np.maximum(self._response_chance(quarters, without), self.nuisance.clip)

    def _completed(
        self, outcome: np.ndarray, predictions: Predictions, quarters: Sequence[int], without: Without
    ) -> np.ndarray:
        rows = self.rows_of(quarters, without)
        if not self.study.rows_without_outcome:
            return outcome[rows]
        weights = self.response_weights(quarters, without)
        return response.completed(self.study.arm[rows], outcome[rows], predictions.outcome, weights)

    @cached_property
    def outcome(self) -> np.ndarray:
        """Every row's outcome, or if any is blank its augmented inverse-probability (AIPW) imputation."""
        if not self.study.rows_without_outcome:
            return self.study.outcome
        return self._completed(self.study.outcome, self.predictions, ALL_QUARTERS, None)

    @cached_property
    def unidentified(self) -> response.Unidentified:
        """The rows whose outcome is not identified, since people like them never have one recorded."""
        if not self.study.rows_without_outcome:
            return response.Unidentified(np.zeros(self.study.rows, bool), ())
        chance = self._response_chance(ALL_QUARTERS, None)
        return response.Unidentified.of(self.study, chance, self.nuisance.clip)

    def scores(self, estimator: Estimator = "doubly-robust") -> Scores:
        """Every row's scores."""
        check_choice("estimator", estimator, get_args(Estimator))
        outcome = self.outcome
        if estimator == "inverse-propensity":
            outcome = self.response_weights() * np.nan_to_num(self.study.outcome)
        return study_scores(self.study, self.predictions, estimator, outcome=outcome)

    @cached_property
    def jumps(self) -> Scores:
        """How every row's scores would change with one event more or less."""
        return self.jumps_within(ALL_QUARTERS, None)

    def sample_of(self, rows: np.ndarray) -> Sample:
        """The weights of some rows, and their clusters numbered from zero."""
        weights, cluster = self.sample
        return Sample(weights[rows], None if cluster is None else pd.factorize(cluster[rows])[0])

    def jumps_within(self, quarters: Sequence[int], without: Without) -> Scores:
        """The same for the rows in ``quarters`` outside a fold, from those rows alone."""
        study, (rows, predictions) = self.study, self.split_predictions(quarters, without)
        whole = len(rows) == study.rows
        propensity = (self.predictions if whole else predictions).propensity
        seen = study._assigned[..., rows], study.treated[rows], np.nan_to_num(study.training_outcome[rows])
        return score_jumps(*seen, propensity, self.sample_of(rows), self.response_weights(quarters, without))

    def scored(self, estimator: Estimator = "doubly-robust") -> Scored:
        """Every row's scores, with what their intervals need."""
        flags, unidentified = self.unidentified.rows, None
        if flags.any():
            propensity = self.predictions.propensity
            unidentified = arm_scores(self.study._assigned, flags, propensity, None, "inverse-propensity")
        return Scored(self.study, self.scores(estimator), self.outcome, self.jumps, unidentified)

    def lee_bounds(self, probability: np.ndarray) -> LeeBounds | None:
        """Bounds on a policy's gain, if encouragement changes who has an outcome."""
        return lee_bounds(self.study, self.predictions.propensity, probability, self.seed)

    def split(
        self, quarters: Sequence[int] = ALL_QUARTERS, without: Without = None
    ) -> tuple[np.ndarray, Scores]:
        """The rows in ``quarters`` outside the fold ``without``, and their scores from those rows alone.

        These are scores to learn from, so a wild outcome is pulled in.
        """
        rows, predictions = self.split_predictions(quarters, without)
        outcome = self._completed(self.study.training_outcome, predictions, quarters, without)
        return rows, study_scores(self.study, predictions, "doubly-robust", rows, outcome)

    def split_predictions(self, quarters: Sequence[int], without: Without) -> tuple[np.ndarray, Predictions]:
        """The rows in ``quarters`` outside the fold ``without``, and nuisances cross-fitted on them alone."""
        if without is not None and self.folds < 3 and self._supplied is None:
            raise DataError(
                f"folds is {self.folds}, but cross-validating a cross-fitted policy needs at least 3."
            )
        # The scores, their jumps and the effect model ask for the same split in turn.
        if (latest := self._latest) is None or latest[0] != (tuple(quarters), without):
            rows, predictions = self._cross_fit(quarters, without)
            latest = self._latest = (tuple(quarters), without), (rows, self._clip(predictions, rows))
        return latest[1]

    def forget_splits(self) -> None:
        """Free the fits that only splits need. A split that is asked for later is fitted again."""
        response = {task.name for task, _ in self._response_models}
        self._fits, self._latest = {key: own for key, own in self._fits.items() if key[0] in response}, None

    def predict(
        self, target: np.ndarray, *, train: np.ndarray | None = None, matrix: np.ndarray | None = None
    ) -> np.ndarray:
        """Out-of-fold predictions of any ``target`` for every row, learned from the mask ``train``.

        Rows where it is NaN train nothing. It gets the outcome's learner. ``matrix`` replaces the covariates.
        """
        known = np.ones(self.study.rows, bool) if train is None else np.asarray(train, bool)
        target = np.where(known, np.asarray(target, float), np.nan)
        model = self._model("target", self.nuisance.outcome, target, known, matrix)
        predicted = np.empty(self.study.rows)
        for fold in range(self.folds):
            held_out = self.fold == fold
            # Where one fold holds every training row, those rows must predict themselves.
            outside = ~held_out if (model[0].known & ~held_out).any() else held_out
            predicted[held_out] = model[0].predict(trained(model, outside), np.flatnonzero(held_out))
        return predicted

    @property
    def unseen(self) -> overlap.OverlapViolations:
        """For each arm and row, whether the study shows too few like rows in that arm."""
        return self._assignment.unseen

    @property
    def without_overlap(self) -> np.ndarray:
        """The rows that lack one of the arms, [n] booleans."""
        return np.logical_or.reduce(self.unseen.rare)

    @property
    def clipped(self) -> np.ndarray:
        """The rows whose propensity was clipped, [n] booleans."""
        return any_arm(np.abs(self._unclipped.propensity - self.predictions.propensity)) > 1e-9

    def about_clipping(self, among: np.ndarray | bool = True) -> list[str]:
        """A warning that counts the clipped propensities ``among`` some rows, if there are any."""
        if not (count := int((self.clipped & among).sum())):
            return []
        if self.study._several_arms:
            return [say("arm-propensities-clipped", study=self.study, count=count, clip=self.nuisance.clip)]
        return [say("propensities-clipped", study=self.study, count=count, bounds=self._bounds)]

    def overlap(self) -> pd.DataFrame:
        """A histogram of the propensity in each arm: low, high, encouraged, not_encouraged."""
        return overlap.histogram(self.study, any_arm(self.predictions.propensity))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the reader should know of the models and the intervals. The study has warnings of its own."""
        return (
            *self._assignment.warnings,
            *self.unseen.warnings(self.study),
            *self.about_clipping(),
            *cautions.about_direction(self.study, self.scores().takeup),
            *cautions.about_events(self.study),
            *self.unidentified.warnings(self.study),
            *cautions.about_sizes(self.study),
            *cautions.about_learners(
                self.study, [*self._learners, *(own.learner for own in self._assignment.by_arm)]
            ),
            *self._notes,
        )

    def settings(self) -> dict[str, Any]:
        """The folds, the seed, the clipping and the learner of each nuisance."""
        learners = {"propensity": self._assignment.source}
        own = self._models[: self._by_arm] if self._supplied is None else []
        skipped = len(self.study.arm_labels) * (self.study.roles.treatment is None)
        for task, learner in [*own[skipped:], *self._response_models]:
            learners[task.name] = learner.name if len(task.levels) > 1 else "constant"
        return {
            "folds": self.folds,
            "seed": self.seed,
            "outcome_model": self.nuisance.outcome_model if self._supplied is None else "supplied",
            "propensity_bounds": [float(bound) for bound in self._bounds],
            "clipped": int(self.clipped.sum()),
            "rows_without_overlap": int(self.without_overlap.sum()),
            "learners": learners,
            **self._assignment.settings(self.study, self.predictions.propensity),
            **({} if self.study._population is None else {"population": self.study._population}),
        }

    def described(
        self, settings: dict[str, Any], findings: Iterable[str], cautions: Iterable[str]
    ) -> dict[str, Any]:
        """The fields of a ``Result`` from these scores, given the analysis's own settings and sentences."""
        return described(self.study, settings | self.settings(), findings, cautions, self.assumptions())

    def assumptions(self) -> tuple[str, ...]:
        """What every estimate from these scores takes for granted."""
        study, indirect = self.study, self.nuisance.outcome_model == "through-takeup"
        stated, strata = study.propensity is not None, study.strata is not None
        return (
            say("unconfounded-encouragement", stated=stated, strata=strata),
            say("no-interference"),
            *response.sampling_assumptions(study),
            *([say("dropped-rows-alike")] if study.rows_dropped else []),
            *([say("outcome-through-takeup")] if indirect else []),
        )
