"""``effects``: each person's responsiveness, efficacy and gain, for a study's rows and for new people."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.effect_model.fitting import EffectFitter, predict
from jaxenc.effect_model.inputs import Inputs
from jaxenc.effect_model.model import ROUTES, Predicted
from jaxenc.effect_model.regression import CANDIDATES
from jaxenc.errors import emit
from jaxenc.estimation.arms import lifts
from jaxenc.estimation.crossfit import CrossFit
from jaxenc.estimation.evaluate import require_overlap
from jaxenc.estimation.glm import fit_glm, indicator_steps
from jaxenc.estimation.inputs import study_for
from jaxenc.estimation.selection import t_statistic
from jaxenc.files.read import open_table
from jaxenc.files.table import Table
from jaxenc.study.offers import Offers
from jaxenc.study.rows import crossed
from jaxenc.study.settings import read_costs
from jaxenc.study.study import Study
from jaxenc.threads import serial_blas
from jaxenc.wording.sentences import say

STRONG_F = 10.0
"""The usual rule of thumb for an instrument: a first-stage F statistic of at least 10."""


class EffectModel:
    """What ``effects`` learned. Its predictions are shrunk towards the average, and carry no interval.

    Responsiveness is the change in the chance of take-up that encouragement brings. Efficacy is the effect of
    the treatment on those whom it moves, if it acts through the treatment alone. Gain is the effect of
    encouragement on the outcome, and assumes nothing of the kind, so it need not be their product. The last
    two are in the outcome's units and sign. Efficacy is net of the cost of treatment, and gain of all costs.

    With several arms, each encouragement has the columns ``responsiveness_LABEL`` and ``gain_LABEL``. A plain
    trial has only the gain; the others are blank.

    Attributes:
        varies: Whether the data show that the gain differs between people. If not, it is one number.
        weights: Each candidate's share of the predicted gain, by ``route`` and ``candidate``.
        warnings: What the reader should know.
    """

    def __init__(self, fitter: EffectFitter) -> None:
        self._fitter, self._model = fitter, fitter.fit_without(None)
        crossfit, study = fitter.crossfit, fitter.study
        takeup = np.atleast_2d(lifts(crossfit.scores().takeup)).mean(axis=0)
        strength = t_statistic(study, takeup)
        # Where take-up follows the encouragement exactly, its effect has no error to divide by.
        self._identified = strength**2 > STRONG_F or (not strength and abs(takeup.mean()) > 0.5)
        self._identified &= study.roles.treatment is not None
        self.varies = bool(self._model.varies)
        labels = {"route": np.repeat(ROUTES, len(CANDIDATES)), "candidate": np.tile(CANDIDATES, len(ROUTES))}
        self.weights = pd.DataFrame(labels | {"weight": self._model.gain_weights.astype(float)})
        cautions = (
            [say("efficacy-not-identified", study=study)]
            if study.roles.treatment and not self._identified
            else []
        )
        self.warnings = (*cautions, *study.warnings, *crossfit.warnings)

    def __repr__(self) -> str:
        study = self._fitter.study
        found = "differs between people" if self.varies else "shows no difference between people"
        return f"<Effect model of {study.rows:,} rows: the gain in {study.roles.outcome!r} {found}>"

    def _frame(self, predicted: Predicted, index: pd.Index | None) -> pd.DataFrame:
        study = self._fitter.study

        def by_arm(name: str, lines: np.ndarray) -> dict[str, np.ndarray]:
            names = [f"{name}_{label}" for label in study.arm_labels[1:]] if study._several_arms else [name]
            return dict(zip(names, np.atleast_2d(lines), strict=True))

        columns = {
            **by_arm("responsiveness", predicted.responsiveness * (1 if study.roles.treatment else np.nan)),
            "efficacy": predicted.efficacy if self._identified else np.nan,
            **by_arm("gain", predicted.gain),
        }
        return pd.DataFrame(columns, index=index)

    def _net(self, predicted: Predicted, people: Table, inputs: Inputs) -> Predicted:
        """Predictions for new people less their costs, which may be columns of theirs."""
        fitter, study, takeup = self._fitter, self._fitter.study, 0.0
        offers = Offers(study.arm_labels, tuple(one for one in study._offers.eligible if people.has(one[1])))
        costs = read_costs(people, study.arm_labels, study._given, offers.allowed(people))
        if np.ndim(costs["treatment_cost"]) == 2:
            known, controls = fitter.inputs.columns.astype(float), study.weights * (study.arm == 0)
            takeup = fit_glm(known, study.treated, controls, indicator_steps(known)).predict(inputs.columns)
        return fitter.net(predicted, takeup, **costs)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The effects of the study's own rows, each from a model that was fitted without the row's fold.

        The index is the row's position in the input.
        """
        fitter, study = self._fitter, self._fitter.study
        predicted = fitter.net(fitter.out_of_fold(), fitter.crossfit.predictions.takeup[0], **study._costs())
        return self._frame(predicted, pd.Index(study.kept, name="row"))

    def predict(self, table: Any, **reading: Any) -> pd.DataFrame:
        """The ``responsiveness``, ``efficacy`` and ``gain`` of new people, from the model of every row.

        It takes what ``Policy.probability`` takes, and keeps a DataFrame's index. Without the group column,
        the effects are averaged over each person's chances of being in each group.
        """
        fitter, people = self._fitter, open_table(table, **reading)
        hidden = [name for name in fitter.study.roles.groups if not people.has(name)]
        for name in fitter.encoder.columns:
            if name not in hidden:
                people.find(name, "effect model's column")
        notes: tuple[str, ...] = ()
        if not len(people):
            predicted = Predicted(*(line[..., :0] for line in predict(self._model, fitter.inputs.take([0]))))
        elif hidden:
            predicted, notes = self._over_groups(people, hidden)
        else:
            inputs, notes = fitter.read(people)
            predicted = self._net(predict(self._model, inputs), people, inputs)
        emit((*people.notes, *notes))
        return self._frame(predicted, table.index if isinstance(table, pd.DataFrame) else None)

    def _over_groups(self, people: Table, hidden: list[str]) -> tuple[Predicted, tuple[str, ...]]:
        fitter, study = self._fitter, self._fitter.study
        blind = EffectFitter(fitter.crossfit, set(fitter.encoder.columns) - set(hidden))
        (new, notes), known = blind.read(people), blind.inputs.columns.astype(float)
        frame, cells = people.to_frame(), crossed([study._table.labels(name).codes for name in hidden])
        chances, by_group = [], []
        for member in cells == np.arange(cells.max() + 1)[:, None]:
            chances.append(
                fit_glm(known, member * 1.0, study.weights, indicator_steps(known)).predict(new.columns)
            )
            inputs = fitter.read(frame.assign(**study.table[hidden].iloc[member.argmax()]))[0]
            by_group.append(self._net(predict(self._model, inputs), people, inputs))
        totals = (sum(map(np.multiply, chances, lines)) for lines in zip(*by_group, strict=True))
        return Predicted(*(total / sum(chances) for total in totals)), notes


@serial_blas()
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
    crossfit = CrossFit(study_for(study, nuisance), nuisance=nuisance, folds=folds, seed=seed)
    require_overlap(crossfit)
    model = EffectModel(EffectFitter(crossfit))
    emit(model.warnings)
    return model
