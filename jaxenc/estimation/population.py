"""Reweighting a study so that it stands for a given list of people."""

from dataclasses import astuple, replace
from typing import Any

import numpy as np
from scipy import optimize, special

from jaxenc.errors import DataError
from jaxenc.estimation.learners import Task
from jaxenc.estimation.moments import Sample
from jaxenc.estimation.performance import Estimate, Performance
from jaxenc.estimation.selection import SPLITS, ModelSelection
from jaxenc.files.read import open_table
from jaxenc.files.table import Table
from jaxenc.study.encoding import Encoder
from jaxenc.study.study import Study
from jaxenc.wording.phrases import counted, listed, shown
from jaxenc.wording.sentences import after, say

MOST_IMBALANCE = 0.15
"""In standard deviations: how far a column's mean may stay from the list's."""
MOST_UNMATCHED = 0.05
"""The share of a list that may be unlike anyone in the study."""
FEWEST_ROWS = 50


def _shared_encoder(study: Study, people: Table) -> Encoder:
    every = study.covariate_encoder
    shared = tuple(
        one for one in every.encodings if people.has(one.column) and not people.is_blank(one.column)
    )
    if not shared:
        raise DataError(
            f"The population has none of the study's covariates ({listed(every.columns)}), so the study "
            f"cannot be matched to it. It has {listed(people.names)}."
        )
    return replace(every, encodings=shared)


def _log_odds(study: Study, own: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Each row's out-of-sample log odds of being from the list, the study's rows first."""
    on_list = np.arange(len(own) + len(theirs)) >= len(own)
    unit = study._unit
    sample = Sample(np.r_[study.weights, np.ones(len(theirs))])
    task = Task("population", np.vstack([own, theirs]), on_list * 1.0, np.ones_like(on_list), sample, 0)
    order = np.random.default_rng(0).permutation
    split = np.r_[order(unit.max() + 1)[unit], order(len(theirs))] % SPLITS
    selection = ModelSelection.of(task, split, every_row=True)
    if not selection.possible or len(theirs) < 2 * SPLITS:
        return np.zeros(len(split))
    return special.logit(np.clip(selection.winner("auto").predicted, 1e-6, 1 - 1e-6))


def _balanced(log_weights: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Entropy balancing: the shares nearest exp(``log_weights``) whose mean [n, d] ``distance`` is zero."""

    def dual(slopes: np.ndarray) -> tuple[float, np.ndarray]:
        tilted = log_weights + distance @ slopes
        # The penalty keeps the slopes finite where no weights can reach the list's means.
        gradient = special.softmax(tilted) @ distance + 2e-3 * slopes
        return special.logsumexp(tilted) + 1e-3 * slopes @ slopes, gradient

    slopes = optimize.minimize(dual, np.zeros(distance.shape[1]), jac=True, method="L-BFGS-B").x
    return special.softmax(log_weights + distance @ slopes)


def _unlike(how: str) -> DataError:
    return DataError(
        f"The population is too unlike the study for its results to be estimated: {how}. Check the units and "
        "codes of its columns, or keep only the people whom the study could have included."
    )


def totals(study: Study, figures: Performance, encouraged: float) -> str:
    """A policy's figures for the whole of the study's population, in words."""
    assert study._population is not None
    size = study._population["rows"]
    takeup, gain = (
        Estimate(*(size * np.array(astuple(one))).tolist()) for one in (figures.takeup_gain, figures.gain)
    )
    return say(
        "totals-in-population", size=size, encouraged=encouraged, takeup=takeup, study=study, gain=gain
    )


def for_population(study: Study, population: Any) -> Study:
    """The study with weights under which it resembles the ``population``, or itself if that is None.

    A classifier of list against study gives the weights, which are then tilted until each shared column has
    the list's mean.
    """
    if population is None:
        return study
    people = open_table(population)
    if not len(people):
        raise DataError("The population has no rows. Check any filter that made it.")
    encoder = _shared_encoder(study, people)
    own, notes = encoder.training_matrix(study.table), encoder.transform(people).notes
    theirs = encoder.training_matrix(people)
    distance = (own - theirs.mean(axis=0, dtype=float)) / np.maximum(own.std(axis=0, dtype=float), 0.1)
    odds = _log_odds(study, own, theirs)
    shares = _balanced(np.log(study.weights) + odds[: study.rows], distance)
    left = np.abs(shares @ distance)
    if left.max() > MOST_IMBALANCE:
        raise _unlike(f"no weighting of the study matches it in {shown(encoder.names[left.argmax()])}")
    beyond = ((theirs < own.min(axis=0)) | (theirs > own.max(axis=0))).mean(axis=0)
    if beyond.max() > MOST_UNMATCHED + 10 / study.rows:
        column = shown(encoder.names[beyond.argmax()])
        raise _unlike(f"{beyond.max():.0%} of it lies outside the study's range of {column}")
    worth = 1 / (shares @ shares)
    if worth < min(FEWEST_ROWS, study.rows / 2):
        raise _unlike(f"the study's rows that resemble it are worth only {counted(round(worth))}")
    cautions = [after(note, say("in-the-population")) for note in (*people.notes, *notes)]
    matched = (*encoder.columns, *study.roles.strata)
    if absent := [name for name in study.roles.adjusted_for if name not in matched]:
        cautions.append(say("population-lacks-columns", absent=absent))
    if worth < study.rows / np.mean(study.weights**2) / 4:
        cautions.append(say("population-differs", study=study, worth=worth))
    weights = np.maximum(shares * study.rows, 1e-12)
    weights.flags.writeable = False
    described = {"rows": len(people), "columns": list(encoder.columns), "effective_rows": round(worth)}
    return study._with(weights=weights, warnings=(*study.warnings, *cautions), _population=described)
