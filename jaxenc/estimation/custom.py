"""The user's scikit-learn estimator as a learner."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation import calibration
from jaxenc.estimation.learners import Predictor, Ridge, Task
from jaxenc.threads import blas_as_before
from jaxenc.wording.sentences import say


@dataclass(frozen=True, eq=False)
class UserLearner:
    """The user's scikit-learn estimator, cloned for each fit. It sees the target in its own units."""

    estimator: Any
    miscalibrated: bool = False
    """Whether its predictions of a two-valued target were found not to be chances."""
    lacks_chances: bool = False
    """Whether it was found to give only labels or scores."""
    notes: dict[str, None] = field(default_factory=dict, init=False)
    """Warnings from the fits so far."""

    @property
    def title(self) -> str:
        """What a message calls the estimator."""
        return type(self.estimator).__name__

    @property
    def name(self) -> str:
        return f"{self.title} (calibrated)" if self.miscalibrated or self.lacks_chances else self.title

    @property
    def classifies(self) -> bool:
        """Whether the estimator predicts classes, with or without their chances."""
        from sklearn.base import is_classifier

        if hasattr(self.estimator, "predict_proba") or hasattr(self.estimator, "decision_function"):
            return True
        try:
            return bool(is_classifier(self.estimator))
        except AttributeError:  # It has no tags, not being derived from BaseEstimator.
            return False

    def only_labels(self, task: Task, rows: np.ndarray) -> bool:
        """Whether it is a classifier with no probabilities. A stack shows its own only once it is fitted."""
        if not self.classifies or hasattr(self.estimator, "predict_proba"):
            return False
        try:
            return not hasattr(self._fitted(task, rows), "predict_proba")
        except DataError:  # A value may be too rare for it, which calibration deals with.
            return True

    def fit(self, task: Task, rows: np.ndarray) -> Predictor:
        if self.miscalibrated or self.lacks_chances:
            return self._calibrated(task, rows)
        model = self._fitted(task, rows)
        # A search shows only once it is fitted whether its choice has probabilities.
        if self.classifies and not hasattr(model, "predict_proba"):
            return self._calibrated(task, rows)
        low, high = task.target[rows].min(), task.target[rows].max()

        def predict(matrix: np.ndarray) -> np.ndarray:
            if self.classifies:
                return low + (high - low) * self._output(task, model, "predict_proba", matrix)
            predicted = self._output(task, model, "predict", matrix)
            return np.clip(predicted, low, high) if len(task.levels) == 2 else predicted

        return predict

    def _calibrated(self, task: Task, rows: np.ndarray) -> Predictor:
        split = calibration.splits(task, rows)
        if split is None:
            fewest, by_row = calibration.FEWEST_UNITS, task.sample.cluster is None
            self.notes[say("learner-replaced", learner=self, task=task, fewest=fewest, by_row=by_row)] = None
            return Ridge().fit(task, rows)
        self.notes[say("learner-calibrated", learner=self)] = None
        return calibration.calibrated(lambda train: self._scorer(task, train), task, rows, split)

    def _scorer(self, task: Task, rows: np.ndarray) -> Predictor:
        """The finest score that the estimator has for the higher of two values."""
        model = self._fitted(task, rows)
        if hasattr(model, "decision_function"):
            return lambda matrix: self._output(task, model, "decision_function", matrix)
        if hasattr(model, "predict_proba"):
            return lambda matrix: calibration.log_odds(self._output(task, model, "predict_proba", matrix))
        return lambda matrix: self._output(task, model, "predict", matrix)

    def _output(self, task: Task, model: Any, method: str, matrix: np.ndarray) -> np.ndarray:
        try:
            output = np.asarray(getattr(model, method)(matrix), float)
            output = output[:, 1] if method == "predict_proba" else output.reshape(len(matrix))
        except (ValueError, TypeError, AttributeError) as error:
            raise DataError(
                f"{self.title} could not predict the {task.name}: {error} Correct its settings, or choose "
                "another learner with Nuisance(...)."
            ) from error
        if not np.isfinite(output).all():
            raise DataError(
                f"{self.title} predicted a {task.name} that is not finite. Choose another learner."
            )
        return output

    def _clone(self, seed: int) -> Any:
        from sklearn.base import clone

        model = clone(self.estimator, safe=False)
        settings = model.get_params() if hasattr(model, "get_params") else {}
        unseeded = [
            name for name, value in settings.items() if name.endswith("random_state") and value is None
        ]
        if unseeded:
            model.set_params(**dict.fromkeys(unseeded, seed % 2**32))
        return model

    def _fitted(self, task: Task, rows: np.ndarray) -> Any:
        """A clone trained on ``rows``, with their weights wherever it can take them."""
        matrix, target, weights = task.matrix[rows], task.target[rows], task.sample.weights[rows]
        target = (target == target.max()).astype(int) if self.classifies else target
        refusal = None
        if np.ptp(weights):
            try:
                return self._weighted(self._clone(task.seed), matrix, target, weights)
            except (ValueError, TypeError, AttributeError, NotImplementedError) as error:
                refusal = " ".join(str(error).split())[:200]
        model = self._clone(task.seed)
        try:
            with blas_as_before():
                model.fit(matrix, target)
        except (ValueError, TypeError) as error:
            raise DataError(
                f"{self.title} could not be fitted to the {task.name} on {len(rows):,} rows: {error} "
                "Correct its settings, or choose another learner with Nuisance(...)."
            ) from error
        if refusal is not None:
            self.notes[say("learner-refused-weights", title=self.title, refusal=refusal)] = None
        return model

    def _weighted(self, model: Any, matrix: np.ndarray, target: np.ndarray, weights: np.ndarray) -> Any:
        from jaxenc.estimation.weighting import unweighted_parts, weighable

        missed = unweighted_parts(model)
        model = weighable(model)
        with blas_as_before():
            model.fit(matrix, target, sample_weight=weights)
        for name in missed:
            note = say("learner-unweighted", title=self.title, name=name, inner=name != self.title)
            self.notes[note] = None
        return model
