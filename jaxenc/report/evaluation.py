"""The sections that describe any policy: its figures, its groups and the overlap that they rest on."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from jaxenc.estimation.result import Result
from jaxenc.report.sections import Chart, Section, Table
from jaxenc.report.style import intervals, label_axes, legend, line_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Tables = Mapping[str, pd.DataFrame]
_ORDER = ("encouraged", "takeup", "takeup_gain", "value", "gain")
_SHARES = ("encouraged", "takeup")
GLOSSARY = (
    "Take-up is the share who take the treatment. Value is the mean outcome, net of any costs. Gains are "
    "against encouraging nobody, and are averaged over everyone, encouraged or not."
)


def group_name(result: Result, label: object) -> str:
    """A group with its column, since a label such as 1 means nothing alone. No label means everyone."""
    column = result.settings.get("study", {}).get("group")
    if column is None or pd.isna(label):
        return "All"
    return f"Group {label}" if column.lower() == "group" else f"{column} = {label}"


def named_tables(result: Result) -> Tables:
    """The result's tables, with each group named in full."""
    return {
        name: table.assign(
            **{
                column: [group_name(result, label) for label in table[column]]
                for column in ("group", "versus", "reference")
                if column in table
            }
        )
        for name, table in result.tables().items()
    }


def pick(frame: pd.DataFrame, *names: str) -> pd.DataFrame:
    """Those of the named columns that the table has, in this order, with their intervals."""
    return frame[[name + end for name in names for end in ("", "_low", "_high") if name + end in frame]]


def forest(axes: Axes, frame: pd.DataFrame, by: str, column: str, x: str, *, percent: bool = False) -> None:
    """One estimate and its interval for each row of ``frame``."""
    intervals(axes, frame[by].tolist(), frame, {column: column})
    label_axes(axes, x, by.capitalize(), percent="x" if percent else "")


def _overall_and_by_group(tables: Tables) -> pd.DataFrame:
    summary = tables["summary"].set_index("quantity")
    ends = {"": "estimate", "_low": "low", "_high": "high"}
    overall = {name + end: summary.at[name, cell] for name in _ORDER for end, cell in ends.items()}
    groups = tables.get("groups", pd.DataFrame())
    return pd.DataFrame([{"group": "All", **overall}, *groups.to_dict("records")])


def performance_section(tables: Tables, outcome: str, title: str = "What the policy achieves") -> Section:
    """The policy's figures for everyone and for each group, and the gaps between groups."""
    rows = _overall_and_by_group(tables)
    shown = [
        Table(
            "Overall and by group" if len(rows) > 1 else "Overall",
            pick(rows, "group", *_ORDER),
            GLOSSARY,
            percent=_SHARES,
            points=["takeup_gain"],
            terminal=True,
            terminal_omits=["takeup_gain"],
        )
    ]
    if len(gaps := tables.get("gaps", ())):
        shown.append(
            Table(
                "Gaps between groups",
                pick(gaps, "group", "versus", *_ORDER),
                "Each figure is the first group's minus the second's.",
                points=[*_SHARES, "takeup_gain"],
                folded=len(gaps) > 6,
            )
        )
    charts = [
        Chart(
            "takeup",
            "Who takes the treatment",
            "The share who would take the treatment under this policy.",
            lambda axes: forest(axes, rows, "group", "takeup", "Take-up", percent=True),
        ),
        Chart(
            "gain",
            "Who gains",
            "The change in the mean outcome. A bar that crosses zero is consistent with no change.",
            lambda axes: forest(axes, rows, "group", "gain", f"Gain in {outcome} per person"),
        ),
    ]
    return Section(title, charts=charts if rows["gain"].notna().any() else charts[:1], tables=shown)


def _difference_section(tables: Tables, outcome: str, first: str, second: str) -> Section:
    rows = _overall_and_by_group(tables)
    caption = "Compared on the same people. A bar that crosses zero is consistent with no difference."
    takeup = partial(forest, frame=rows, by="group", column="takeup", x="Difference in take-up", percent=True)
    value = partial(forest, frame=rows, by="group", column="value", x=f"Difference in {outcome} per person")
    return Section(
        "One policy against another",
        f"Every figure is that of {first} less that of {second}.",
        [Chart("takeup", "Take-up", caption, takeup), Chart("gain", "The outcome", caption, value)],
        [Table("Differences", pick(rows, "group", *_SHARES, "value"), points=_SHARES, terminal=True)],
    )


def _draw_overlap(overlap: pd.DataFrame, axes: Axes) -> None:
    edges = [*overlap["low"], overlap["high"].iloc[-1]]
    drawn = {}
    for index, (name, arm) in enumerate(
        {"Encouraged": "encouraged", "Not encouraged": "not_encouraged"}.items()
    ):
        style = line_style(index)
        axes.stairs(overlap[arm], edges, fill=True, alpha=0.15, color=style["color"])
        drawn[name] = axes.stairs(overlap[arm], edges, linewidth=1.6, **style)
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
        main = _difference_section(tables, result.outcome, settings["policy"], settings["minus"])
    else:
        main = performance_section(tables, result.outcome)
    return [main, Section("Checks", charts=overlap_charts(tables))]
