"""Monotone scorecards with the best worst case."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.errors import DataError, InfeasibleError, checked_number, emit
from jaxenc.files.options import as_tuple
from jaxenc.files.read import open_table
from jaxenc.files.table import Table
from jaxenc.policies.scorecard import Axis, ScorecardPolicy
from jaxenc.progress import track
from jaxenc.robust.bounds import CALIBRATED, describe, usable_study
from jaxenc.robust.effects import worst_cases
from jaxenc.robust.grid import CardGrid, joint_family
from jaxenc.robust.limits import about_small_groups, bounded_constraints, infeasible, steering
from jaxenc.robust.models import fit_models
from jaxenc.robust.result import Scorecard
from jaxenc.robust.search import Candidate, Search
from jaxenc.robust.uncertainty import Uncertainty
from jaxenc.study.study import Study
from jaxenc.wording.phrases import listed
from jaxenc.wording.sentences import say


def scorecard(
    study: Study,
    cells: Sequence[str],
    *,
    constraints: Any = (),
    takeup_gap_penalty: float = 0.0,
    uncertainty: Uncertainty = CALIBRATED,
    safe: bool = False,
    fractional: bool = False,
    split: str | None = None,
    cuts: Sequence[float] | None = None,
    levels: Mapping[str, Sequence[Any]] | None = None,
    decreasing: Sequence[str] = (),
    sensitivity: bool = True,
    confidence: float = 0.95,
    nuisance: Any = "auto",
    folds: int = 5,
    seed: int = 0,
) -> Scorecard:
    """Find the monotone table of recommendations with the best worst-case value.

    Args:
        cells: The ordered scores. A cell is recommended only if every cell with higher scores is too.
        constraints: Limits on the share encouraged and on take-up, as for ``learn``. Each is held in its own
            worst case.
        takeup_gap_penalty: The price of the largest worst-case gap in take-up, in the outcome's units.
        safe: Change only what improves on the status quo in the worst case, allowing for sampling error and
            for the search. If nothing does, the result is the status quo.
        fractional: Solve the paper's linear program, whose cells may be chances, instead of a 0/1 card.
        split: A numeric column, such as age. Each side of the best cut in it gets its own card.
        cuts: The cuts to try. The default is the deciles.
        levels: For a score of text, its levels from low to high. For one of numbers, where its buckets start.
        decreasing: Scores for which a lower value calls for the recommendation.

    The other arguments are those of ``bounds``.
    """
    study = usable_study(study, uncertainty, nuisance)
    if safe and fractional:
        raise DataError("safe and fractional cannot be combined: a safe card has whole cells. Give only one.")
    if cuts is not None and split is None:
        raise DataError(f"cuts is {cuts!r}, but there is no column to cut. Name one with split.")
    table = open_table(study.table)
    axes = _axes(table, as_tuple(cells), levels or {}, as_tuple(decreasing))
    names = [axis.column for axis in axes]
    split = None if split is None else table.find(split, "column to split")
    study, notes = _adjusting_for(study, names + ([] if split is None else [split]))
    constraints = bounded_constraints(study, constraints, takeup_gap_penalty)
    limits = steering(study, constraints)
    notes += about_small_groups(limits)
    grids = _grids(study, table, axes, split, cuts, safe, notes)

    models = fit_models(
        study, uncertainty, cells=names, confidence=confidence, nuisance=nuisance, folds=folds, seed=seed
    )
    cases = worst_cases(models, uncertainty)
    search = Search(cases.for_training(), limits, float(takeup_gap_penalty), joint_family(grids), cases)
    _, grid, card = _best(search, grids, safe, fractional)

    fields = describe(
        cases, grid.choice(card, search.family), sensitivity, notes, constraints, subject="The card"
    )
    frame = fields["frames"]["cells"] = grid.table(card)
    first, *rest = fields["findings"]
    fields["findings"] = (first, *_card_findings(frame, grid, split, safe), *rest)
    fields["settings"] = {
        "cells": names,
        "split": split,
        "cut": grid.axes[0].starts[1] if grid.split and grid.axes[0].starts else None,
        "safe": bool(safe),
        "fractional": bool(fractional),
        "takeup_gap_penalty": takeup_gap_penalty,
        **fields["settings"],
    }
    result = Scorecard(policy=card_policy(study, grid.axes, grid.whole_card(card)), **fields)
    emit(result.warnings)
    return result


def card_policy(study: Study, axes: Sequence[Axis], card: np.ndarray) -> ScorecardPolicy:
    """A card as a policy that reads tables, with the study's coding of the present recommendation."""
    present, table = study.roles.encouragement, open_table(study.table)
    yes = {table.find(name): value for name, value in study.settings().get("yes", {}).items()}
    yes |= {present: study.arm_labels[1]} if "control" in study.settings() else {}
    return ScorecardPolicy(axes, card, present, yes=yes.get(present))._trained_on(study)


def _axes(
    table: Table, cells: Sequence[str], levels: Mapping[str, Any], decreasing: Sequence[str]
) -> list[Axis]:
    names = [table.find(name, "score") for name in cells]
    if not names:
        raise DataError(
            "cells is empty. Name the ordered scores that make the card, such as two risk scores."
        )
    given = {table.find(name, "score"): list(values) for name, values in levels.items()}
    falling = {table.find(name, "score") for name in decreasing}
    if stray := (given.keys() | falling) - set(names):
        raise DataError(
            f"levels or decreasing names {listed(sorted(stray))}, but the cells are {listed(names)}."
        )
    if blank := [name for name in names if (table.labels(name).codes < 0).all()]:
        raise DataError(f"The score {listed(blank)} is blank in every row that is used. Leave it out.")
    return [Axis.fit(table, name, given.get(name), name in falling) for name in names]


def _adjusting_for(study: Study, columns: list[str]) -> tuple[Study, list[str]]:
    """The study with every column of the card among its covariates, as the bounds require."""
    roles = study.roles
    if len(set(columns)) < len(columns):
        raise DataError(
            f"The card's columns, {listed(columns)}, repeat. Name each once, in cells or in split."
        )
    for role in ("encouragement", "treatment", "outcome"):
        if getattr(roles, role) in columns:
            raise DataError(
                f"The card cannot use {getattr(roles, role)!r}, which is the {role}. Use scores that are "
                "known before the recommendation."
            )
    absent = [name for name in columns if name not in study.covariate_encoder.columns]
    if not absent:
        return study, []
    note = say("covariates-extended", absent=absent)
    extended = study.replace(covariates=[*roles.covariates, *absent])
    return extended._with(warnings=(*study.warnings, *extended.warnings)), [note]


def _grids(
    study: Study, table: Table, axes: list[Axis], split: str | None, cuts: Any, safe: bool, notes: list[str]
) -> list[CardGrid]:
    """The grid without a cut, and one for each cut. What is odd about the scores is added to ``notes``."""
    levels = []
    for axis in axes:
        level, found = axis.place(table)
        levels.append(level)
        notes += found
        if axis.starts is not None and not axis.exact:
            notes.append(say("score-in-buckets", axis=axis))
    grids = [CardGrid(study, tuple(axes), np.stack(levels), False, safe)]
    if split is None:
        return grids
    values = table.numbers(split, remedy="A card can be split only on a number.")
    values = values[~np.isnan(values)]
    if cuts is None:
        deciles = np.quantile(values, np.arange(1, 10) / 10, method="higher")
        cuts = [float(f"{cut:.4g}") for cut in deciles]
    cuts = {
        checked_number("A cut", cut, -np.inf, np.inf, "Give numbers.") for cut in np.atleast_1d(cuts).tolist()
    }
    usable = sorted(cut for cut in cuts if values.min() < cut <= values.max())
    if not usable:
        raise DataError(
            f"No cut among {listed(sorted(cuts))} has rows on both sides: {split!r} runs from "
            f"{values.min():g} to {values.max():g}. Give other cuts, or another column."
        )
    for cut in usable:
        side = Axis.cut(split, [cut])
        level, found = side.place(table)
        grids.append(CardGrid(study, (side, *axes), np.stack([level, *levels]), True, safe))
    if found:
        notes.append(say("blanks-below-cut", split=split))
    return grids


def _best(search: Search, grids: list[CardGrid], safe: bool, fractional: bool) -> Candidate:
    found = [
        candidate
        for grid in track(grids, "Searching the cards")
        for candidate in search.candidates(grid, safe=safe, fractional=fractional)
    ]
    if found:
        # The first of equals is the simplest: no cut, and no change.
        merits = np.array([candidate.merit for candidate in found])
        return found[int(np.argmax(merits >= merits.max() - 1e-9 * np.abs(merits).max()))]
    if safe and any(any(search.candidates(grid, safe=False, fractional=False)) for grid in grids):
        raise InfeasibleError(
            "The status quo breaks the limits, and no card that meets them is assured to be as good. "
            "Loosen the limits, or leave out safe to see the best card that meets them and how much it "
            "could lose."
        )
    spans = np.array([search.reachable(grid) for grid in grids])
    reachable = np.column_stack([spans[..., 0].min(axis=0), spans[..., 1].max(axis=0)])
    raise infeasible("monotone card", search.limits, reachable)


def _card_findings(cells: pd.DataFrame, grid: CardGrid, split: str | None, safe: bool) -> list[str]:
    changed, unseen, sentences = cells["changed"].sum(), (~cells["seen"]).sum(), []
    if changed:
        sentences.append(say("cells-changed", changed=changed, count=cells["seen"].sum()))
    elif safe:
        sentences.append(say("no-safe-change"))
    if grid.split:
        sentences.append(say("best-cut", split=split, labels=" against ".join(grid.axes[0].labels)))
    elif split is not None:
        sentences.append(say("no-cut", split=split))
    if cells["as_now"].any():
        sentences.append(say("cells-as-now", study=grid.study))
    if unseen:
        sentences.append(say("cells-unseen", unseen=unseen, one=unseen == 1))
    return [" ".join(sentences)] if sentences else []
