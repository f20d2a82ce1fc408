"""Matching the user's own numbers, such as a policy's chances or ready predictions, to a study's rows."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.errors import DataError, emit
from jaxenc.estimation.scores import Predictions, Scores
from jaxenc.study.study import Study, require_study
from jaxenc.wording.phrases import listed
from jaxenc.wording.sentences import say


def by_index(study: Study, values: pd.Series, what: str) -> pd.Series:
    """A Series in the order of the study's rows, if its index says which row each value belongs to."""
    (labels, own), given = study._labels_for(values), values.index
    if given.equals(labels) or given.equals(own):
        return values
    if not (given.is_unique and own.is_unique):
        if len(given) == len(labels) and given.isin(labels).all() and labels.isin(given).all():
            raise DataError(
                f"{what} is a Series in another order than the table, and their index has duplicates, so its "
                "values cannot be matched to rows. Give the table a unique index, or pass an array in the "
                "table's order."
            )
        return values
    tables = labels, own, own[study.has_outcome]
    # A Series of a longer table is aligned too, since it cannot be read by position.
    for wanted in [one for one in tables if len(one) == len(given)] or [own]:
        if (given.get_indexer(wanted) >= 0).all():
            if given.equals(pd.RangeIndex(len(given))) and not wanted.is_monotonic_increasing:
                emit([say("series-aligned", what=what)])
            return values.reindex(wanted)
    return values


def over_rows(study: Study, values: Any, what: str) -> np.ndarray:
    """Numbers whose last axis runs over the study's rows, if they cover those or every row of the input.

    A Series, or a list or DataFrame of them, is aligned by its index. Any other shape comes back as it is.
    """
    if isinstance(values, pd.DataFrame):
        values = [line for _, line in values.iterrows()]
    if (
        isinstance(values, list | tuple)
        and len(values) <= len(study.arm_labels)
        and any(map(np.ndim, values))
    ):
        lines = [over_rows(study, line, what) for line in values]
        values = np.stack(lines) if len({line.shape for line in lines}) == 1 else lines
    try:
        array = np.asarray(by_index(study, values, what) if isinstance(values, pd.Series) else values, float)
    except DataError:
        raise
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be numbers, but: {error}") from error
    return array[..., study.kept] if array.shape[-1:] == (study.input_rows,) else array


def per_row(study: Study, values: Any, what: str, *, arms: bool = False, chance: bool = False) -> np.ndarray:
    """The user's numbers for the study's rows, checked. They may cover the dropped rows too."""
    array, shape = (
        over_rows(study, values, what),
        (len(study.arm_labels), study.rows) if arms else (study.rows,),
    )
    if array.ndim == 0 and not arms:
        array = np.full(shape, array)
    if array.shape != shape:
        order = ": first without encouragement, then with it" if arms else ", one number for each row"
        order = (
            f": a line for each of {listed(study.arm_labels, 12)}" if arms and study._several_arms else order
        )
        raise DataError(f"{what} has the shape {array.shape}, but the study needs {shape}{order}.")
    wrong = ~((array >= 0) & (array <= 1)) if chance else ~np.isfinite(array)
    if wrong.any():
        wanted = "chances from 0 to 1" if chance else "finite numbers"
        raise DataError(f"{what} holds {array[wrong][0]:g} ({wrong.sum():,} such values). Give {wanted}.")
    return array


def arm_chances(study: Study, values: Any, what: str) -> np.ndarray:
    """The user's chances as a policy. With several arms they have a line for each, the control's optional."""
    if not study._several_arms:
        return per_row(study, values, what, chance=True)
    array = over_rows(study, values, what)
    if array.shape == study._assigned.shape:
        array = np.vstack([np.maximum(1 - array.sum(axis=0), 0), array])
    array = per_row(study, array, what, arms=True, chance=True)
    if (wrong := np.abs(array.sum(axis=0) - 1) > 1e-4).any():
        raise DataError(
            f"{what} has chances that sum to {array.sum(axis=0)[wrong][0]:.4g} ({wrong.sum():,} such rows). "
            "A person gets one arm, so with the control's they must sum to 1."
        )
    return array[1:]


def checked_predictions(study: Study, given: Predictions) -> Predictions:
    """The user's own predictions as float64 arrays over the study's rows."""
    takeup = given.takeup
    if study.roles.treatment is None:
        takeup = np.sign(np.arange(len(study.arm_labels)))[:, None] * np.ones(study.rows)
    return Predictions(
        arm_chances(study, given.propensity, "Predictions.propensity"),
        per_row(study, takeup, "Predictions.takeup", arms=True, chance=True),
        per_row(study, given.outcome, "Predictions.outcome", arms=True),
    )


def _arrays(study: Study, given: Any) -> Iterator[np.ndarray]:
    """The numbers for each row that an argument holds, if it holds any."""
    if isinstance(given, Predictions):
        for field in given:
            yield from _arrays(study, field)
    elif isinstance(given, str):
        if given.startswith("column:") and study._several_arms:
            name = study._table.find(given.removeprefix("column:"))
            yield np.where(study._table.labels(name).codes < 0, np.nan, 0.0)
        elif given.startswith("column:") and given != f"column:{study.roles.encouragement}":
            yield study.column(given.removeprefix("column:"), blanks=True)
    elif study._several_arms and (isinstance(given, pd.DataFrame) or np.ndim(given) == 1):
        return  # Labels, or chances by label, are new with several arms and must cover every row.
    elif isinstance(given, list | tuple) or hasattr(given, "__array__"):
        with warnings.catch_warnings(action="ignore"):
            yield over_rows(study, given, "An argument")


def study_for(study: Study, *arguments: Any) -> Study:
    """The study, or its complete cases if an argument has numbers for no other rows.

    Each argument is an array, a Series, ``Predictions`` or "column:NAME". Anything else is passed over.
    """
    require_study(study)
    if not study.rows_without_outcome:
        return study

    def partial(array: np.ndarray) -> bool:
        if array.shape[-1:] != (study.rows,):
            return array.shape[-1:] == (study.rows - study.rows_without_outcome,)
        return bool(np.isnan(array[..., ~study.has_outcome]).any())

    if not any(partial(array) for given in arguments for array in _arrays(study, given)):
        return study
    complete = study.replace(complete_cases=True)
    return complete._with(warnings=(*complete.warnings, say("complete-cases-only")))


class StudyScores(Scores):
    """``Scores`` that know their study, so that ``policy_value`` and its like can align a Series with them.

    Given arrays for the rows with an outcome alone, those functions describe the complete cases. A
    transformation of JAX keeps the two arrays and drops the rest.
    """

    study: Any = None
    complete: Scores | None = None

    def _matching(self, *arrays: Any) -> tuple[Any, ...]:
        if self.study is None:
            return self, *arrays
        arrays = tuple(
            over_rows(self.study, one, "An argument") if isinstance(one, pd.Series) else one for one in arrays
        )
        if self.complete is not None and np.shape(arrays[0])[-1:] == self.complete.value.shape[1:]:
            answered = self.study.has_outcome
            arrays = tuple(one[answered] if np.shape(one) == answered.shape else one for one in arrays)
            return self.complete, *arrays
        return self, *arrays
