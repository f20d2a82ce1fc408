"""Choosing a learner for one nuisance by cross-validation, once for all of its fits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxenc.estimation import moments
from jaxenc.estimation.learners import (
    MOST_TREE_ROWS,
    MOST_TREES,
    Boosted,
    Custom,
    Learner,
    Ridge,
    Task,
    fit,
    thin,
)
from jaxenc.estimation.moments import Sample
from jaxenc.estimation.scores import mean_under

SPLITS = 3
MOST_ROWS = 45_000
FEWEST_ROWS_FOR_TREES = 150


class Trial(NamedTuple):
    """A tuned learner, and its out-of-sample predictions for the contest's rows."""

    learner: Learner
    predicted: np.ndarray


@dataclass(frozen=True, eq=False)
class Contest:
    """Cross-validation of the learners on one task. ``split`` puts each row, by cluster, in one of SPLITS."""

    task: Task
    split: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, task: Task, split: np.ndarray, *, every_row: bool = False) -> "Contest":
        """A contest that predicts a subset of a large task's rows, unless ``every_row`` is wanted."""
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
        """The rows to train on, the rows to watch, and the places in ``rows`` to predict."""
        training, part = self._training, self.split[self._training]
        return [(training[part != k], training[part == k], self.split[self.rows] == k) for k in range(SPLITS)]

    def run(self, learner: Learner) -> Trial:
        """Cross-validate a learner that needs no tuning."""
        predicted = np.empty(len(self.rows))
        for train, _, places in self._splits():
            predicted[places] = self.task.predict(fit(learner, self.task, train), self.rows[places])
        return Trial(learner, predicted)

    @cached_property
    def glm(self) -> Trial:
        """The GLM's trial."""
        return self.run(Ridge())

    @cached_property
    def boosted(self) -> Trial:
        """The trees' trial, which also settles how many to grow."""
        predicted, counts = np.empty(len(self.rows)), []
        for train, watch, places in self._splits():
            predictor, trees = Boosted().grow(self.task, train, watch)
            predicted[places] = self.task.predict(predictor, self.rows[places])
            counts.append(trees)
        # More rows than the contest saw support more trees.
        growth = max(min(self.task.known.sum(), MOST_TREE_ROWS) / len(self._training), 1.0) ** 0.5
        return Trial(Boosted(min(round(growth * np.median(counts)), MOST_TREES)), predicted)

    def _loss(self, predicted: np.ndarray) -> np.ndarray:
        levels = self.task.levels
        miss = np.abs(self.task.target[self.rows] - predicted) / np.ptp(levels)
        return -np.log(np.maximum(1 - miss, 1e-3)) if len(levels) == 2 else miss**2

    def lead(self, challenger: np.ndarray, holder: np.ndarray) -> float:
        """By how many standard errors the ``challenger``'s predictions beat the ``holder``'s."""
        losses = np.stack([self._loss(challenger), self._loss(holder)])
        return standardised_mean(losses[1] - losses[0], self.task.sample, self.rows)

    def winner(self, choice: Any) -> Trial:
        """The trial of a choice: "auto", "glm", "boosted" or a scikit-learn estimator."""
        if not isinstance(choice, str):
            return self.run(Custom(choice))
        if choice == "glm" or (choice == "auto" and len(self.rows) < FEWEST_ROWS_FOR_TREES):
            return self.glm
        # The GLM is steadier and far quicker, so it keeps a tie.
        ahead = choice == "boosted" or self.lead(self.boosted.predicted, self.glm.predicted) > 1
        return self.boosted if ahead else self.glm

    def choose(self, choice: Any) -> Learner:
        """The learner for a choice, with no cross-validation where none is needed."""
        if not isinstance(choice, str):
            return Custom(choice)
        return self.winner(choice).learner if choice != "glm" and self.possible else Ridge()


def standardised_mean(values: np.ndarray, sample: Sample, rows: np.ndarray) -> float:
    """The weighted mean of ``values``, one for each of ``rows``, over its cluster-robust standard error."""
    cluster = None if sample.cluster is None else np.unique(sample.cluster[rows], return_inverse=True)[1]
    mean, sample = mean_under(np.stack([values, values])), Sample(sample.weights[rows], cluster)
    never = np.zeros(len(rows))
    se = moments.standard_error(mean, sample, never)[0]
    return float(moments.estimate(mean, sample, never)[0] / se) if se > 1e-12 * np.abs(values).max() else 0.0
