"""Monotone scorecards with the best worst case."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.data.options import listed
from jaxenc.data.read import open_table
from jaxenc.data.study import Study
from jaxenc.data.table import Table
from jaxenc.errors import DataError, InfeasibleError
from jaxenc.estimation.result import emit
from jaxenc.policies.scorecard import Axis, ScorecardPolicy
from jaxenc.progress import track
from jaxenc.robust.bounds import CALIBRATED, describe
from jaxenc.robust.effects import find_outlook, find_shifts
from jaxenc.robust.evidence import gather, require_study
from jaxenc.robust.grid import Grid, joint_family
from jaxenc.robust.limits import infeasible, make_limits, penalised_gaps
from jaxenc.robust.result import Scorecard
from jaxenc.robust.search import Candidate, Search
from jaxenc.robust.uncertainty import Uncertainty, checked_number, column_names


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
        constraints: ``Budget``, ``TakeupParity``, ``EncouragementParity`` and ``TakeupFloor``, each held in
            its own worst case.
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
    require_study(study)
    if safe and fractional:
        raise DataError("safe and fractional cannot be combined: a safe card has whole cells. Give only one.")
    if cuts is not None and split is None:
        raise DataError(f"cuts is {cuts!r}, but there is no column to cut. Name one with split.")
    table = open_table(study.table)
    axes = _axes(table, column_names(cells), levels or {}, column_names(decreasing))
    names = [axis.column for axis in axes]
    split = None if split is None else table.find(split, "column to split")
    study, notes = _adjusting_for(study, names + ([] if split is None else [split]))
    limits, gaps = make_limits(study, constraints), penalised_gaps(study, takeup_gap_penalty)
    grids = _grids(study, table, axes, split, cuts, safe, notes)

    evidence = gather(
        study, uncertainty, cells=names, confidence=confidence, nuisance=nuisance, folds=folds, seed=seed
    )
    shifts = find_shifts(evidence, uncertainty)
    outlook = find_outlook(evidence, shifts, uncertainty.gamma)
    search = Search(evidence, outlook, limits, gaps, float(takeup_gap_penalty), joint_family(grids))
    _, grid, card = _best(search, grids, safe, fractional)

    choice = grid.choice(card, search.family)
    fields = describe(
        evidence,
        uncertainty,
        shifts,
        outlook,
        choice,
        sensitivity=sensitivity,
        subject="The card",
        limits=limits,
        notes=notes,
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
    present, table = study.roles.encouragement, open_table(study.table)
    yes = {table.find(name): value for name, value in study.settings().get("yes", {}).items()}
    return ScorecardPolicy(axes, card, present, yes=yes.get(present), trained_on=study.fingerprint)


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
    note = f"The card uses {listed(absent)}, so the covariates were extended to match."
    return study.replace(covariates=[*roles.covariates, *absent]), [note]


def _grids(
    study: Study, table: Table, axes: list[Axis], split: str | None, cuts: Any, safe: bool, notes: list[str]
) -> list[Grid]:
    """The grid without a cut, and one for each cut. What is odd about the scores is added to ``notes``."""
    levels = []
    for axis in axes:
        level, found = axis.place(table)
        levels.append(level)
        notes += found
        if axis.starts is not None and not axis.exact:
            notes.append(f"The score {axis.column!r} is used in buckets: {', '.join(axis.labels)}.")
    grids = [Grid(study, tuple(axes), np.stack(levels), False, safe)]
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
        grids.append(Grid(study, (side, *axes), np.stack([level, *levels]), True, safe))
    if found:
        notes.append(f"Rows in which {split!r} is blank are put below the cut.")
    return grids


def _best(search: Search, grids: list[Grid], safe: bool, fractional: bool) -> Candidate:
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
    reachable = list(zip(spans[..., 0].min(axis=0).tolist(), spans[..., 1].max(axis=0).tolist(), strict=True))
    raise infeasible("monotone card", search.limits, reachable)


def _card_findings(cells: pd.DataFrame, grid: Grid, split: str | None, safe: bool) -> list[str]:
    changed, unseen, sentences = cells["changed"].sum(), (~cells["seen"]).sum(), []
    if changed:
        sentences.append(f"It changes {changed} of the {cells['seen'].sum()} cells that were seen.")
    elif safe:
        sentences.append("No change could be shown to be an improvement in the worst case.")
    if grid.split:
        sentences.append(f"The best cut in {split} is {' against '.join(grid.axes[0].labels)}.")
    elif split is not None:
        sentences.append(f"No cut in {split} does better than one card for everyone.")
    if cells["as_now"].any():
        sentences.append(
            f"Cells marked 'as now' keep the recommendation in {grid.study.roles.encouragement!r}."
        )
    if unseen:
        sentences.append(
            f"{unseen} {'cell was' if unseen == 1 else 'cells were'} never seen, and the figures say "
            "nothing of people there."
        )
    return [" ".join(sentences)] if sentences else []
