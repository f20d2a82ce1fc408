"""Choosing a learner for one nuisance by cross-validation, once for all of its fits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation import calibration, moments
from jaxenc.estimation.custom import UserLearner
from jaxenc.estimation.learners import MOST_TREE_ROWS, MOST_TREES, Boosted, Learner, Ridge, Task, fit, thin
from jaxenc.estimation.moments import Sample
from jaxenc.estimation.scores import mean_under
from jaxenc.study.study import Study
from jaxenc.threads import in_parallel

SPLITS = 3
MOST_ROWS = 45_000
FEWEST_ROWS_FOR_TREES = 150
MISCALIBRATED = 3.0
"""The lead, in standard errors, at which recalibrated chances replace an estimator's own."""


class Validated(NamedTuple):
    """A tuned learner, and its out-of-sample predictions for ``ModelSelection.rows``."""

    learner: Learner
    predicted: np.ndarray


@dataclass(frozen=True, eq=False)
class ModelSelection:
    """Cross-validation of the learners on one task. ``split`` puts each row, by cluster, in one of SPLITS."""

    task: Task
    split: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, task: Task, split: np.ndarray, *, every_row: bool = False) -> "ModelSelection":
        """Cross-validation that predicts a subset of a large task's rows, unless ``every_row`` is wanted."""
        rows = np.flatnonzero(task.known)
        return cls(task, split, rows if every_row else thin(rows, MOST_ROWS, task.seed))

    @cached_property
    def _training(self) -> np.ndarray:
        return thin(self.rows, MOST_ROWS, self.task.seed)

    @property
    def possible(self) -> bool:
        """Whether there is anything to learn, and something to learn it from, in every split."""
        return len(self.task.levels) > 1 and len(np.unique(self.split[self._training])) == SPLITS

    def _splits(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each split: the training rows, the validation rows, and a mask of the ``rows`` to predict."""
        training, split = self._training, self.split[self._training]
        return [
            (training[split != k], training[split == k], self.split[self.rows] == k) for k in range(SPLITS)
        ]

    def run(self, learner: Learner) -> Validated:
        """Cross-validate a learner that needs no tuning."""
        predicted = np.empty(len(self.rows))
        for train, _, places in self._splits():
            predicted[places] = self.task.predict(fit(learner, self.task, train), self.rows[places])
        return Validated(learner, predicted)

    @cached_property
    def glm(self) -> Validated:
        """The GLM with its cross-validated predictions."""
        return self.run(Ridge())

    @cached_property
    def boosted(self) -> Validated:
        """Boosted trees with their cross-validated predictions. Early stopping sets how many to grow."""
        predicted = np.empty(len(self.rows))

        def grow(split: tuple[np.ndarray, np.ndarray, np.ndarray]) -> int:
            predictor, trees = Boosted().grow(self.task, *split[:2])
            predicted[split[2]] = self.task.predict(predictor, self.rows[split[2]])
            return trees

        counts = in_parallel(grow, self._splits())
        # More rows than cross-validation saw support more trees.
        growth = max(min(self.task.known.sum(), MOST_TREE_ROWS) / len(self._training), 1.0) ** 0.5
        return Validated(Boosted(min(round(growth * np.median(counts)), MOST_TREES)), predicted)

    def _loss(self, predicted: np.ndarray) -> np.ndarray:
        levels = self.task.levels
        miss = np.abs(self.task.target[self.rows] - predicted) / np.ptp(levels)
        return -np.log(np.maximum(1 - miss, 1e-3)) if len(levels) == 2 else miss**2

    def lead(self, challenger: np.ndarray, baseline: np.ndarray) -> float:
        """The paired t statistic by which the ``challenger``'s predictions have the lower loss."""
        return standardised_mean(self._loss(baseline) - self._loss(challenger), self.task.sample, self.rows)

    def _custom(self, estimator: Any) -> UserLearner:
        """The user's estimator, to be calibrated if it has no chances or held-out rows contradict them."""
        learner, task = UserLearner(estimator), self.task
        if len(task.levels) == 2 and UserLearner(estimator).only_labels(task, self._training):
            return UserLearner(estimator, lacks_chances=True)
        if len(task.levels) != 2 or not self.possible:
            return learner
        try:
            predicted = self.run(UserLearner(estimator)).predicted
        except DataError:  # It may need more rows than a split has. If not, its real fit will say so.
            return learner
        # A split that was trained on one value alone is certain through no fault of the estimator.
        judged = np.zeros(len(self.rows), bool)
        for train, _, places in self._splits():
            judged[places] = np.ptp(task.target[train]) > 0
        wrong = calibration.falsely_certain(task, self.rows[judged], predicted[judged]) or (
            judged.all()
            and self.lead(calibration.recalibrated(task, self.rows, predicted), predicted) > MISCALIBRATED
        )
        return UserLearner(estimator, miscalibrated=bool(wrong))

    def winner(self, choice: Any) -> Validated:
        """Cross-validate "glm", "boosted" or a scikit-learn estimator, or for "auto" the better built-in."""
        if not isinstance(choice, str):
            return self.run(self._custom(choice))
        if choice == "glm" or (choice == "auto" and len(self.rows) < FEWEST_ROWS_FOR_TREES):
            return self.glm
        # The GLM is steadier and far quicker, so it keeps a tie.
        ahead = choice == "boosted" or self.lead(self.boosted.predicted, self.glm.predicted) > 1
        return self.boosted if ahead else self.glm

    def choose(self, choice: Any) -> Learner:
        """The learner for a choice, with no cross-validation where none is needed."""
        if not isinstance(choice, str):
            return self._custom(choice)
        return self.winner(choice).learner if choice != "glm" and self.possible else Ridge()


def standardised_mean(values: np.ndarray, sample: Sample, rows: np.ndarray) -> float:
    """The weighted mean of ``values``, one for each of ``rows``, over its cluster-robust standard error."""
    cluster = None if sample.cluster is None else np.unique(sample.cluster[rows], return_inverse=True)[1]
    mean, sample = mean_under(np.stack([values, values])), Sample(sample.weights[rows], cluster)
    never = np.zeros(len(rows))
    se = moments.standard_error(mean, sample, never)[0]
    return float(moments.estimate(mean, sample, never)[0] / se) if se > 1e-12 * np.abs(values).max() else 0.0


def t_statistic(study: Study, values: np.ndarray) -> float:
    """``standardised_mean`` over all of a study's rows. It is zero if the ``values`` are constant."""
    return standardised_mean(values, Sample(study.weights, study.cluster), np.arange(study.rows))
