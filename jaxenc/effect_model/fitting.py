"""Fitting the effect model to a study's rows, or to a part of them, and predicting for any table."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.data.encoding import Encoder
from jaxenc.effect_model.denoising import Denoised, needs_bending
from jaxenc.effect_model.inputs import POOL_ABOVE, Inputs, Scaling
from jaxenc.effect_model.model import Ensemble, Predicted, fit_effects
from jaxenc.effect_model.readings import Observed
from jaxenc.estimation.crossfit import ALL_QUARTERS, CrossFit
from jaxenc.estimation.folds import requarter
from jaxenc.estimation.learners import thin
from jaxenc.estimation.moments import Sample
from jaxenc.estimation.scores import Predictions
from jaxenc.progress import track

MOST_ROWS = 200_000
"""A larger study trains the model on a random subset of this size. Every row is still predicted."""
CHUNK = 16_384


def by_member(model: Ensemble, inputs: Inputs) -> Predicted:
    """``Ensemble.by_member`` on NumPy arrays, in pieces that stay in the cache."""
    rows = inputs.columns.shape[1]
    pieces = [
        model.by_member(Inputs(*(lines[:, start : start + CHUNK] for lines in inputs)))
        for start in range(0, max(rows, 1), CHUNK)
    ]
    return Predicted(*(np.concatenate(lines, axis=1) for lines in zip(*pieces, strict=True)))


def predict(model: Ensemble, inputs: Inputs) -> Predicted:
    """The model's predictions, [n]: the mean of its members'."""
    return Predicted(*(lines.mean(axis=0, dtype=float) for lines in by_member(model, inputs)))


class EffectFitter:
    """A study's rows as the effect model reads them.

    It sees the named ``columns``: by default the covariates, the features and the group. Strata that are
    none of those describe the study and not the person, so new people need not have them.
    """

    def __init__(self, crossfit: CrossFit, columns: Collection[str] | None = None) -> None:
        self.crossfit, self.study = crossfit, crossfit.study
        roles = self.study.roles
        self._wanted = {*roles.covariates, *roles.features, roles.group} if columns is None else columns

    @cached_property
    def encoder(self) -> Encoder:
        """That of the columns that it sees, with large categories as codes."""
        every = self.study.covariate_encoder
        own = tuple(encoding for encoding in every.encodings if encoding.column in self._wanted)
        return replace(every, encodings=own).with_codes(POOL_ABOVE)

    @cached_property
    def levels(self) -> int:
        """One more than any code in the study."""
        return 1 + max((levels for _, levels in self.encoder.code_columns), default=0)

    def _split(self, matrix: np.ndarray) -> Inputs:
        """[n, encoded columns] as raw inputs. A column of zeros stands in if there are no others."""
        coded = np.isin(np.arange(matrix.shape[1]), [place for place, _ in self.encoder.code_columns])
        columns = matrix.T[~coded] if not coded.all() else np.zeros((1, len(matrix)), matrix.dtype)
        return Inputs(np.ascontiguousarray(columns), matrix.T[coded].astype(np.intp))

    @cached_property
    def _scaled(self) -> tuple[Scaling, Inputs]:
        raw = self._split(self.encoder.transform(self.study.table).matrix)
        scaling = Scaling.of(raw.columns)
        return scaling, raw._replace(columns=scaling.apply(raw.columns))

    @property
    def inputs(self) -> Inputs:
        """Those of the study's rows."""
        return self._scaled[1]

    def read(self, table: Any) -> tuple[Inputs, tuple[str, ...]]:
        """The inputs of other people, with notes of what was unlike the study."""
        matrix, notes = self.encoder.transform(table)
        raw = self._split(matrix)
        return raw._replace(columns=self._scaled[0].apply(raw.columns)), notes

    def fit(self, rows: np.ndarray, predictions: Predictions, quarter: np.ndarray) -> Ensemble:
        """The model of some ``rows``, given the nuisance predictions and the quarter of each."""
        study, some = self.study, self._training(rows)
        rows, cost = rows[some], study.sign * study.treatment_cost
        observed = Observed(
            study.encouraged[rows],
            study.treated[rows],
            study.outcome[rows],
            Predictions(*(array[..., some] for array in predictions)),
            Sample(
                study.weights[rows], None if study.cluster is None else pd.factorize(study.cluster[rows])[0]
            ),
        )
        return fit_effects(
            self.inputs.take(rows), self._scaled[0].cuts, self.levels, observed, quarter[some], cost
        )

    def _training(self, rows: np.ndarray) -> np.ndarray:
        return thin(np.arange(len(rows)), MOST_ROWS, self.crossfit.seed)

    def _part(self, quarters: Sequence[int], without: int | None) -> tuple[np.ndarray, np.ndarray, Ensemble]:
        crossfit = self.crossfit
        rows, predictions = crossfit.part_predictions(quarters, without)
        quarter = requarter(crossfit.fold[rows], crossfit.quarter[rows], quarters)
        return rows, quarter, self.fit(rows, predictions, quarter)

    def fit_without(self, fold: int | None) -> Ensemble:
        """The model of the rows outside a fold. With three folds or more, its nuisances leave it out too."""
        if fold is not None and self.crossfit.folds < 3:
            return self.fit_where(self.crossfit.fold != fold)
        return self._part(ALL_QUARTERS, fold)[2]

    def fit_where(self, keep: np.ndarray) -> Ensemble:
        """The model of the rows that ``keep`` marks, on the whole study's cross-fitted nuisances."""
        rows = np.flatnonzero(keep)
        predictions = Predictions(*(array[..., rows] for array in self.crossfit.predictions))
        return self.fit(rows, predictions, self.crossfit.quarter[rows])

    def out_of_fold(self) -> Predicted:
        """Each of the study's rows as the model of the other folds predicts it."""
        lines = np.empty((len(Predicted._fields), self.study.rows))
        for fold in track(range(self.crossfit.folds), "Cross-fitting the effects"):
            rows = np.flatnonzero(self.crossfit.fold == fold)
            lines[:, rows] = predict(self.fit_without(fold), self.inputs.take(rows))
        return Predicted(*lines)

    def denoise(self, quarters: Sequence[int], without: int | None, choose: bool) -> tuple[Denoised, bool]:
        """A part's denoised scores and, if asked to ``choose``, whether its policy should be non-linear."""
        study = self.study
        rows, quarter, model = self._part(quarters, without)
        inputs = self.inputs.take(rows)
        denoised = Denoised.of(by_member(model, inputs), study.sign * study.encouragement_cost)
        if not (choose and model.varies):
            return denoised, False
        seen = np.zeros((1, len(self.encoder.names)), bool)
        for name, place in self.encoder.slices.items():
            seen[:, place] = name in study.roles.features
        columns, codes = (lines[:, 0] > 0 for lines in self._split(seen))
        some = self._training(rows)
        features = inputs.take(some).showing(columns, codes, self.levels)
        return denoised, bool(needs_bending(model, features, self.levels, quarter[some]))
