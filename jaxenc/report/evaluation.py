"""The sections that describe any policy: its figures, its groups and the overlap that they rest on."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from jaxenc.estimation.result import Result
from jaxenc.report.arms import arms_section
from jaxenc.report.sections import Chart, Section, ShownTable, Tables, pick
from jaxenc.report.style import forest, histogram, label_axes, legend, line_style
from jaxenc.study.labels import DisplayLabels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ORDER = ("encouraged", "takeup", "takeup_gain", "value", "gain")
_SHARES = ("encouraged", "takeup")
GLOSSARY = (
    "Take-up is the share who take the treatment. Value is the mean outcome, net of any costs. Gains are "
    "against encouraging nobody, and are averaged over everyone, encouraged or not."
)


def display_labels(result: Result) -> DisplayLabels:
    """The words for the result's columns and values."""
    return DisplayLabels.from_dict(result.settings.get("study", {}))


def outcome_label(result: Result) -> str:
    return display_labels(result).column(result.outcome)


def group_name(result: Result, label: object) -> str:
    """A group in words, or else with its column, since 1 means nothing alone. No label means everyone."""
    column, labels = result.settings.get("study", {}).get("group"), display_labels(result)
    if column is None or pd.isna(label):
        return "All"
    if named := labels.group(tuple(column) if isinstance(column, list) else (column,), str(label)):
        return named
    if isinstance(column, list):
        apart = result.settings["study"]["parity"] == "each"
        return str(label) if apart else f"{' & '.join(map(labels.column, column))} = {label}"
    return f"Group {label}" if column.lower() == "group" else f"{labels.column(column)} = {label}"


def named_tables(result: Result) -> Tables:
    """The result's tables, with each group named in full."""

    def named(table: pd.DataFrame) -> pd.DataFrame:
        labels = table.filter(["group", "versus", "reference"])
        return table.assign(**{name: [group_name(result, one) for one in labels[name]] for name in labels})

    return {name: named(table) for name, table in result.tables().items()}


def without_takeup(tables: Tables, frame: pd.DataFrame) -> pd.DataFrame:
    """In a plain trial, the table without its columns of take-up."""
    known = tables["summary"].set_index("quantity")["estimate"].notna()["takeup"]
    return frame if known else frame.drop(columns=frame.filter(regex="^takeup").columns)


def _overall_and_by_group(tables: Tables) -> pd.DataFrame:
    summary = tables["summary"].set_index("quantity")
    ends = {"": "estimate", "_low": "low", "_high": "high"}
    overall = {name + end: summary.at[name, cell] for name in _ORDER for end, cell in ends.items()}
    groups = tables.get("groups", pd.DataFrame())
    return without_takeup(tables, pd.DataFrame([{"group": "All", **overall}, *groups.to_dict("records")]))


def performance_section(tables: Tables, outcome: str, title: str = "What the policy achieves") -> Section:
    """The policy's figures for everyone and for each group, and the gaps between groups."""
    rows = _overall_and_by_group(tables)
    overall = ShownTable(
        "Overall and by group" if len(rows) > 1 else "Overall",
        pick(rows, "group", *_ORDER),
        GLOSSARY if "takeup" in rows else GLOSSARY.partition(". ")[2],
        percent=_SHARES,
        points=["takeup_gain"],
        terminal=True,
        terminal_omits=["takeup_gain"],
    )
    shown = [overall]
    if len(gaps := tables.get("gaps", ())):
        caption = "Each figure is the first group's minus the second's."
        gaps, points = (
            pick(without_takeup(tables, gaps), "group", "versus", *_ORDER),
            [*_SHARES, "takeup_gain"],
        )
        shown.append(ShownTable("Gaps between groups", gaps, caption, points=points, folded=len(gaps) > 6))
    caption = "The share who would take the treatment under this policy."
    draw = partial(forest, rows, "group", "takeup", "Take-up", percent=True)
    charts = [Chart("takeup", "Who takes the treatment", caption, draw)] * ("takeup" in rows)
    if rows["gain"].notna().any():
        caption = "The change in the mean outcome. A bar that crosses zero is consistent with no change."
        draw = partial(forest, rows, "group", "gain", f"Gain in {outcome} per person")
        charts.append(Chart("gain", "Who gains", caption, draw))
    return Section(title, charts=charts, tables=shown)


def _difference_section(tables: Tables, outcome: str, first: str, second: str) -> Section:
    rows = _overall_and_by_group(tables)
    caption = "Compared on the same people. A bar that crosses zero is consistent with no difference."
    takeup = partial(forest, rows, "group", "takeup", "Difference in take-up", percent=True)
    value = partial(forest, rows, "group", "value", f"Difference in {outcome} per person")
    return Section(
        "One policy against another",
        f"Every figure is that of {first} less that of {second}.",
        [Chart("takeup", "Take-up", caption, takeup)] * ("takeup" in rows)
        + [Chart("gain", "The outcome", caption, value)],
        [ShownTable("Differences", pick(rows, "group", *_SHARES, "value"), points=_SHARES, terminal=True)],
    )


def _draw_overlap(overlap: pd.DataFrame, axes: Axes) -> None:
    drawn = {
        "Encouraged": histogram(axes, overlap, "encouraged", 0.15, line_style(0)),
        "Not encouraged": histogram(axes, overlap, "not_encouraged", 0.15, line_style(1)),
    }
    axes.set_xlim(0, 1)
    label_axes(axes, "Chance of being encouraged in the study", "Rows", percent="x")
    legend(axes, drawn)


def overlap_charts(tables: Tables) -> list[Chart]:
    """The histogram of propensities in each arm, if the result has one."""
    if not len(tables.get("overlap", ())):
        return []
    caption = (
        "The figures compare similar people who were and were not encouraged. Near 0% or 100% there are few "
        "to compare with, and the figures lean on the models."
    )
    return [Chart("overlap", "Overlap between the arms", caption, partial(_draw_overlap, tables["overlap"]))]


def evaluation_sections(result: Result) -> list[Section]:
    """The report of an evaluation, or of a comparison of two policies."""
    tables, settings = named_tables(result), result.settings
    if "minus" in settings:
        main = _difference_section(tables, outcome_label(result), settings["policy"], settings["minus"])
    else:
        main = performance_section(tables, outcome_label(result))
    return [main, arms_section(tables), Section("Checks", charts=overlap_charts(tables))]
