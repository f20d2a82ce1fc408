"""The report of a learned policy."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxenc.estimation.result import Result
from jaxenc.report.evaluation import (
    Tables,
    forest,
    group_name,
    named_tables,
    overlap_charts,
    performance_section,
    pick,
)
from jaxenc.report.sections import Chart, Section, Table
from jaxenc.report.style import GREY, INK, colour, curve, label_axes, legend, line_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _series(frame: pd.DataFrame, prefix: str) -> dict[str, str]:
    """The columns ``prefix: label`` by label, without the ends of their intervals."""
    names = [name for name in frame if name.startswith(f"{prefix}: ")]
    ends = {name + end for name in names for end in ("_low", "_high")}
    return {name.removeprefix(f"{prefix}: "): name for name in names if name not in ends}


def _comparisons(tables: Tables, outcome: str) -> Section:
    frame = tables["comparisons"]
    others = frame[frame["difference_low"] < frame["difference_high"]]
    charts = [
        Chart(
            "comparisons",
            "Gain under each policy",
            "Against encouraging nobody. The policies may encourage different numbers of people.",
            lambda axes: forest(axes, frame, "policy", "gain", f"Gain in {outcome} per person"),
        ),
        Chart(
            "differences",
            "The learned policy minus each of the others",
            "Compared on the same people. Where a bar crosses zero, the data cannot tell the two apart.",
            lambda axes: forest(axes, others, "policy", "difference", f"Difference in {outcome} per person"),
        ),
    ]
    shown = pick(frame, "policy", "encouraged", "takeup", "takeup_gap", "gain", "difference")
    table = Table(
        "Against other policies",
        shown.dropna(axis=1, how="all").rename(
            columns=lambda name: name.replace("difference", "learned_minus_this")
        ),
        percent=["encouraged", "takeup"],
        points=["takeup_gap"],
        terminal=True,
        terminal_omits=["takeup"],
    )
    return Section("How it compares", charts=charts if len(others) else charts[:1], tables=[table])


def _limits(tables: Tables) -> Section:
    frame = tables.get("limits", pd.DataFrame())
    caption = (
        "Effective is the limit after any margin for noise. Training is the figure on the rows that the "
        "policy learned from, and held-out is the figure on rows that it did not see. The shadow price is "
        "the gain from loosening the limit, per unit: loosening by 0.01 gains about a hundredth of it. "
        "Vouched says whether the data support the claim that the limit holds on new people."
    )
    table = Table("The limits", frame, caption, terminal=True)
    return Section("Does it keep to the limits?", tables=[table] if len(frame) else [])


def _mark_chosen(axes: Axes, frontier: pd.DataFrame, x: str, y: str) -> dict[str, Any]:
    chosen = frontier[frontier["chosen"]]
    if chosen.empty:
        return {}
    axes.vlines(chosen[x], chosen[f"{y}_low"], chosen[f"{y}_high"], color=INK, linewidth=1)
    (star,) = axes.plot(
        chosen[x], chosen[y], "*", color=INK, markersize=14, markeredgecolor="white", zorder=5
    )
    return {"Chosen policy": star}


def _draw_frontier(frontier: pd.DataFrame, outcome: str, axes: Axes) -> None:
    ordered = frontier[~frontier["chosen"]].sort_values("takeup_gap")
    drawn = {"Other limits": curve(axes, ordered, "takeup_gap", "gain", marker="o", **line_style(0))}
    drawn |= _mark_chosen(axes, frontier, "takeup_gap", "gain")
    label_axes(axes, "Gap in take-up between groups", f"Gain in {outcome} per person", percent="x")
    axes.locator_params(axis="x", nbins=5)
    legend(axes, drawn)


def _draw_frontier_takeup(frontier: pd.DataFrame, groups: dict[str, str], axes: Axes) -> None:
    ordered, drawn, star = frontier[~frontier["chosen"]].sort_values("takeup_gap"), {}, {}
    for index, (column, name) in enumerate(groups.items()):
        drawn[name] = curve(axes, ordered, "takeup_gap", column, marker="o", **line_style(index))
        star = _mark_chosen(axes, frontier, "takeup_gap", column)
    label_axes(axes, "Gap in take-up between groups", "Take-up", percent="xy")
    axes.locator_params(axis="x", nbins=5)
    legend(axes, drawn | star)


def _frontier(result: Result, tables: Tables) -> Section:
    title = "The price of fairness"
    frontier = tables.get("frontier", pd.DataFrame())
    if frontier.empty:
        return Section(title)
    groups = {column: group_name(result, label) for label, column in _series(frontier, "takeup").items()}
    charts = [
        Chart(
            "frontier",
            "Gain against the gap in take-up",
            "A flat line means that a smaller gap costs little. The band is the uncertainty in each gain.",
            partial(_draw_frontier, frontier, result.outcome),
        ),
        Chart(
            "frontier_takeup",
            "Each group's take-up along the way",
            "A gap can close because one group rises or because another falls.",
            partial(_draw_frontier_takeup, frontier, groups),
        ),
    ]
    shares = ["limit", "encouraged", *groups]
    table = Table("The frontier in numbers", frontier, percent=shares, points=["takeup_gap"], folded=True)
    text = (
        "Each point is a policy learned under a tighter or looser demand for equal take-up, and measured on "
        "rows that it did not learn from. Only the chosen policy keeps a margin for chance, so it can lie "
        "off the line."
    )
    return Section(title, text, charts, [table])


def _draw_trace(trace: pd.DataFrame, column: str, label: str, axes: Axes) -> None:
    curve(axes, trace, "round", column, color=colour(0))
    if column == "violation":
        axes.axhline(0, color=GREY, linewidth=1)
    label_axes(axes, "Round of training", label)


def _draw_multipliers(trace: pd.DataFrame, axes: Axes) -> None:
    series = _series(trace, "multiplier").items()
    drawn = {name: curve(axes, trace, "round", y, **line_style(i)) for i, (name, y) in enumerate(series)}
    label_axes(axes, "Round of training", "Multiplier")
    legend(axes, drawn)


def _convergence(tables: Tables) -> list[Chart]:
    trace = tables.get("convergence", pd.DataFrame())
    if len(trace) < 2:
        return []
    value = Chart(
        "convergence",
        "Value during training",
        "On the training rows, so it flatters the policy. It should level off, or swing about a level.",
        partial(_draw_trace, trace, "value", "Training value"),
    )
    violation = Chart(
        "violation",
        "Limits during training",
        "Single rounds may break a limit. The final policy mixes rounds so as to keep to all of them.",
        partial(_draw_trace, trace, "violation", "Largest excess over a limit"),
    )
    multipliers = Chart(
        "multipliers",
        "Pressure from each limit",
        "A multiplier that settles above zero marks a limit that holds the policy back.",
        partial(_draw_multipliers, trace),
    )
    return [value, violation, multipliers] if _series(trace, "multiplier") else [value]


def fit_sections(result: Result) -> list[Section]:
    """The report of a fit."""
    tables, outcome = named_tables(result), result.outcome
    return [
        performance_section(tables, outcome),
        _comparisons(tables, outcome),
        _limits(tables),
        _frontier(result, tables),
        Section("Checks for the analyst", charts=[*overlap_charts(tables), *_convergence(tables)]),
    ]
