"""The sections of bounds, robust fits and scorecards."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxenc.estimation.result import Result
from jaxenc.report.evaluation import outcome_label
from jaxenc.report.explanation import tree_section, who_and_why
from jaxenc.report.robust_cards import card_section
from jaxenc.report.sections import Chart, Section, ShownTable, Tables
from jaxenc.report.style import GREY, INK, colour, label_axes, label_rows, legend, line_style, wrapped
from jaxenc.robust.figures import Range

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMES = {
    "value": "Value",
    "value_change": "Change in value",
    "takeup": "Take-up",
    "encouraged": "Encouraged",
    "takeup_gap": "Largest take-up gap",
}
_PARAMETERS = {"lipschitz": "Lipschitz constant", "gamma": "Γ"}
_ENDS = ["low", "high", "identified_low", "identified_high"]
_BOUNDS_CAPTION = (
    "Value is the mean outcome, net of any costs. The estimated bounds cover only what no amount of such "
    "data could show, and flatter a card that was chosen on these rows. Quote the last column, which also "
    "allows for sampling error."
)


def _span(low: float, high: float, kind: str) -> str:
    """A range as text: a value in the outcome's units, a gap in points, and a share in per cent."""
    if kind.startswith("value"):
        return str(Range(low, high, low, high)).replace("-", "−")
    unit, tail = ("", " points") if kind.endswith("gap") else ("%", "")
    ends = dict.fromkeys(f"{100 * end:z.1f}{unit}".replace("-", "−") for end in (low, high))
    return " to ".join(ends) + tail


def _readable(frame: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The bounds as text, one range to a cell, since each row's figure has units of its own."""
    return pd.DataFrame(
        {key: _NAMES[row[key]] if key == "figure" else row[key] for key in keys}
        | {
            "status_quo": _span(row["status_quo"], row["status_quo"], row["figure"]),
            "estimated_bounds": _span(row["identified_low"], row["identified_high"], row["figure"]),
            "with_sampling_error": _span(row["low"], row["high"], row["figure"]),
        }
        for row in frame.to_dict("records")
    )


def _draw_ranges(frame: pd.DataFrame, x: str, percent: str, axes: Axes) -> None:
    places = np.arange(len(frame))
    low, high, inner_low, inner_high = frame[_ENDS].to_numpy(float).T
    # A range that is withheld has infinite ends, and gets no line.
    low, high = np.where(np.isfinite(high - low), [low, high], np.nan)
    drawn = {
        "Estimated bounds": axes.barh(
            places, inner_high - inner_low, 0.36, inner_low, color=colour(0), edgecolor=colour(0)
        ),
        "With sampling error": axes.hlines(places, low, high, color=colour(0), linewidth=1.5),
        "Status quo": axes.plot(
            frame["status_quo"], places, "D", color=colour(1), markersize=7, markeredgecolor="white"
        )[0],
    }
    label_rows(axes, [wrapped(label, 20) for label in frame["group"]], 0.45, least_height=1.8)
    axes.use_sticky_edges = False
    axes.locator_params(axis="x", nbins=5)
    label_axes(axes, x, "", percent=percent)
    legend(axes, drawn)


def _bounds_section(tables: Tables, outcome: str, group: str | None) -> Section:
    summary = tables["summary"]
    every = summary.assign(group="Everyone")
    if "groups" in tables:
        every = pd.concat([every, tables["groups"].assign(group=f"{group} " + tables["groups"]["group"])])
    caption = "To judge an improvement, read the change in value: it is known more closely than the level."
    value = partial(_draw_ranges, every[every["figure"] == "value"], f"Mean {outcome}, net of costs", "")
    takeup = partial(_draw_ranges, every[every["figure"] == "takeup"], "Take-up", "x")
    charts = [
        Chart("value", "The outcome", caption, value),
        Chart("takeup", "Who takes the treatment", "The share under this policy, and now.", takeup),
    ]
    overall = _readable(summary, ["figure"])
    shown = [ShownTable("Bounds beside the status quo", overall, _BOUNDS_CAPTION, terminal=True)]
    if "groups" in tables:
        gaps = _readable(tables["gaps"].assign(figure="takeup_gap"), ["group", "versus"])
        caption = "The first group's minus the second's."
        shown.append(ShownTable("Gaps in take-up", gaps, caption, folded=len(gaps) > 6))
        shown.append(ShownTable("By group", _readable(tables["groups"], ["group", "figure"]), folded=True))
    if "limits" in tables:
        shares = ["requested", "status_quo", "worst_case", "with_sampling_error"]
        caption = "A limit is vouched for if it also holds with sampling error."
        shown.append(ShownTable("Limits", tables["limits"], caption, percent=shares, terminal=True))
    caption = (
        "What the figures would be if the fitted take-up held where it has no data and nothing confounded "
        "the treatment. They rest on the model's form, and are not bounds."
    )
    shown.append(ShownTable("Extrapolation", tables["extrapolation"], caption, percent=["takeup"]))
    return Section("What it could achieve", charts=charts, tables=shown)


def _draw_breakdown(curve: pd.DataFrame, name: str, assumed: float, axes: Axes) -> None:
    drawn = {
        "With sampling error": axes.plot(curve["at"], curve["improvement"], **line_style(0))[0],
        "Estimated": axes.plot(curve["at"], curve["identified"], **line_style(1))[0],
    }
    axes.axhline(0, color=INK, linewidth=1)
    drawn["Assumed"] = axes.axvline(assumed, color=GREY, linestyle=":")
    label_axes(axes, name, "Worst-case improvement")
    legend(axes, drawn)


def _draw_odds(odds: pd.DataFrame, axes: Axes) -> None:
    places = np.arange(len(odds))
    drawn = {
        "Middle half": axes.barh(places, odds["q75"] - odds["q25"], 0.5, odds["q25"], color=colour(5)),
        "Median": axes.plot(odds["median"], places, "|", color=INK, markersize=9)[0],
        "95th percentile": axes.plot(odds["q95"], places, "o", color=colour(1))[0],
    }
    axes.hlines(places, 1, odds["q95"], color=GREY, linewidth=0.8, zorder=0.9)
    label_rows(axes, [wrapped(name, 28, 2) for name in odds["covariate"]], 0.34)
    axes.set_xlim(left=1)
    label_axes(axes, "Factor by which the odds change", "")
    legend(axes, drawn)


def _sensitivity_section(tables: Tables) -> Section:
    charts, shown = [], []
    if "breakdown" in tables:
        largest = tables["breakdown"]
        for key, curve in tables["sensitivity"].groupby("parameter", sort=False):
            name, assumed = _PARAMETERS[key], largest.loc[largest["parameter"] == key, "assumed"].iloc[0]
            caption = "The policy is held fixed. Above zero, it is better than the status quo."
            draw = partial(_draw_breakdown, curve, name, assumed)
            charts.append(Chart(key, f"Loosening the assumption: {name}", caption, draw))
        readable = largest.assign(
            parameter=largest["parameter"].map(_PARAMETERS),
            basis=largest["basis"].replace("identified", "estimated"),
            largest=largest["largest"].replace(np.inf, np.nan),
        )
        shown.append(ShownTable("Where the improvement is lost", readable))
    if len(odds := tables.get("odds_ratios", ())):
        caption = (
            "How much people's fitted odds of treatment change when one covariate is left out. To allow "
            "for an unrecorded factor as strong as a covariate, set Γ to its 95th percentile."
        )
        charts.append(Chart("odds_ratios", "Choosing Γ", caption, partial(_draw_odds, odds[:12])))
        quantiles = odds.rename(columns={"q25": "25%", "q75": "75%", "q95": "95%"})
        shown.append(ShownTable("Odds ratios", quantiles, folded=True))
    return Section("How much rests on the assumptions", charts=charts, tables=shown)


def robust_sections(result: Result) -> list[Section]:
    """The report of any robust result. A scorecard's begins with its cards."""
    tables = result.tables()
    cards = [card_section(tables["cells"])] if "cells" in tables else []
    bounds = _bounds_section(tables, outcome_label(result), result.settings["study"]["group"])
    return [*cards, bounds, tree_section(tables), who_and_why(result, tables), _sensitivity_section(tables)]
