"""The report of an audit."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxenc.report.evaluation import Tables, forest, named_tables, overlap_charts, pick
from jaxenc.report.sections import Chart, Section, Table
from jaxenc.report.style import GREY, INK, curve, label_axes, legend, line_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxenc.auditing.result import Audit

PARTS = {"total": "Whole gap", "takeup": "Take-up", "efficacy": "Efficacy", "alignment": "Alignment"}
EFFECTS = {"responsiveness": "Responsiveness", "efficacy": "Efficacy", "score": "Encouragement score"}
WORDS = {"takeup": "take-up", "outcome": "outcome", **{name: name for name in EFFECTS}}
BASELINES = {"nobody": "X", "observed": "D", "everyone": "s"}
BUDGET = "Budget, as a share of all people"
NOISE = " The held-out test did not confirm these differences between people: they may be noise."
# More lines than this cannot be told apart. The tables hold every group.
MOST_LINES = 6
# Means over fewer people swing so widely that they would hide the rest of a chart.
FEWEST_SELECTED = 100


def _unit(effect: str, outcome: str) -> str:
    return "Change in take-up" if effect == "responsiveness" else f"Change in {outcome}"


def _styled(frame: pd.DataFrame, styles: Mapping[str, Any]) -> list[tuple[str, pd.DataFrame, Any]]:
    """Each drawn group's rows, with the style that the group has in every chart."""
    return [
        (label, rows, style) for label, style in styles.items() if len(rows := frame[frame["group"] == label])
    ]


def _gap(tables: Tables, outcome: str) -> Section:
    groups, effects = tables["groups"], ("responsiveness", "efficacy", "score")
    charts = [
        Chart(
            f"mean_{effect}",
            title,
            caption,
            partial(
                forest,
                frame=groups,
                by="group",
                column=effect,
                x=_unit(effect, outcome),
                percent=effect == effects[0],
            ),
        )
        for effect, title, caption in [
            (
                "score",
                "Encouragement score: what encouraging does",
                "The effect of encouraging one more person.",
            ),
            (
                "responsiveness",
                "Responsiveness: who is moved",
                "The rise in take-up when people are encouraged.",
            ),
            ("efficacy", "Efficacy: what the treatment does", "The effect of taking the treatment."),
        ]
        if groups[effect].notna().any()
    ]
    shown = [Table("Mean effects", pick(groups, "group", *effects), points=["responsiveness"], terminal=True)]
    if len(tables["gaps"]):
        gap, gaps = (tables[name].replace({"part": PARTS}).drop(columns="se") for name in ("summary", "gaps"))
        pair = f"{gap['group'].iloc[0]} minus {gap['versus'].iloc[0]}"
        caption = f"{pair}. The three parts add up to the whole gap. A bar that crosses zero could be chance."
        draw = partial(
            forest, frame=gap.rename(columns={"low": "estimate_low", "high": "estimate_high"}), by="part"
        )
        charts.insert(
            0,
            Chart(
                "gap",
                "Where the gap comes from",
                caption,
                partial(draw, column="estimate", x=f"Gap in effect on {outcome}"),
            ),
        )
        shown.append(Table(f"The gap: {pair}", gap.drop(columns=["group", "versus"]), terminal=True))
        if len(gaps) > len(gap):
            shown.append(Table("The gap to every other group", gaps, folded=True))
    text = (
        "What encouragement does for a person, their encouragement score, is how far it raises their "
        "chance of taking the treatment (responsiveness) times what the treatment then does (efficacy). "
        "Groups can differ in take-up, in efficacy, or in alignment: whether the people who respond are "
        "those whom it helps."
    )
    if len(groups) > MOST_LINES:
        text += f" Later charts draw {MOST_LINES} of the {len(groups)} groups. The tables hold them all."
    return Section("Take-up or efficacy?", text, charts, shown)


def _draw_qini(qini: pd.DataFrame, outcome: str, axes: Axes) -> None:
    drawn = {
        "Targeted": curve(axes, qini, "budget", "targeted", **line_style(0)),
        "At random": curve(axes, qini, "budget", "random", color=GREY, linestyle="--"),
    }
    label_axes(axes, "Share encouraged", f"Gain in {outcome} per person", percent="x")
    legend(axes, drawn)


def _draw_distribution(
    bins: pd.DataFrame, styles: Mapping[str, Any], effect: str, outcome: str, axes: Axes
) -> None:
    drawn = {}
    for label, rows, style in _styled(bins[bins["effect"] == effect], styles):
        edges = [*rows["low"], rows["high"].iloc[-1]]
        axes.stairs(rows["share"], edges, fill=True, alpha=0.12, color=style["color"])
        drawn[label] = axes.stairs(rows["share"], edges, linewidth=1.6, **style)
    x = f"Predicted {_unit(effect, outcome).replace('Change', 'change', 1)}"
    label_axes(axes, x, "Share of the group", percent="xy" if effect == "responsiveness" else "y")
    axes.locator_params(axis="x", nbins=5)
    legend(axes, drawn)


def _people(tables: Tables, outcome: str, styles: Mapping[str, Any]) -> Section:
    real, bins = tables["calibration"].set_index("effect")["real"], tables["distributions"]
    caption = "The further the curve leaves the straight line, the more it pays to choose whom to encourage."
    charts = [
        Chart(
            "qini",
            "Targeting against chance (Qini curve)",
            caption,
            partial(_draw_qini, tables["qini"], outcome),
        )
    ]
    charts += [
        Chart(
            f"distribution_{effect}",
            f"{title}, person by person" + ("" if real[effect] else " (may be noise)"),
            "Predicted for each person from other people's rows. The end bars include the outliers."
            + ("" if real[effect] else NOISE),
            partial(_draw_distribution, bins, styles, effect, outcome),
        )
        for effect, title in EFFECTS.items()
        if bins["group"][bins["effect"] == effect].isin(styles).any()
    ]
    shown = [
        Table(
            "Are the differences between people real?",
            tables["calibration"].replace({"effect": EFFECTS}).rename(columns={"real": "confirmed"}),
            "Actual against predicted effects within groups, on held-out rows. A slope of 1 means that the "
            "predictions are borne out, and 0 that they are noise.",
        ),
        Table(
            "Do those who respond also benefit?",
            tables["alignment"],
            "The rank correlation of predicted efficacy with predicted responsiveness, from −1 to 1. It "
            "describes the predictions, so it is reliable only where both passed the test above.",
        ),
    ]
    return Section("Do people differ enough to target?", charts=charts, tables=shown)


def _mark_budget(axes: Axes, budget: float) -> dict[str, Any]:
    return {f"Budget of {100 * budget:g}%": axes.axvline(budget, color=INK, linewidth=0.8, linestyle=":")}


def _draw_by_budget(
    frame: pd.DataFrame, styles: Mapping[str, Any], budget: float, column: str, y: str, axes: Axes
) -> None:
    drawn = {
        label: curve(axes, rows, "budget", column, **style) for label, rows, style in _styled(frame, styles)
    }
    label_axes(axes, BUDGET, y, percent="xy" if column in ("responsiveness", "share") else "x")
    legend(axes, drawn | _mark_budget(axes, budget))


def _draw_outcomes(tables: Tables, styles: Mapping[str, Any], outcome: str, axes: Axes) -> None:
    everyone = tables["budgets"]["group"].iloc[0]
    styles = {everyone: {"color": INK, "linewidth": 1.0}, **styles}
    drawn = {}
    for label, rows, style in _styled(tables["budgets"], styles):
        drawn[label] = curve(
            axes, rows[["budget", "value"]] if label == everyone else rows, "budget", "value", **style
        )
    for policy, marker in BASELINES.items():
        points = tables["baselines"][tables["baselines"]["policy"] == policy]
        for _, rows, style in _styled(points, styles):
            axes.plot(points["encouraged"].iloc[0], rows["value"], marker, color=style["color"], markersize=7)
        (drawn["As in the study" if policy == "observed" else policy.capitalize()],) = axes.plot(
            [], marker, color=GREY
        )
    label_axes(axes, BUDGET, f"Mean {outcome}", percent="x")
    legend(axes, drawn)


def _budgets(result: Audit, tables: Tables, styles: Mapping[str, Any]) -> Section:
    selected, outcome, budget = tables["selected"], result.outcome, result.budget
    enough = selected[selected["rows"] >= FEWEST_SELECTED]
    by_budget = partial(_draw_by_budget, selected, styles, budget)
    charts = [
        Chart(
            "outcomes_by_budget",
            "Outcomes at each budget",
            "Lines are targeting. Marks are encouraging nobody, everyone, and the people who were "
            "encouraged in the study, which is self-selection where people opt in.",
            partial(_draw_outcomes, tables, styles, outcome),
        ),
        Chart(
            "gain_by_budget",
            "Each group's gain at each budget",
            "Against encouraging nobody, averaged over the whole group.",
            partial(by_budget, "gain", f"Gain in {outcome} per member"),
        ),
        Chart(
            "share_by_budget",
            "Who would be encouraged",
            "A line stays short of 100% where some people are predicted not to gain.",
            partial(by_budget, "share", "Share of the group encouraged"),
        ),
    ]
    charts += [
        Chart(
            f"selected_{effect}",
            f"{title} of those selected",
            "Measured on the selected people's own outcomes, not taken from the predictions that selected "
            "them.",
            partial(_draw_by_budget, enough, styles, budget, effect, _unit(effect, outcome)),
        )
        for effect, title in EFFECTS.items()
        if enough[effect].notna().any()
    ]
    split = selected[selected["budget"] == budget]
    cost = ["cost"] if split["cost"].any() else []
    shown = [
        Table(
            f"Each group's gain from a budget of {100 * budget:g}%",
            pick(split, "group", "share", "responsiveness", "efficacy", "covariance", *cost, "gain"),
            f"Gain = share selected × (responsiveness × efficacy + covariance{' − cost' * len(cost)}), each "
            "among those selected. A dash marks a figure that too few responsive people support.",
            percent=["share"],
            points=["responsiveness"],
        )
    ]
    if len(matching := tables["matching"]) and matching["needed"].notna().any():
        shown.append(
            Table(
                f"The budget needed to match {matching['reference'].iloc[0]}",
                pick(matching, "budget", "gain", "group", "needed"),
                "When that group has a budget of its own, it gains so much per member. Needed is the share "
                "of the other group that must be encouraged for the same gain. ∞ means that no share is "
                "enough.",
                percent=["budget", "needed"],
                folded=len(matching) > 12,
            )
        )
    if len(tables["self_selection"]):
        shown.append(
            Table(
                "Did the study's own assignment target well?",
                tables["self_selection"].rename(
                    columns=lambda name: f"correlation: {WORDS[name]}" if name in WORDS else name
                ),
                f"Advantage is the mean {outcome} as observed, less that from a lottery of the same size. "
                "The other columns are rank correlations of the chance of being encouraged with each "
                "prediction.",
            )
        )
    text = (
        "Here the budget goes to the people predicted to gain the most, with no limit on gaps between groups."
    )
    if not result.targeting_helps:
        text += " The predictions did not clearly beat chance, so do not rely on whom they select."
    return Section("What a budget would do", text, charts, shown)


def _proxies(tables: Tables) -> Section:
    covariates, shown = tables["covariates"], []
    if len(tables["blind"]):
        caption = (
            "Both rules have the same budget, and neither sees the group. Gaps are "
            f"{tables['summary']['group'].iloc[0]} minus {tables['summary']['versus'].iloc[0]}."
        )
        gaps = ["encouragement_gap", "takeup_gap"]
        shown.append(Table("A policy blind to the proxies", tables["blind"], caption, points=gaps))
    if len(covariates):
        caption = (
            "A small p-value is evidence that the covariate predicts it. No evidence is not proof of no "
            "effect."
        )
        ordered = covariates.sort_values(["proxy", "takeup_p"], ascending=[False, True])
        shown.append(Table("What each covariate predicts", ordered, caption, folded=True))
    names = covariates["covariate"][covariates["proxy"]]
    text = (
        "A proxy predicts who responds and which group they are in, but not whom the treatment helps. A "
        "policy that uses one favours people for being easy to reach. "
    ) + (f"Found: {', '.join(names)}." if len(names) else "None was found.")
    return Section("Proxies for ease of reach", text, tables=shown)


def _checks(tables: Tables) -> Section:
    strength = Table(
        "Strength of the encouragement",
        pick(tables["groups"], "group", "rows", "first_stage_f", "extrapolated"),
        "An F below 10 is a weak first stage. Extrapolated is the share whose efficacy comes from the "
        "model alone.",
        percent=["extrapolated"],
    )
    readings = Table(
        "Efficacy under both readings",
        tables["readings"],
        "The unconfounded reading compares treated with untreated people. A small p-value is evidence that "
        "they differ in ways that the covariates miss, and then only the instrument can be trusted.",
    )
    return Section("Checks for the analyst", charts=overlap_charts(tables), tables=[strength, readings])


def audit_sections(result: Audit) -> list[Section]:
    """The report of an audit."""
    tables, outcome = named_tables(result), result.outcome
    groups = tables["groups"]
    compared = tables["summary"].filter(["group", "versus"]).iloc[0].tolist()
    wanted = list(dict.fromkeys([*compared, *groups.sort_values("rows", ascending=False)["group"]]))[
        :MOST_LINES
    ]
    styles = {
        label: line_style(index) for index, label in enumerate(groups["group"][groups["group"].isin(wanted)])
    }
    return [
        _gap(tables, outcome),
        _people(tables, outcome, styles),
        _budgets(result, tables, styles),
        _proxies(tables),
        _checks(tables),
    ]
