"""Fitting the effect model to a study's rows, or to a split of them, and predicting for any table."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxenc.effect_model.denoising import Denoised, needs_nonlinear_policy
from jaxenc.effect_model.inputs import POOL_ABOVE, Inputs, Scaling
from jaxenc.effect_model.model import Ensemble, Predicted, fit_effects
from jaxenc.effect_model.readings import Observed
from jaxenc.estimation.arms import lifts, without_control
from jaxenc.estimation.crossfit import ALL_QUARTERS, CrossFit, Without
from jaxenc.estimation.folds import requarter
from jaxenc.estimation.learners import thin
from jaxenc.estimation.loops import joined_over_rows
from jaxenc.estimation.scores import Predictions
from jaxenc.progress import track
from jaxenc.study.encoding import Encoder

MOST_ROWS = 200_000
"""A larger study trains the model on a random subset of this size, or less beyond five arms. Every row is
still predicted."""


def by_member(model: Ensemble, inputs: Inputs) -> Predicted:
    """``Ensemble.by_member`` on NumPy arrays, a piece at a time."""
    return joined_over_rows(lambda *some: model.by_member(Inputs(*some)), *inputs)


def predict(model: Ensemble, inputs: Inputs) -> Predicted:
    """The model's predictions: the mean of its members'."""
    return Predicted(*(lines.mean(axis=0, dtype=float) for lines in by_member(model, inputs)))


class EffectFitter:
    """Fits the effect model to a study's rows, or to any split of them, on cross-fitted nuisances.

    It sees the named ``columns``: by default the covariates, the features and the group. Strata that are
    none of those describe the study and not the person, so new people need not have them.
    """

    def __init__(self, crossfit: CrossFit, columns: Collection[str] | None = None) -> None:
        self.crossfit, self.study = crossfit, crossfit.study
        roles = self.study.roles
        self._wanted = {*roles.covariates, *roles.features, *roles.groups} if columns is None else columns
        self._denoised: dict[tuple[tuple[int, ...], Without, bool], tuple[Denoised, bool]] = {}

    @cached_property
    def encoder(self) -> Encoder:
        """The encoder of the columns that the model sees, with large categories as integer codes."""
        every = self.study.covariate_encoder
        own = tuple(encoding for encoding in every.encodings if encoding.column in self._wanted)
        return replace(every, encodings=own).with_codes(POOL_ABOVE)

    @cached_property
    def levels(self) -> int:
        """One more than any code in the study."""
        return 1 + max((levels for _, levels in self.encoder.code_columns), default=0)

    def _inputs_of(self, matrix: np.ndarray) -> Inputs:
        """[n, encoded columns] as inputs that are not yet scaled."""
        coded = np.isin(np.arange(matrix.shape[1]), [place for place, _ in self.encoder.code_columns])
        return joined_over_rows(lambda some: Inputs.of(np.ascontiguousarray(some), coded), matrix.T)

    @cached_property
    def _scaled(self) -> tuple[Scaling, Inputs]:
        study, alike = self.study, self.encoder == self.study.covariate_encoder
        raw = self._inputs_of(study.covariate_matrix if alike else self.encoder.training_matrix(study._table))
        scaling = Scaling.of(raw.columns)
        return scaling, scaling.apply(raw)

    @property
    def inputs(self) -> Inputs:
        """The scaled covariates and category codes of the study's rows."""
        return self._scaled[1]

    def read(self, table: Any) -> tuple[Inputs, tuple[str, ...]]:
        """The inputs of other people, with notes of what was unlike the study."""
        matrix, notes = self.encoder.transform(table)
        return self._scaled[0].apply(self._inputs_of(matrix)), notes

    def fit(
        self, rows: np.ndarray, predictions: Predictions, response: np.ndarray, quarter: np.ndarray
    ) -> Ensemble:
        """The model of some ``rows``, given the nuisance predictions, response weight and quarter of each."""
        study, some = self.study, self._training(rows)
        rows, cost = rows[some], study.sign * study.treatment_cost if self._flat_cost else 0.0
        observed = Observed(
            study._assigned[..., rows],
            study.treated[rows],
            np.where(study.has_outcome[rows], study.training_outcome[rows], predictions.outcome[0, some]),
            Predictions(*(array[..., some] for array in predictions)),
            self.crossfit.sample_of(rows),
            response[some],
        )
        inputs, cuts = self.inputs.take(rows), self._scaled[0].cuts
        return fit_effects(inputs, cuts, self.levels, observed, quarter[some], cost, study._doses)

    @property
    def _flat_cost(self) -> bool:
        """Whether a treatment costs the same for all, so that the model itself can allow for it."""
        return not np.ndim(self.study.treatment_cost)

    def net(
        self, predicted: Predicted, takeup: Any, treatment_cost: Any, encouragement_cost: Any
    ) -> Predicted:
        """Predictions less the costs that the model leaves out. ``takeup`` is that without encouragement."""
        sign, gain, efficacy = self.study.sign, predicted.gain, predicted.efficacy
        if np.ndim(treatment_cost):
            costs = np.broadcast_to(treatment_cost, (len(self.study.arm_labels), gain.shape[-1]))
            gain = gain - sign * (without_control(costs) * predicted.responsiveness + lifts(costs) * takeup)
            efficacy = efficacy - sign * costs[0]
        return predicted._replace(gain=gain - sign * encouragement_cost, efficacy=efficacy)

    @property
    def _most_rows(self) -> int:
        return MOST_ROWS * 5 // max(len(self.study.arm_labels), 5)

    def _training(self, rows: np.ndarray) -> np.ndarray:
        return thin(np.arange(len(rows)), self._most_rows, self.crossfit.seed)

    def _left_out(self, quarters: Sequence[int], without: int | None) -> Without:
        """The folds that the model of a split does without.

        Where half of the folds hold as many rows as a model takes, the model of each half serves every split
        that leaves out a fold of the other. The model of the later half serves the whole study too. A cost
        of treatment that differs by person needs each split's own nuisances, so then nothing is shared.
        """
        crossfit, half = self.crossfit, self.crossfit.folds // 2
        earlier = (crossfit.fold < half)[np.isin(crossfit.quarter, quarters)]
        if half < 2 or not self._flat_cost or min(earlier.sum(), (~earlier).sum()) < self._most_rows:
            return without
        return tuple(range(half) if without is None or without < half else range(half, crossfit.folds))

    def _fit_split(
        self, quarters: Sequence[int], without: Without
    ) -> tuple[np.ndarray, np.ndarray, Ensemble]:
        crossfit = self.crossfit
        rows, predictions = crossfit.split_predictions(quarters, without)
        quarter = requarter(crossfit.fold[rows], crossfit.quarter[rows], quarters)
        response = crossfit.response_weights(quarters, without)
        return rows, quarter, self.fit(rows, predictions, response, quarter)

    def fit_without(self, fold: int | None) -> Ensemble:
        """The model of the rows outside a fold. With three folds or more, its nuisances leave it out too."""
        if fold is not None and self.crossfit.folds < 3:
            return self.fit_where(self.crossfit.fold != fold)
        return self._fit_split(ALL_QUARTERS, fold)[2]

    def fit_where(self, keep: np.ndarray) -> Ensemble:
        """The model of the rows that ``keep`` marks, on the whole study's cross-fitted nuisances."""
        crossfit, rows = self.crossfit, np.flatnonzero(keep)
        predictions = Predictions(*(array[..., rows] for array in crossfit.predictions))
        return self.fit(rows, predictions, crossfit.response_weights()[rows], crossfit.quarter[rows])

    def out_of_fold(self) -> Predicted:
        """Each of the study's rows as the model of the other folds predicts it."""
        lines = Predicted(*(np.empty(one.shape) for one in (self.study._assigned, self.study.arm) * 2))
        for fold in track(range(self.crossfit.folds), "Cross-fitting the effects"):
            rows = np.flatnonzero(self.crossfit.fold == fold)
            for line, own in zip(lines, predict(self.fit_without(fold), self.inputs.take(rows)), strict=True):
                line[..., rows] = own
        return lines

    def denoise(
        self, quarters: Sequence[int], without: int | None, choose: bool
    ) -> tuple[Callable[[], Denoised], bool]:
        """A way to get a split's denoised scores and, if asked to ``choose``, whether its policy should be
        non-linear. Scores that splits share are stored once, and each call copies out the split's rows."""
        left_out = self._left_out(quarters, without)
        if (key := (tuple(quarters), left_out, choose)) not in self._denoised:
            self._denoised[key] = self._denoise_split(*key, everyone=left_out != without)
        denoised, richer = self._denoised[key]

        def own() -> Denoised:
            if left_out == without:
                return denoised
            rows = self.crossfit.rows_of(quarters, without)
            return Denoised(*(lines.take(rows, axis=-1) for lines in denoised[:2]))

        return own, richer

    def forget_splits(self) -> None:
        """Free the denoised scores and the scaled inputs."""
        self._denoised.clear()
        vars(self).pop("_scaled", None)

    def _denoise_split(
        self, quarters: Sequence[int], without: Without, choose: bool, everyone: bool
    ) -> tuple[Denoised, bool]:
        """What a split's model predicts for its own rows or for ``everyone``, and its choice of class."""
        rows, quarter, model = self._fit_split(quarters, without)
        members = by_member(model, self.inputs if everyone else self.inputs.take(rows))
        takeup = self.crossfit.split_predictions(quarters, without)[1].takeup[0]
        costs = self.study._costs(slice(None) if everyone else rows)
        denoised = Denoised.of(self.net(members, takeup, **costs))
        if not (choose and model.varies):
            return denoised, False
        seen = np.zeros((1, len(self.encoder.names)), bool)
        for name, place in self.encoder.slices.items():
            seen[:, place] = name in self.study.roles.features
        columns, codes = (lines[:, 0] > 0 for lines in self._inputs_of(seen))
        some = self._training(rows)
        features = self.inputs.take(rows[some]).showing(columns, codes, self.levels)
        gains = by_member(model, features).gain
        return denoised, bool(needs_nonlinear_policy(model, gains, features, self.levels, quarter[some]))
