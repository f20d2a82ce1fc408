"""The sections on arms and money: who gets which arm, the spending curve, and the arms compared."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxenc.report.sections import Chart, Section, ShownTable, Tables, pick
from jaxenc.report.style import GREY, colour, curve, label_axes, label_rows, legend, line_style, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_GROUPS = 6
"""Charts by group show at most so many. The tables hold them all."""
_HATCHES = ("", "//", "..", "xx", "\\\\")
_BASELINES = {"best single arm": "--", "lottery": ":"}


def _fill(place: int) -> dict[str, Any]:
    """How the encouragement in this ``place`` is painted. Hatching takes over when the colours run out."""
    return {"facecolor": colour(place), "hatch": _HATCHES[place // 6 % len(_HATCHES)], "edgecolor": "white"}


def _by_arm(shares: pd.DataFrame, by: str) -> pd.DataFrame:
    """A row for each value of ``by``, and a column for each arm in the study's order."""
    wide = shares.pivot(index=by, columns="arm", values="share")
    return wide.loc[shares[by].unique(), shares["arm"].unique()]


def _draw_shares(wide: pd.DataFrame, y: str, axes: Axes) -> None:
    start, drawn, places = np.zeros(len(wide)), {}, np.arange(len(wide))
    for place, (arm, share) in enumerate(wide.iloc[:, 1:].items()):
        drawn[str(arm)] = axes.barh(places, share, 0.7, start, linewidth=0.5, **_fill(place))
        start = start + share.to_numpy()
    label_rows(axes, [wrapped(label, 20) for label in wide.index], 0.4)
    label_axes(axes, "Share of people", y, percent="x")
    legend(axes, drawn)


def arms_section(tables: Tables) -> Section:
    """Who gets which arm under a policy."""
    if not len(shares := tables.get("arms", ())):
        return Section("Who gets which arm")
    wide = _by_arm(shares, "group")
    caption = f"The rest get no encouragement: the arm {wide.columns[0]}."
    chart = Chart(
        "arms", "The arms in each group", caption, partial(_draw_shares, wide.head(1 + MOST_GROUPS), "")
    )
    shown = wide.add_prefix("arm: ").rename_axis(columns=None).reset_index()
    table = ShownTable("The share who get each arm", shown, percent=shown.columns[1:].tolist(), terminal=True)
    return Section("Who gets which arm", charts=[chart], tables=[table])


def _draw_spending(points: pd.DataFrame, column: str, y: str, percent: str, axes: Axes) -> None:
    drawn = {}
    for place, (name, line) in enumerate(points.groupby("curve", sort=False)):
        if name in _BASELINES:
            style = {"color": GREY, "linestyle": _BASELINES[str(name)]}
            line = line[["spend", column]]
        else:
            style = {"marker": "o", **line_style(place)}
        drawn[str(name).capitalize()] = curve(axes, line, "spend", column, **style)
    axes.set_xlim(left=0)
    axes.axhline(0, color=GREY, linewidth=1)
    label_axes(axes, "Spend for each person", y, percent=percent)
    legend(axes, drawn)


def spending_section(tables: Tables, outcome: str) -> Section:
    """Gain against spend, and how the arms are shared out along the way."""
    title = "What the money buys"
    if not len(points := tables.get("spending", ())):
        return Section(title)
    caption = (
        "Bands are 95% intervals. The lottery hands out the same arms at random, and the best single arm is "
        "given at random too. Neither keeps any limit but the spend."
    )
    draw = partial(_draw_spending, points, "gain", f"Gain in {outcome} per person", "")
    charts = [Chart("spending", "Gain against spend", caption, draw)]
    if points["takeup_gap"].notna().any():
        caption = (
            "The widest gap between groups. A curve starts where there is enough money to keep its limits."
        )
        draw = partial(_draw_spending, points, "takeup_gap", "Gap in take-up", "y")
        charts.append(Chart("spending_gap", "The gap in take-up against spend", caption, draw))
    shares = tables["spending_arms"]
    shares = shares[shares["curve"] == points["curve"].iloc[0]]
    groups = shares["group"].unique()
    for place, group in enumerate(groups[len(groups) > 1 :][:MOST_GROUPS]):
        own = _by_arm(shares[shares["group"] == group], "limit").rename(index="{:.3g}".format)
        caption = f"Along the curve {points['curve'].iloc[0]!r}."
        draw = partial(_draw_shares, own, "Limit on spend")
        charts.append(Chart(f"spending_arms_{place}", f"Who gets which arm: {group}", caption, draw))
    caption = "Gain per unit is what one more unit of money buys there, from the points on either side."
    numbers = points.dropna(axis=1, how="all")
    table = ShownTable("The curve in numbers", numbers, caption, ["encouraged"], ["takeup_gap"], folded=True)
    text = (
        "Each point is a policy learned for that much money, and measured on rows that it did not learn "
        "from. None keeps a margin for chance on the spend or the gaps, so the chosen policy can lie below "
        "the line."
    )
    return Section(title, text, charts, [table])


def _draw_arms(frame: pd.DataFrame, column: str, x: str, percent: str, axes: Axes) -> None:
    """A forest plot with a row for each arm, and in it a mark for each group."""
    arms, groups = frame["arm"].unique().tolist(), frame["group"].unique()
    groups, drawn = groups[len(groups) > 1 :][:MOST_GROUPS], {}
    for place, group in enumerate(groups):
        own = frame[frame["group"] == group]
        y = own["arm"].map(arms.index) + 0.6 * ((place + 0.5) / len(groups) - 0.5)
        axes.hlines(y, own[f"{column}_low"], own[f"{column}_high"], color=colour(place), linewidth=2)
        (drawn[group],) = axes.plot(own[column], y, "osD^vP"[place], color=colour(place))
    axes.axvline(0, color=GREY, linewidth=1)
    if column == "cost_per_enrolment":
        # An arm that barely moves anyone has an interval that would squeeze the others away.
        axes.set_xlim(0, min(axes.get_xlim()[1], 3 * frame[column].max()) or 1)
    label_rows(axes, [wrapped(arm, 20) for arm in arms], 0.25 + 0.12 * len(groups))
    axes.locator_params(axis="x", nbins=4)
    label_axes(axes, x, "", percent=percent)
    legend(axes, drawn)


def arms_compared(tables: Tables, outcome: str) -> Section:
    """The audit's comparison of arms."""
    title = "Which arm moves which group"
    if not len(frame := tables.get("arms", ())):
        return Section(title)
    panels = {
        "responsiveness": ("Who is moved", "Change in take-up", "x", "Against the control."),
        "gain": (
            "Who gains",
            f"Change in {outcome} per person",
            "",
            "Against the control, net of any costs.",
        ),
        "cost_per_enrolment": (
            "What one more enrolment costs",
            "Spend for each further person enrolled",
            "",
            "Left out where the arm does not clearly raise take-up. An interval may run off the chart.",
        ),
    }
    charts = [
        Chart(f"arms_{column}", heading, caption, partial(_draw_arms, frame, column, x, percent))
        for column, (heading, x, percent, caption) in panels.items()
        if column in frame and frame[column].notna().any()
    ]
    caption = "Among those who can get the arm. Spend is for each person offered it."
    shown = pick(frame, "group", "arm", "responsiveness", "gain", "spend", "cost_per_enrolment")
    table = ShownTable(
        "Each arm against the control", shown, caption, points=["responsiveness"], terminal=True
    )
    return Section(title, charts=charts, tables=[table])
