"""A study's columns as a tree reads them: in the user's own units, with blanks left blank."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxenc.files.table import Table
from jaxenc.solver.trees.cuts import cut_points, roundest
from jaxenc.solver.trees.rule import LEAF, TreeRule
from jaxenc.study.encoding import Category, Encoder
from jaxenc.study.offers import Offers
from jaxenc.wording.sentences import say


def tree_values(encoder: Encoder, offers: Offers, table: Table) -> tuple[np.ndarray, list[str]]:
    """[n, columns] numbers, whole days and category codes, with NaN for a blank or unseen value, and notes.

    By cluster, each row has its cluster's mean, or its commonest category or answer.
    """
    values, notes, clusters = np.empty((len(table), len(encoder.encodings))), [], offers.clusters(table)
    for place, one in enumerate(encoder.encodings):
        if isinstance(one, Category):
            codes, unseen, blanks = one.codes(table)
            column = np.where(codes < len(one.levels), codes, np.nan)
            if unseen:
                count = int(np.isnan(column).sum()) - blanks
                notes.append(say("unseen-in-tree", column=one.column, unseen=unseen, count=count))
        else:
            column, answers = one.read(table)
            notes, blanks = [*notes, *answers, *one.oddities(table, column)], int(np.isnan(column).sum())
        if blanks:
            notes.append(say("blank-in-tree", column=one.column, count=blanks))
        if clusters is not None:
            column = _by_cluster(column, clusters, one.kind in ("category", "binary"))
        values[:, place] = np.floor(column) if one.kind == "date" else column
    return values, notes


def _by_cluster(column: np.ndarray, clusters: np.ndarray, commonest: bool) -> np.ndarray:
    if not commonest:
        return pd.Series(column).groupby(clusters).transform("mean").to_numpy()
    counts = pd.DataFrame({"cluster": clusters, "value": column}).value_counts(sort=False).sort_index()
    first = counts.sort_values(ascending=False, kind="stable").reset_index().drop_duplicates("cluster")
    return first.set_index("cluster")["value"].reindex(clusters).to_numpy(float)


def _roundest_day(low: float, high: float) -> float:
    """The last day of a year from ``low`` to below ``high``, or else of a month, or else ``low``."""
    for unit in "YM":
        ends = np.array([low + 1, high]).astype(int).astype("datetime64[D]").astype(f"datetime64[{unit}]")
        days = np.arange(ends[0], ends[1] + 1).astype("datetime64[D]").astype(int) - 1
        if len(days := days[days >= low]):
            return float(days[len(days) // 2])
    return low


def banded(encoder: Encoder, values: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The values with each quantity replaced by its band, which float32 holds exactly, and the bands'
    cuts."""
    bands, cuts = values.astype(np.float32), []
    for place, (one, column) in enumerate(zip(encoder.encodings, values.T, strict=True)):
        rounded = _roundest_day if one.kind == "date" else roundest
        cuts.append(np.zeros(0) if one.kind == "category" else cut_points(column, rounded))
        if one.kind != "category":
            bands[:, place] = np.where(np.isnan(column), np.nan, np.searchsorted(cuts[-1], column))
    return bands, cuts


def in_own_units(rule: TreeRule, cuts: list[np.ndarray]) -> TreeRule:
    """A rule that was learned on bands, as one on the values themselves."""
    cut = np.array(rule.cut, float)
    for node in np.flatnonzero((np.asarray(rule.feature) != LEAF) & np.isfinite(cut)):
        cut[node] = cuts[rule.feature[node]][int(cut[node])]
    return replace(rule, cut=cut)
