"""``effects``: each person's responsiveness, efficacy and gain, for a study's rows and for new people."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.data.read import open_table
from jaxenc.data.study import Study
from jaxenc.data.table import Table
from jaxenc.effect_model.fitting import EffectFitter, predict
from jaxenc.effect_model.model import GAIN_PRIOR, ROUTES, Predicted
from jaxenc.effect_model.regression import CANDIDATES
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.evaluate import require_overlap
from jaxenc.estimation.glm import fit_glm, indicator_steps
from jaxenc.estimation.result import emit
from jaxenc.estimation.selection import standardised_mean

STRONG_F = 10.0
"""The usual rule of thumb for an instrument: a first-stage F statistic of at least 10."""


class EffectModel:
    """What ``effects`` learned. Its predictions are shrunk towards the average, and carry no interval.

    Responsiveness is the change in the chance of take-up that encouragement brings. Efficacy is the effect of
    the treatment on those whom it moves, if it acts through the treatment alone. Gain is the effect of
    encouragement on the outcome, and assumes nothing of the kind, so it need not be their product. The last
    two are in the outcome's units and sign. Efficacy is net of the cost of treatment, and gain of all costs.

    Attributes:
        varies: Whether the data show that the gain differs between people. If not, it is one number.
        weights: Each candidate's share of the predicted gain, by ``route`` and ``candidate``.
        warnings: What the reader should know.
    """

    def __init__(self, fitter: EffectFitter) -> None:
        self._fitter, self._model = fitter, fitter.fit_without(None)
        crossfit, study = fitter.crossfit, fitter.study
        takeup = np.diff(crossfit.scores().takeup, axis=0)[0]
        strength = standardised_mean(takeup, crossfit.sample, np.arange(study.rows))
        # Where take-up follows the encouragement exactly, its effect has no error to divide by.
        self._identified = strength**2 > STRONG_F or (not strength and abs(takeup.mean()) > 0.5)
        self.varies = bool(self._model.varies)
        self.weights = pd.DataFrame(
            {
                "route": np.repeat(ROUTES, GAIN_PRIOR.shape[1]),
                "candidate": np.tile(CANDIDATES, len(ROUTES)),
                "weight": self._model.gain_weights.astype(float),
            }
        )
        self.warnings = (*self._cautions(), *study.warnings, *crossfit.warnings)

    def _cautions(self) -> Iterator[str]:
        if not self._identified:
            yield (
                f"Encouragement moves {self._fitter.study.roles.treatment!r} too little to show what the "
                "treatment does, so efficacy is blank. The gain does not depend on it."
            )

    def __repr__(self) -> str:
        study = self._fitter.study
        found = "differs between people" if self.varies else "shows no difference between people"
        return f"<Effect model of {study.rows:,} rows: the gain in {study.roles.outcome!r} {found}>"

    def _frame(self, predicted: Predicted, index: pd.Index | None) -> pd.DataFrame:
        study = self._fitter.study
        columns = {
            "responsiveness": predicted.responsiveness,
            "efficacy": predicted.efficacy if self._identified else np.nan,
            "gain": predicted.gain - study.sign * study.encouragement_cost,
        }
        return pd.DataFrame(columns, index=index)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The effects of the study's own rows, each from a model that was fitted without the row's fold.

        The index is the row's position in the input.
        """
        return self._frame(self._fitter.out_of_fold(), pd.Index(self._fitter.study.kept, name="row"))

    def predict(self, table: Any, **reading: Any) -> pd.DataFrame:
        """The ``responsiveness``, ``efficacy`` and ``gain`` of new people, from the model of every row.

        It takes what ``Policy.probability`` takes, and keeps a DataFrame's index. Without the group column,
        the effects are averaged over each person's chances of being in each group.
        """
        fitter, people = self._fitter, open_table(table, **reading)
        group = fitter.study.roles.group
        hidden = group is not None and not people.has(group)
        for name in fitter.encoder.columns:
            if not (hidden and name == group):
                people.find(name, "effect model's column")
        notes: tuple[str, ...] = ()
        if not len(people):
            predicted = Predicted(*np.zeros((len(Predicted._fields), 0)))
        elif hidden:
            predicted, notes = self._over_groups(people, str(group))
        else:
            inputs, notes = fitter.read(people)
            predicted = predict(self._model, inputs)
        emit((*people.notes, *notes))
        return self._frame(predicted, table.index if isinstance(table, pd.DataFrame) else None)

    def _over_groups(self, people: Table, group: str) -> tuple[Predicted, tuple[str, ...]]:
        fitter, study = self._fitter, self._fitter.study
        blind = EffectFitter(fitter.crossfit, set(fitter.encoder.columns) - {group})
        (new, notes), known = blind.read(people), blind.inputs.columns.astype(float)
        frame, total, mass = people.to_frame(), 0.0, 0.0
        for code in range(len(study.group_labels)):
            member = study.group == code
            chance = fit_glm(known, member * 1.0, study.weights, indicator_steps(known)).predict(new.columns)
            inputs = fitter.read(frame.assign(**{group: study.table[group].iloc[member.argmax()]}))[0]
            total, mass = total + chance * np.array(predict(self._model, inputs)), mass + chance
        return Predicted(*np.divide(total, mass)), notes


def effects(study: Study, *, nuisance: Any = "auto", folds: int = 5, seed: int = 0) -> EffectModel:
    """Learn how far encouragement moves each person, what the treatment does for them, and what they gain.

    This is the model on whose predictions ``learn`` trains a policy. It blends constant, sparse, dense and
    non-linear regressions by their held-out loss, both of the gain itself and of efficacy, which
    responsiveness then multiplies.

    Args:
        study: The data and the role of each column.
        nuisance: "auto", "glm", "boosted", a scikit-learn estimator, a ``Nuisance`` or ``Predictions``.
        folds: For cross-fitting the nuisances and the effects.
        seed: Fixes the folds.
    """
    crossfit = CrossFit(study, nuisance=nuisance, folds=folds, seed=seed)
    require_overlap(crossfit)
    model = EffectModel(EffectFitter(crossfit))
    emit(model.warnings)
    return model
