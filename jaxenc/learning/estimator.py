"""``learn`` as a scikit-learn estimator."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from jaxenc.errors import DataError
from jaxenc.estimation.evaluate import evaluate
from jaxenc.files.options import as_tuple
from jaxenc.files.read import open_table
from jaxenc.learning.learn import learn
from jaxenc.learning.methods.catalogue import DEFAULT_METHOD
from jaxenc.solver.settings import Solver
from jaxenc.study.arms import columns_in
from jaxenc.study.study import Study
from jaxenc.wording.phrases import listed

_IN_ORDER = ("outcome", "encouraged", "treated", "group")


def _as_frame(values: Any, names: Any, what: str) -> pd.DataFrame:
    """A table as it is, or an array with the first of these ``names`` for its columns."""
    if isinstance(values, Mapping) or (hasattr(values, "__arrow_c_stream__") and np.ndim(values) != 1):
        return open_table(values).frame
    array = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
    array = array[:, None] if array.ndim == 1 and what == "y" else array
    if array.ndim != 2 or (names and array.shape[1] > len(names)):
        most = f", with columns for at most {listed(names)}" if names else ""
        raise DataError(
            f"{what} has the shape {array.shape}. Give a table, or a two-dimensional array{most}."
        )
    columns = names[: array.shape[1]] if names else [f"x{place}" for place in range(array.shape[1])]
    return pd.DataFrame(array, columns=list(columns)).infer_objects()


class PolicyEstimator(BaseEstimator):
    """Learns whom to encourage, with scikit-learn's ``fit``, ``predict``, ``predict_proba`` and ``score``.

    ``X`` holds the covariates, as a table or an array, and ``y`` what happened, so that every splitter keeps
    the two together. A column that has a role may be in either. An array ``X`` has the columns x0, x1 and so
    on. An array ``y`` has the outcome, the encouragement, and then optionally the treatment and the group.

    Args:
        policy: As in ``learn``, as are ``constraints``, ``method``, ``confidence``, ``denoise``, ``effects``,
            ``nuisance``, ``folds`` and ``solver``.
        outcome: The name of the outcome's column.
        encouragement: The name of the encouragement's column.
        treatment: The name of the treatment's column. By default "treated", if ``y`` has one.
        group: The name of the group's column. By default "group", if ``y`` has one.
        study_options: Further arguments of ``Study``, such as ``{"cluster": "household", "minimize": True}``.
            Unless they are named here, the covariates are the columns of ``X`` that have no other role.
        random_state: The seed of the folds, and of the lottery in ``predict``. None is 0.

    Attributes:
        fit_: The ``Fit``, with its cross-validated figures and warnings.
        policy_: The ``Policy``.
        classes_: 0 and 1, or with several arms their labels, the control first.
    """

    def __init__(
        self,
        policy: Any = "auto",
        constraints: Any = (),
        *,
        outcome: str = "outcome",
        encouragement: str = "encouraged",
        treatment: str | None = None,
        group: Any = None,
        study_options: Mapping[str, Any] | None = None,
        method: str = DEFAULT_METHOD,
        confidence: float = 0.95,
        denoise: bool = True,
        effects: Any = None,
        nuisance: Any = "auto",
        folds: int = 5,
        solver: Solver | None = None,
        random_state: int | None = 0,
    ) -> None:
        self.policy, self.constraints, self.study_options = policy, constraints, study_options
        self.outcome, self.encouragement, self.treatment, self.group = (
            outcome,
            encouragement,
            treatment,
            group,
        )
        self.method, self.confidence, self.denoise, self.effects = method, confidence, denoise, effects
        self.nuisance, self.folds, self.solver, self.random_state = nuisance, folds, solver, random_state

    def _study(self, X: Any, y: Any) -> Study:
        table, options = _as_frame(X, None, "X"), dict(self.study_options or {})
        roles = {name: getattr(self, name) for name in ("outcome", "encouragement", "treatment", "group")}
        names = [
            own if isinstance(own, str) else usual
            for own, usual in zip(roles.values(), _IN_ORDER, strict=True)
        ]
        seen = table[[]] if y is None else _as_frame(y, names, "y")
        if len(seen) != len(table):
            raise DataError(
                f"X has {len(table):,} rows and y has {len(seen):,}. Give both for the same people."
            )
        for role, name in zip(list(roles), names, strict=True):
            roles[role] = roles[role] or (name if name in seen else None)
        design = (name for key in ("weights", "cluster") for name in as_tuple(options.get(key)))
        taken = {*(name for own in roles.values() for name in as_tuple(own)), *seen, *design}
        taken |= set(columns_in(options.get("propensity")))
        options.setdefault("covariates", [name for name in table if name not in taken])
        return Study(table.assign(**dict(seen.items())), **roles, **options)

    def _people(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self)
        table = _as_frame(X, None, "X")
        if not hasattr(X, "columns") and not isinstance(X, Mapping):
            if table.shape[1] != self.n_features_in_:
                raise DataError(
                    f"X has {table.shape[1]} columns, and {self.n_features_in_} were fitted. Give the same."
                )
            table = table.set_axis(self._columns, axis=1)
        return table

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the policy, and return the estimator."""
        names = ("method", "confidence", "denoise", "effects", "nuisance", "folds", "solver")
        settings, study = {name: getattr(self, name) for name in names}, self._study(X, y)
        self.fit_ = learn(
            study, self.policy, self.constraints, frontier=False, seed=self.random_state or 0, **settings
        )
        self.policy_, self._columns = self.fit_.policy, list(_as_frame(X, None, "X"))
        self.classes_ = np.array(self.policy_.arms, object) if study._several_arms else np.arange(2)
        self.n_features_in_ = len(self._columns)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each row's chance of each of the ``classes_``, [n, arms]."""
        people = self._people(X)
        return self.policy_.arm_probabilities(people).to_numpy()

    def predict(self, X: Any) -> np.ndarray:
        """Each row's arm, drawn from its chances. The likeliest arm alone need not keep the limits."""
        people = self._people(X)
        draw = self.policy_.assign_arm if len(self.classes_) > 2 else self.policy_.assign
        return draw(people, seed=self.random_state or 0)

    def score(self, X: Any, y: Any = None) -> float:
        """The doubly robust gain over encouraging nobody, turned so that more is better.

        Its nuisances are cross-fitted on these rows alone. It takes no account of the limits.
        """
        study = self._study(self._people(X), y)
        figures = evaluate(
            study, self.policy_, nuisance=self.nuisance, folds=self.folds, seed=self.random_state or 0
        )
        return float(study.sign * figures.gain.estimate)
