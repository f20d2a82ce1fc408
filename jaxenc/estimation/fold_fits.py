"""One nuisance's out-of-fold predictions, for some rows and for those rows less any folds."""

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation.glm import training_rows
from jaxenc.estimation.learners import MOST_TREE_ROWS, Boosted, Learner, Predictor, Ridge, Task, fit
from jaxenc.estimation.skew import usual_value

Model = tuple[Task, Learner]
Folds = frozenset[int]

ROWS_TO_TRAIN_ON = 5_000
EVENTS_FOR_EACH_COLUMN = 50
"""With this much in every fold, the mean of models of single folds is as good as one model of them all."""


def trained(model: Model, train: np.ndarray) -> Predictor:
    """A model trained on the mask ``train``."""
    task, learner = model
    usable = train & (task.sample.weights > 0) & np.isfinite(task.target)
    if not usable.any():
        raise DataError(
            f"Too few rows or clusters are left to estimate the {task.name} once the study is split. "
            "Bring more of them, or use a method that does not split the rows."
        )
    learner = learner if (usable & task.known).any() else Ridge()
    return fit(learner, task, np.flatnonzero(training_rows(usable, task.known)))


class FoldFits:
    """A model's fits to sets of folds. ``fold`` is each row's, and −1 for a row that takes no part.

    Cross-validating a cross-fitted policy needs a fit without each pair of folds. A large study instead
    fits each fold alone, which reads the rows a tenth as often. A row then gets the mean of as many of the
    fits that it may use as hold MOST_TREE_ROWS between them.
    """

    def __init__(self, model: Model, fold: np.ndarray, rows: dict[int, np.ndarray]) -> None:
        self._model, self._fold, self._rows = model, fold, rows
        self._predicted: dict[tuple[Folds, int], np.ndarray] = {}
        self._single: dict[Folds, Predictor] = {}

    @cached_property
    def _least_rows(self) -> int:
        """The fewest training rows in a fold, or zero if some fold is too thin for a model of its own."""
        task, learner = self._model
        if not isinstance(learner, Ridge | Boosted) or task.known.sum() < ROWS_TO_TRAIN_ON * len(self._rows):
            return 0
        own = [rows[task.known[rows]] for rows in self._rows.values()]
        event = task.target != usual_value(task.target, task.known)[0]
        cluster = np.arange(len(event)) if task.sample.cluster is None else task.sample.cluster
        events = min(np.count_nonzero(np.bincount(cluster[rows[event[rows]]])) for rows in own)
        enough = events >= EVENTS_FOR_EACH_COLUMN * task.matrix.shape[1] or len(task.levels) == 1
        return min(map(len, own)) if enough else 0

    def _sources(self, fold: int, without: Collection[int]) -> list[Folds]:
        """The sets of folds whose fits are averaged to predict a ``fold``."""
        others = [one for one in self._rows if one != fold and one not in without]
        # Reported figures take the short cut only where one model would not see all of those rows anyway.
        least = ROWS_TO_TRAIN_ON if without else MOST_TREE_ROWS / max(len(others), 1)
        if not others or self._least_rows < least:
            return [frozenset(others)]
        following = sorted(others, key=lambda one: (one < fold, one))
        return [frozenset({one}) for one in following[: math.ceil(MOST_TREE_ROWS / self._least_rows)]]

    def missing(self, without: Collection[int]) -> dict[Folds, list[int]]:
        """What ``fill`` must do before the rows outside these folds can be predicted."""
        wanted: dict[Folds, list[int]] = {}
        for fold in self._rows:
            for source in self._sources(fold, without) if fold not in without else ():
                if (source, fold) not in self._predicted:
                    wanted.setdefault(source, []).append(fold)
        return wanted

    def fill(self, source: Folds, folds: Collection[int]) -> None:
        """Predict these ``folds`` from a fit to the ``source``."""
        predictor = self._single.get(source) or trained(self._model, np.isin(self._fold, list(source)))
        if len(source) == 1 and self._least_rows:
            self._single[source] = predictor
        else:
            # A user's model may be too large to keep, so it predicts at once all that it may be asked for.
            folds = self._rows.keys() - source
        for fold in folds:
            self._predicted[source, fold] = self._model[0].predict(predictor, self._rows[fold])

    def predicted(self, fold: int, without: Collection[int]) -> np.ndarray:
        """The predictions for a ``fold`` from the other folds, less those to do ``without``."""
        first, *rest = (self._predicted[one, fold] for one in self._sources(fold, without))
        # Averaging the departures from one fit keeps a constant exact.
        return first + sum(one - first for one in rest) / (1 + len(rest)) if rest else first
