"""The sections that describe a learned policy: who is encouraged, what that rests on, and a tree's rules."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from jaxenc.estimation.result import Result
from jaxenc.policies.reasons import value_text
from jaxenc.report.evaluation import display_labels, outcome_label
from jaxenc.report.sections import Chart, Section, ShownTable, Tables
from jaxenc.report.style import forest
from jaxenc.study.labels import DisplayLabels
from jaxenc.wording.phrases import to_scale

MOST_SHOWN = 12


def _terms(labels: DisplayLabels, frame: pd.DataFrame) -> list[str]:
    """Each row's feature in words, with any level."""
    return [
        "Constant"
        if pd.isna(name)
        else labels.column(name) + ("" if pd.isna(level) else f": {labels.value(name, level) or level}")
        for name, level in zip(frame["feature"], frame["level"], strict=True)
    ]


def _profile(labels: DisplayLabels, profile: pd.DataFrame) -> list[ShownTable]:
    profile = profile.loc[profile["difference"].abs().sort_values(ascending=False, kind="stable").index]

    def cell(measure: str, spread: float, value: float) -> str | None:
        if pd.isna(value) or measure == "date":
            return None if pd.isna(value) else value_text(labels, "", "date", value)
        return f"{value:.1%}" if measure == "share" else to_scale(value, spread)

    who = ["encouraged", "not_encouraged", *profile.filter(regex="^arm: ").dropna(axis=1, how="all")]
    frame = pd.DataFrame(
        {"feature": _terms(labels, profile)}
        | {name: [*map(cell, profile["measure"], profile["spread"], profile[name])] for name in who}
    )
    caption = "Means and shares in the study under the final policy. The largest differences come first."
    rest = [ShownTable("The other features", frame[MOST_SHOWN:], folded=True)] * (len(frame) > MOST_SHOWN)
    return [ShownTable("Those encouraged, beside the rest", frame[:MOST_SHOWN], caption), *rest]


def _weights(labels: DisplayLabels, weights: pd.DataFrame, profile: pd.DataFrame) -> ShownTable:
    had_blanks = profile.loc[profile["level"] == "blank", "feature"]
    weights = weights[(weights["level"] != "blank") | weights["feature"].isin(had_blanks)]
    several = weights["arm"].nunique() > 1
    columns = {
        f"rule {rule}: {share:.0%}{f', {arm}' * several}": own["weight"].to_numpy()
        for (rule, share, arm), own in weights.groupby(["rule", "share", "arm"], sort=False)
    }
    frame = pd.DataFrame({"feature": _terms(labels, weights[: len(weights) // len(columns)])} | columns)
    decides = "gives the arm with the highest total, if that" if several else "encourages if the total"
    caption = (
        "Multiply each weight by the person's value, in the column's own units, and add them up with the "
        f"constant. A rule {decides} is above zero. A lottery picks the rule, with the chance that is shown. "
        "The results hold the weights in full."
    )
    return ShownTable("The weights", frame, caption, folded=several or len(frame) > MOST_SHOWN, rounded=True)


def who_and_why(result: Result, tables: Tables) -> Section:
    """The profile, the features that the decision rests on, and a linear policy's weights."""
    title, labels, charts = "Who is encouraged, and why", display_labels(result), []
    if not len(profile := tables.get("profile", pd.DataFrame())):
        return Section(title)
    shown = _profile(labels, profile)
    if (importance := tables["importance"])["decisions_changed"].any():
        importance = importance.assign(feature=importance["feature"].map(labels.column))
        caption = "The share of held-out people whose offer changes when this feature is shuffled among them."
        draw = partial(
            forest, importance[:MOST_SHOWN], "feature", "decisions_changed", "Offers changed", percent=True
        )
        charts.append(Chart("importance", "What the decision rests on", caption, draw))
    if charts and "gain_lost" in importance:
        caption = "What that shuffle costs. Features that stand in for each other can each look small."
        draw = partial(
            forest, importance[:MOST_SHOWN], "feature", "gain_lost", f"Gain lost in {outcome_label(result)}"
        )
        charts.append(Chart("importance_gain", "What each feature is worth", caption, draw))
    if len(weights := tables.get("weights", ())):
        shown.append(_weights(labels, weights, profile))
    text = "These describe the rule, and are not causes: changing a feature need not change anyone's outcome."
    return Section(title, text, charts, shown)


def tree_section(tables: Tables) -> Section:
    """A tree's leaves, and how often the folds found its splits."""
    title = "The tree's rules"
    if "rules" not in tables:
        return Section(title)
    rules, nodes = tables["rules"], tables["tree"]
    frame = rules[["leaf", "rule", "share", "rows", "takes_blanks_in"]].copy()
    frame.insert(2, "offer", nodes[nodes["leaf"] > 0].sort_values("leaf")["offer"].to_numpy())
    caption = "An unseen category goes the way of a blank. Someone who cannot get their leaf's arm gets none."
    shown = [ShownTable("The leaves", frame, caption, percent=["share"])]
    if len(stability := tables.get("stability", pd.DataFrame())):
        caption = (
            "How many of the trees learned without each fold split on the same feature, and how many split "
            "it so as to sort nine people in ten the same way."
        )
        shown.append(ShownTable("How stable the splits are", stability, caption))
    return Section(title, tables=shown)


def rule_lines(tables: Tables) -> Iterator[tuple[str, str]]:
    """Each leaf's number, and its rule as a plain sentence."""
    for row in tree_section(tables).tables[0].frame.itertuples() if "rules" in tables else ():
        blanks = f"; also takes blanks in {row.takes_blanks_in}" if row.takes_blanks_in else ""
        who = "For everyone" if row.rule == "everyone" else f"If {row.rule}"
        yield f"{row.leaf}.", f"{who}: {row.offer} ({row.share:.1%} of people{blanks})"
