"""Another library's model of who gains, in place of the effect model's."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.effect_model.denoising import Denoised
from jaxenc.effect_model.fitting import EffectFitter
from jaxenc.effect_model.model import Predicted
from jaxenc.errors import DataError
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.folds import QUARTERS, requarter
from jaxenc.estimation.inputs import over_rows
from jaxenc.threads import blas_as_before


def is_refitted(effects: Any) -> bool:
    """Whether ``effects`` is a model, and not numbers."""
    return callable(effects) or hasattr(effects, "effect")


class SuppliedEffects(EffectFitter):
    """The user's gains beside the effect model's responsiveness.

    A model is fitted as the effect model's members are, without each quarter of each split, so that no
    held-out row steers the policy that it judges.
    """

    def __init__(self, crossfit: CrossFit, effects: Any) -> None:
        super().__init__(crossfit)
        self._effects, self._numbers = effects, None
        if isinstance(effects, type):
            raise DataError(
                f"effects is the class {effects.__name__}. Pass an instance: {effects.__name__}()."
            )
        if not is_refitted(effects):
            if isinstance(effects, pd.DataFrame):
                effects = [line for _, line in (effects[["gain"]] if "gain" in effects else effects).items()]
            self._numbers = self._checked(over_rows(self.study, effects, "effects"), self.study.rows)

    def _checked(self, gains: Any, rows: int) -> np.ndarray:
        gains, shape = np.asarray(gains, float), (*self.study._assigned.shape[:-1], rows)
        if np.squeeze(gains).shape != shape or not np.isfinite(gains).all():
            raise DataError(
                f"effects gave the shape {gains.shape}, with {(~np.isfinite(gains)).sum():,} numbers "
                f"that are not finite. Give a finite gain for each encouragement and row: {shape}."
            )
        return np.squeeze(gains)

    def _member(self, train: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """What a model of the rows to ``train`` on predicts for some ``rows``."""
        study, train = self.study, train[self.study.has_outcome[train]]
        seen, new = (study.covariate_matrix[one].astype(float) for one in (train, rows))
        arm, outcome, weights = study.arm[train], study.training_outcome[train], study.weights[train]
        with blas_as_before():
            if not hasattr(self._effects, "effect"):
                return self._checked(self._effects(seen, arm, outcome)(new), len(rows))
            model = copy.deepcopy(self._effects)
            model.fit(outcome, arm, X=seen, **({"sample_weight": weights} if np.ptp(weights) else {}))
        return self._checked(
            [model.effect(new, T0=0, T1=one) for one in range(1, len(study.arm_labels))], len(rows)
        )

    def denoise(
        self, quarters: Sequence[int], without: int | None, choose: bool
    ) -> tuple[Callable[[], Denoised], bool]:
        (own, richer), crossfit, study = super().denoise(quarters, without, choose), self.crossfit, self.study
        rows, predictions = crossfit.split_predictions(quarters, without)
        quarter = requarter(crossfit.fold[rows], crossfit.quarter[rows], quarters)
        gains = np.stack(
            [
                self._member(rows[quarter != one], rows)
                if self._numbers is None
                else self._numbers[..., rows]
                for one in range(QUARTERS)
            ]
        )
        moved = own().responsiveness[:QUARTERS]
        gains = gains - (study.sign * study.treatment_cost * moved if self._flat_cost else 0)
        net = self.net(Predicted(moved, 0.0, gains, 0.0), predictions.takeup[0], **study._costs(rows))
        denoised = Denoised.of(net)
        return lambda: denoised, richer
