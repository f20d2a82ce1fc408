"""The report of a learned policy."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from jaxenc.estimation.result import Result
from jaxenc.report.arms import arms_section, spending_section
from jaxenc.report.evaluation import (
    group_name,
    named_tables,
    outcome_label,
    overlap_charts,
    performance_section,
)
from jaxenc.report.explanation import tree_section, who_and_why
from jaxenc.report.sections import Chart, Section, ShownTable, Tables, pick
from jaxenc.report.style import GREY, INK, colour, curve, forest, label_axes, legend, line_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _series(frame: pd.DataFrame, prefix: str) -> dict[str, str]:
    """From each label to its column ``prefix: label``, leaving out the ends of intervals."""
    names = [name for name in frame if name.startswith(f"{prefix}: ")]
    ends = {name + end for name in names for end in ("_low", "_high")}
    return {name.removeprefix(f"{prefix}: "): name for name in names if name not in ends}


def _comparisons(tables: Tables, outcome: str) -> Section:
    frame = tables["comparisons"]
    caption = "Against encouraging nobody. The policies may encourage different numbers of people."
    draw = partial(forest, frame, "policy", "gain", f"Gain in {outcome} per person")
    charts = [Chart("comparisons", "Gain under each policy", caption, draw)]
    if len(others := frame[frame["difference_low"] < frame["difference_high"]]):
        caption = "Compared on the same people. Where a bar crosses zero, the data cannot tell the two apart."
        draw = partial(forest, others, "policy", "difference", f"Difference in {outcome} per person")
        charts.append(Chart("differences", "The learned policy minus each of the others", caption, draw))
    shown = pick(frame, "policy", "encouraged", "takeup", "takeup_gap", "gain", "difference")
    table = ShownTable(
        "Against other policies",
        shown.dropna(axis=1, how="all").rename(
            columns=lambda name: name.replace("difference", "learned_minus_this")
        ),
        percent=["encouraged", "takeup"],
        points=["takeup_gap"],
        terminal=True,
        terminal_omits=["takeup"],
    )
    return Section("How it compares", charts=charts, tables=[table])


def _limits(tables: Tables) -> Section:
    frame = tables.get("limits", pd.DataFrame())
    caption = (
        "Effective is the limit after any margin for noise. Training is the figure on the rows that the "
        "policy learned from, and held-out is the figure on rows that it did not see. The shadow price is "
        "the gain from loosening the limit, per unit: loosening by 0.01 gains about a hundredth of it. "
        "Vouched says whether the data support the claim that the limit holds on new people."
    )
    table = ShownTable("The limits", frame, caption, terminal=True)
    return Section("Does it keep to the limits?", tables=[table] if len(frame) else [])


def _draw_frontier(frontier: pd.DataFrame, lines: dict[str, str], y: str, percent: str, axes: Axes) -> None:
    """Each column in ``lines``, under its label, against the take-up gap. A star marks the chosen policy."""
    others, chosen = frontier[~frontier["chosen"]].sort_values("takeup_gap"), frontier[frontier["chosen"]]
    gap, drawn, star = chosen["takeup_gap"], {}, {}
    for index, (column, label) in enumerate(lines.items()):
        drawn[label] = curve(axes, others, "takeup_gap", column, marker="o", **line_style(index))
        if len(chosen):
            axes.vlines(gap, chosen[f"{column}_low"], chosen[f"{column}_high"], color=INK, linewidth=1)
            (star["Chosen policy"],) = axes.plot(
                gap, chosen[column], "*", color=INK, markersize=14, markeredgecolor="white", zorder=5
            )
    label_axes(axes, "Gap in take-up between groups", y, percent=percent)
    axes.locator_params(axis="x", nbins=5)
    legend(axes, drawn | star)


def _frontier(result: Result, tables: Tables) -> Section:
    title = "The price of fairness"
    frontier = tables.get("frontier", pd.DataFrame())
    if frontier.empty:
        return Section(title)
    groups = {column: group_name(result, label) for label, column in _series(frontier, "takeup").items()}
    caption = "A flat line means that a smaller gap costs little. The band is the uncertainty in each gain."
    gain = f"Gain in {outcome_label(result)} per person"
    draw = partial(_draw_frontier, frontier, {"gain": "Other limits"}, gain, "x")
    charts = [Chart("frontier", "Gain against the gap in take-up", caption, draw)]
    caption = "A gap can close because one group rises or because another falls."
    draw = partial(_draw_frontier, frontier, groups, "Take-up", "xy")
    charts.append(Chart("frontier_takeup", "Each group's take-up along the way", caption, draw))
    shares, gaps = ["limit", "encouraged", *groups], ["takeup_gap"]
    table = ShownTable("The frontier in numbers", frontier, percent=shares, points=gaps, folded=True)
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


def _convergence(tables: Tables) -> Iterator[Chart]:
    trace = tables.get("convergence", pd.DataFrame())
    if len(trace) < 2:
        return
    caption = "On the training rows, so it flatters the policy. It should level off, or swing about a level."
    draw = partial(_draw_trace, trace, "value", "Training value")
    yield Chart("convergence", "Value during training", caption, draw)
    if _series(trace, "multiplier"):
        caption = (
            "Single rounds may break a limit. The final policy mixes rounds so as to keep to all of them."
        )
        draw = partial(_draw_trace, trace, "violation", "Largest excess over a limit")
        yield Chart("violation", "Limits during training", caption, draw)
        caption = "A multiplier that settles above zero marks a limit that holds the policy back."
        yield Chart("multipliers", "Pressure from each limit", caption, partial(_draw_multipliers, trace))


def fit_sections(result: Result) -> list[Section]:
    """The report of a fit."""
    tables, outcome = named_tables(result), outcome_label(result)
    return [
        performance_section(tables, outcome),
        tree_section(tables),
        who_and_why(result, tables),
        arms_section(tables),
        _comparisons(tables, outcome),
        _limits(tables),
        spending_section(tables, outcome),
        _frontier(result, tables),
        Section("Checks for the analyst", charts=[*overlap_charts(tables), *_convergence(tables)]),
    ]
