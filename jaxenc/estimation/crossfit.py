"""Cross-fitting a study's nuisances, with clusters kept whole."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd

from jaxenc.data.study import Study
from jaxenc.errors import DataError
from jaxenc.estimation import cautions, overlap
from jaxenc.estimation.covariates import covariates
from jaxenc.estimation.folds import QUARTERS, deal, seed_keys, shuffle
from jaxenc.estimation.glm import clip_bounds, training_rows
from jaxenc.estimation.learners import Custom, Learner, Ridge, Task, fit
from jaxenc.estimation.moments import Sample
from jaxenc.estimation.nuisance import as_nuisance, check_choice, checked_predictions
from jaxenc.estimation.performance import study_scores
from jaxenc.estimation.propensity import Assignment, assignment
from jaxenc.estimation.scores import Estimator, Predictions, Scores
from jaxenc.estimation.selection import SPLITS, Contest
from jaxenc.progress import track

ALL_QUARTERS = tuple(range(QUARTERS))
Model = tuple[Task, Learner]


class CrossFit:
    """A study's folds, and the out-of-fold nuisances of all its rows or of a part of them.

    Nothing is fitted until it is asked for. Learners are chosen once, on all rows, and then serve every part.
    """

    fold: np.ndarray
    quarter: np.ndarray

    def __init__(self, study: Study, *, nuisance: Any = "auto", folds: int = 5, seed: int = 0) -> None:
        if not isinstance(study, Study):
            raise DataError(f"study is a {type(study).__name__}. Wrap the table in je.Study(...) first.")
        if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
            raise DataError(f"seed is {seed!r}. Give a whole number from 0 to {2**32 - 1}.")
        self.study, self.folds, self.seed = study, folds, int(seed)
        self.nuisance = as_nuisance(nuisance)
        self.sample = Sample(study.weights, study.cluster)
        self._supplied = checked_predictions(study, nuisance) if isinstance(nuisance, Predictions) else None
        self._bounds = clip_bounds(study.encouraged, study.weights, self.nuisance.clip)
        self._fits: dict[tuple[frozenset[int], frozenset[int]], np.ndarray] = {}
        self._notes: dict[str, None] = {}
        self.fold, self.quarter, self._split = self._deal()

    def _deal(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's fold, quarter and split for choosing learners."""
        study = self.study
        unit = np.arange(study.rows) if study.cluster is None else study.cluster
        first_rows = np.unique(unit, return_index=True)[1]
        units, word = len(first_rows), "rows" if study.cluster is None else "clusters"
        if not isinstance(self.folds, int | np.integer) or not 2 <= self.folds <= units:
            raise DataError(
                f"folds is {self.folds!r}, and the study has {units:,} {word}. Cross-fitting needs a whole "
                f"number of folds, at least 2 and no more than the {word}."
            )
        stratum = (2 * study.group + study.encouraged)[first_rows].astype(np.int32)
        place = np.argsort(np.asarray(shuffle(seed_keys(self.seed)[0], stratum)))[unit]
        fold, quarter = deal(units, self.folds)
        return fold[place], quarter[place], place % SPLITS

    @cached_property
    def _covariates(self) -> np.ndarray:
        return covariates(self.study)

    def _model(
        self,
        name: str,
        choice: Any,
        target: np.ndarray,
        known: np.ndarray,
        matrix: np.ndarray | None = None,
    ) -> Model:
        """A task on the ``known`` rows, and the learner chosen for it."""
        matrix = self._covariates if matrix is None else matrix
        task = Task(name, matrix, target, known & (self.sample.weights > 0), self.sample, self.seed)
        if not task.known.any():
            raise DataError(
                f"No row is left to estimate the {name} from. Check that the study has such rows."
            )
        if not isinstance(choice, str) and Custom(choice).classifies and len(task.levels) > 2:
            self._notes[
                f"{Custom(choice).name} is a classifier and cannot model a numeric outcome, so that learner "
                "was chosen by cross-validation. Name a regressor with Nuisance(outcome=...)."
            ] = None
            choice = "auto"
        return task, Contest.of(task, self._split).choose(choice)

    @cached_property
    def _assignment(self) -> Assignment:
        supplied = None if self._supplied is None else self._supplied.propensity
        return assignment(
            self.study, self.nuisance.propensity, supplied, self._split, self._bounds, self.seed
        )

    @cached_property
    def _models(self) -> list[Model]:
        """Take-up in each arm, the outcome in each arm or by treatment, and last any propensity model."""
        study, settings = self.study, self.nuisance
        arms = {"without encouragement": study.encouraged == 0, "with encouragement": study.encouraged == 1}
        by_treatment = {"without treatment": study.treated == 0, "with treatment": study.treated == 1}
        jobs = [(f"take-up {name}", settings.takeup, study.treated, rows) for name, rows in arms.items()]
        for name, rows in (arms if settings.outcome_model == "direct" else by_treatment).items():
            jobs.append((f"outcome {name}", settings.outcome, study.outcome, rows))
        models = [self._model(*job) for job in track(jobs, "Choosing nuisance models")]
        learner = self._assignment.learner
        return models if learner is None else [*models, (self._assignment.task, learner)]

    def _held_out(self, model: Model, train: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A model's predictions for ``rows`` when it is trained on the mask ``train``."""
        task, learner = model
        usable = train & (task.sample.weights > 0) & np.isfinite(task.target)
        if not usable.any():
            raise DataError(
                f"Too few rows or clusters are left to estimate the {task.name} once the study is split. "
                "Bring more of them, or use a method that does not split the rows."
            )
        learner = learner if (usable & task.known).any() else Ridge()
        return task.predict(fit(learner, task, np.flatnonzero(training_rows(usable, task.known))), rows)

    def _cross_fit(self, quarters: Sequence[int], without: int | None) -> tuple[np.ndarray, Predictions]:
        """The rows of a part, and their predictions before clipping."""
        inside = np.isin(self.quarter, quarters)
        rows = np.flatnonzero(inside & (self.fold != without))
        if self._supplied is not None:
            return rows, Predictions(*(array[..., rows] for array in self._supplied))
        predicted = np.empty((len(self._models), len(rows)))
        folds = np.unique(self.fold[rows]).tolist()
        for fold in track(folds, "Fitting nuisance models") if without is None else folds:
            # Leaving out folds j and k serves both the part without j and the part without k.
            left_out = {fold} if without is None else {fold, without}
            outside = inside & np.isin(self.fold, list(left_out))
            key = frozenset(quarters), frozenset(left_out)
            if key not in self._fits:
                train, targets = inside & ~outside, np.flatnonzero(outside)
                self._fits[key] = np.stack([self._held_out(model, train, targets) for model in self._models])
            predicted[:, self.fold[rows] == fold] = self._fits[key][:, self.fold[outside] == fold]
        takeup, outcome, fixed = predicted[:2], predicted[2:4], self._assignment.fixed
        if self.nuisance.outcome_model == "through-takeup":
            outcome = outcome[0] + takeup * (outcome[1] - outcome[0])
        return rows, Predictions(predicted[4] if fixed is None else fixed[rows], takeup, outcome)

    def _clip(self, predictions: Predictions) -> Predictions:
        return predictions._replace(propensity=np.clip(predictions.propensity, *self._bounds))

    @cached_property
    def _unclipped(self) -> Predictions:
        predictions = self._cross_fit(ALL_QUARTERS, None)[1]
        if self.unseen.excess(self.study) is None:
            return predictions
        # A smooth model puts moderate chances on a sharp rule, which would overweight the arm that was seen.
        rare = self.unseen.rare
        return predictions._replace(propensity=np.select(list(rare), [1.0, 0.0], predictions.propensity))

    @cached_property
    def predictions(self) -> Predictions:
        """Every row's out-of-fold predictions, with the propensity clipped."""
        return self._clip(self._unclipped)

    def scores(self, estimator: Estimator = "doubly-robust") -> Scores:
        """Every row's scores."""
        check_choice("estimator", estimator, get_args(Estimator))
        return study_scores(self.study, self.predictions, estimator)

    def part(
        self, quarters: Sequence[int] = ALL_QUARTERS, without: int | None = None
    ) -> tuple[np.ndarray, Scores]:
        """The rows in ``quarters`` outside the fold ``without``, and their scores from those rows alone."""
        rows, predictions = self.part_predictions(quarters, without)
        return rows, study_scores(self.study, predictions, "doubly-robust", rows)

    def part_predictions(
        self, quarters: Sequence[int], without: int | None
    ) -> tuple[np.ndarray, Predictions]:
        """The same rows, and the predictions behind those scores."""
        if without is not None and self.folds < 3 and self._supplied is None:
            raise DataError(
                f"folds is {self.folds}, but cross-validating a cross-fitted policy needs at least 3."
            )
        rows, predictions = self._cross_fit(quarters, without)
        return rows, self._clip(predictions)

    def predict(
        self,
        target: np.ndarray,
        *,
        train: np.ndarray | None = None,
        matrix: np.ndarray | None = None,
    ) -> np.ndarray:
        """Out-of-fold predictions of any ``target`` for every row, learned from the mask ``train``.

        It gets the outcome's learner. ``matrix`` replaces the covariates.
        """
        known = np.ones(self.study.rows, bool) if train is None else np.asarray(train, bool)
        target = np.where(known, np.asarray(target, float), np.nan)
        model = self._model("target", self.nuisance.outcome, target, known, matrix)
        predicted = np.empty(self.study.rows)
        for fold in range(self.folds):
            held_out = self.fold == fold
            # Where one fold holds every training row, those rows must predict themselves.
            outside = ~held_out if (model[0].known & ~held_out).any() else held_out
            predicted[held_out] = self._held_out(model, outside, np.flatnonzero(held_out))
        return predicted

    @property
    def unseen(self) -> overlap.Unseen:
        """For each arm and row, whether the study shows too few like rows in that arm."""
        return self._assignment.unseen

    @property
    def without_overlap(self) -> np.ndarray:
        """The rows that lack one of the arms, [n] booleans."""
        return self.unseen.rare[0] | self.unseen.rare[1]

    @property
    def clipped(self) -> int:
        """How many propensities were clipped."""
        return int((np.abs(self._unclipped.propensity - self.predictions.propensity) > 1e-9).sum())

    def overlap(self) -> pd.DataFrame:
        """A histogram of the propensity in each arm: low, high, encouraged, not_encouraged."""
        return overlap.histogram(self.study, self.predictions.propensity)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the reader should know of the models and the intervals. The study has warnings of its own."""
        models = self._models if self._supplied is None else []
        return (
            *self._assignment.warnings,
            *cautions.about_overlap(self.study, self.unseen, self.clipped, self._bounds),
            *cautions.about_sizes(self.study),
            *cautions.about_learners(self.study, [learner for _, learner in models]),
            *self._notes,
        )

    def settings(self) -> dict[str, Any]:
        """The folds, the seed, the clipping and the learner of each nuisance."""
        learners = {"propensity": self._assignment.source}
        for task, learner in self._models[:4] if self._supplied is None else ():
            learners[task.name] = learner.name if len(task.levels) > 1 else "constant"
        return {
            "folds": self.folds,
            "seed": self.seed,
            "outcome_model": self.nuisance.outcome_model if self._supplied is None else "supplied",
            "propensity_bounds": [float(bound) for bound in self._bounds],
            "clipped": self.clipped,
            "rows_without_overlap": int(self.without_overlap.sum()),
            "learners": learners,
        }

    def assumptions(self) -> tuple[str, ...]:
        """What every estimate from these scores takes for granted."""
        study = self.study
        given = "its stated propensity" if study.propensity is not None else "the covariates"
        given += " and the strata" if study.strata is not None else ""
        unit = "Rows" if study.cluster is None else f"Clusters of {study.roles.cluster!r}"
        sentences = [
            f"Encouragement was as good as random, given {given}.",
            "One person's encouragement does not change another's take-up or outcome.",
            f"{unit} are independent, and the people to be served resemble those in the study.",
        ]
        if study.rows_dropped:
            sentences.append("The rows that were dropped do not differ between the arms.")
        if self.nuisance.outcome_model == "through-takeup":
            sentences.append(
                "Encouragement acts only through the treatment, which is as good as random given the "
                "covariates. The doubly robust estimate needs this only if the propensity is wrong."
            )
        return tuple(sentences)
