"""Whom a learned policy reaches, for the first page."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.estimation.result import Result
from jaxenc.policies.reasons import value_text
from jaxenc.report.evaluation import display_labels
from jaxenc.report.first_page import MOST_GROUPS, Block
from jaxenc.study.labels import DisplayLabels
from jaxenc.wording.phrases import either, to_scale
from jaxenc.wording.sentences import codes, say

MOST_TRAITS = 3
NOTABLE = 0.15
"""In standard deviations: how far those encouraged must differ in a feature for the page to say so."""


def _traits(labels: DisplayLabels, profile: pd.DataFrame, features: list[str]) -> Iterator[str]:
    profile = profile[profile["feature"].isin(features)]

    def level(row: Any) -> str | None:
        return None if pd.isna(row.level) else labels.value(row.feature, row.level) or row.level

    for feature in features[:MOST_TRAITS]:
        own = profile[profile["feature"] == feature].dropna(subset="difference")
        # Of a category, the level that is most over-represented says the most.
        key = own["difference"] if own["level"].notna().sum() > 1 else own["difference"].abs()
        if not len(own) or key.max() < NOTABLE:
            continue
        row, name = own.loc[key.idxmax()], labels.column(feature)
        if row.measure == "share":
            yield say(
                "page-trait-share", name=name, level=level(row), own=row.encouraged, rest=row.not_encouraged
            )
        elif row.measure == "date":
            days = [value_text(labels, feature, "date", row[who]) for who in ("encouraged", "not_encouraged")]
            yield say("page-trait-date", name=name, own=days[0], rest=days[1])
        else:
            means = [to_scale(row[who], row.spread) for who in ("encouraged", "not_encouraged")]
            yield say("page-trait-mean", name=name, own=means[0], rest=means[1])
    used = [name for name in profile if name.startswith("arm: ") and profile[name].notna().any()]
    for column in used[:MOST_GROUPS] if used[1:] else ():
        apart = ((profile[column] - profile["everyone"]) / profile["spread"]).replace(
            [np.inf, -np.inf], np.nan
        )
        if apart.abs().max() > NOTABLE:
            row = profile.loc[apart.abs().idxmax()]
            yield say(
                "page-arm-trait",
                arm=column.removeprefix("arm: "),
                name=labels.column(row.feature),
                level=level(row),
                date=row.measure == "date",
                more=apart[row.name] > 0,
            )


def who(result: Result, reach: list[str], why: str) -> tuple[Block, Block]:
    """The block that goes on from a policy's ``reach`` to its features and ``why`` it chose them, and any
    tree."""
    tables, labels, said = result.tables(), display_labels(result), list(reach)
    if "importance" not in tables:
        return Block("Who is contacted", said), Block("The tree")
    changed, tree = tables["importance"]["decisions_changed"], tables.get("tree", pd.DataFrame())
    features = tables["importance"]["feature"][(changed > 0.01) & (changed > 0.15 * changed.max())].tolist()
    if len(tree) > 1:
        said.append(say("page-follow-the-tree"))
    elif features:
        first, *others = map(labels.column, features[:MOST_TRAITS])
        said.append(say("page-rests-on", first=first, others=either(others, "and")))
        said += _traits(labels, tables["profile"], features)
    if "targeting-is-a-lottery" in codes(result.findings):
        said.append(say("page-lottery"))
    elif features:
        said += [why, say("page-not-causes")]
    return Block("Who is contacted, and why", said), Block("The tree", tree=tree if len(tree) > 1 else None)
