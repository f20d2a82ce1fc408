"""The report of an audit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxenc.report.arms import arms_compared
from jaxenc.report.evaluation import named_tables, outcome_label, overlap_charts
from jaxenc.report.sections import Chart, Section, ShownTable, Tables, pick
from jaxenc.report.style import GREY, INK, curve, forest, histogram, label_axes, legend, line_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxenc.auditing.result import Audit

PARTS = {"total": "Whole gap", "takeup": "Take-up", "efficacy": "Efficacy", "alignment": "Alignment"}
EFFECTS = {"responsiveness": "Responsiveness", "efficacy": "Efficacy", "score": "Encouragement score"}
MEAN_CHARTS = {
    "score": ("Encouragement score: what encouraging does", "The effect of encouraging one more person."),
    "responsiveness": ("Responsiveness: who is moved", "The change in take-up when people are encouraged."),
    "efficacy": ("Efficacy: what the treatment does", "The effect of taking the treatment."),
}
WORDS = {"takeup": "take-up", "outcome": "outcome", **{name: name for name in EFFECTS}}
BASELINES = {"nobody": "X", "observed": "D", "everyone": "s"}
BUDGET = "Budget, as a share of all people"
NOISE = " The held-out test did not confirm these differences between people: they may be noise."
# More lines than this cannot be told apart. The tables hold every group.
MOST_LINES = 6
# Means over fewer people swing so widely that they would hide the rest of a chart.
FEWEST_SELECTED = 100
NOTABLE_SHARE = 0.02
Styles = Mapping[str, Any]  # each drawn group's line style, which is the same in every chart


def _effect_label(effect: str, outcome: str) -> str:
    return "Change in take-up" if effect == "responsiveness" else f"Change in {outcome}"


def _by_group(frame: pd.DataFrame, styles: Styles) -> list[tuple[str, pd.DataFrame, Any]]:
    """The label, rows and line style of each drawn group that has rows in ``frame``."""
    return [(name, rows, styles[name]) for name in styles if len(rows := frame[frame["group"] == name])]


def _gap(tables: Tables, outcome: str) -> Section:
    groups, charts = tables["groups"], []
    means = pick(groups, "group", *EFFECTS)
    shown = [ShownTable("Mean effects", means, points=["responsiveness"], terminal=True)]
    if len(tables["gaps"]):
        gap, gaps = (
            tables[name].replace({"part": PARTS}).drop(columns=["se", "clear"])
            for name in ("summary", "gaps")
        )
        pair = f"{gap['group'].iloc[0]} minus {gap['versus'].iloc[0]}"
        caption = f"{pair}. The three parts add up to the whole gap. A bar that crosses zero could be chance."
        parts = gap.rename(columns={"low": "estimate_low", "high": "estimate_high"})
        draw = partial(forest, parts, "part", "estimate", f"Gap in effect on {outcome}")
        charts.append(Chart("gap", "Where the gap comes from", caption, draw))
        shown.append(ShownTable(f"The gap: {pair}", gap.drop(columns=["group", "versus"]), terminal=True))
        if len(gaps) > len(gap):
            shown.append(ShownTable("The gap to every other group", gaps, folded=True))
    for effect, (title, caption) in MEAN_CHARTS.items():
        if groups[effect].notna().any():
            x = _effect_label(effect, outcome)
            draw = partial(forest, groups, "group", effect, x, percent=effect == "responsiveness")
            charts.append(Chart(f"mean_{effect}", title, caption, draw))
    caption = (
        f"Gain is the change in mean {outcome} from encouraging the whole group, net of any costs. A verdict "
        "allows for the audit's many comparisons, so it can be unclear where the interval just leaves out "
        "zero."
    )
    verdicts = pick(groups, "group", "gain", "encouraging", "treatment")
    shown.append(ShownTable("Does it help or harm?", verdicts, caption))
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


def _draw_distribution(bins: pd.DataFrame, styles: Styles, effect: str, outcome: str, axes: Axes) -> None:
    groups = _by_group(bins[bins["effect"] == effect], styles)
    drawn = {label: histogram(axes, rows, "share", 0.12, style) for label, rows, style in groups}
    x = f"Predicted {_effect_label(effect, outcome).replace('Change', 'change', 1)}"
    label_axes(axes, x, "Share of the group", percent="xy" if effect == "responsiveness" else "y")
    axes.locator_params(axis="x", nbins=5)
    legend(axes, drawn)


def _people(tables: Tables, outcome: str, styles: Styles) -> Section:
    real, bins = tables["calibration"].set_index("effect")["real"], tables["distributions"]
    caption = "The further the curve leaves the straight line, the more it pays to choose whom to encourage."
    draw = partial(_draw_qini, tables["qini"], outcome)
    charts = [Chart("qini", "Targeting against chance (Qini curve)", caption, draw)]
    for effect, name in EFFECTS.items():
        if bins["group"][bins["effect"] == effect].isin(styles).any():
            title = f"{name}, person by person"
            caption = "Predicted for each person from other people's rows. The end bars include the outliers."
            if not real[effect]:
                title, caption = f"{title} (may be noise)", caption + NOISE
            draw = partial(_draw_distribution, bins, styles, effect, outcome)
            charts.append(Chart(f"distribution_{effect}", title, caption, draw))
    shown = [
        ShownTable(
            "Are the differences between people real?",
            tables["calibration"].replace({"effect": EFFECTS}).rename(columns={"real": "confirmed"}),
            "Actual against predicted effects within groups, on held-out rows. A slope of 1 means that the "
            "predictions are borne out, and 0 that they are noise.",
        ),
        ShownTable(
            "Do those who respond also benefit?",
            tables["alignment"],
            "The rank correlation of predicted efficacy with predicted responsiveness, from −1 to 1. It "
            "describes the predictions, so it is reliable only where both passed the test above.",
        ),
    ]
    return Section("Do people differ enough to target?", charts=charts, tables=shown)


def _draw_by_budget(rows: pd.DataFrame, styles: Styles, budget: float, y: str, name: str, axes: Axes) -> None:
    drawn = {label: curve(axes, own, "budget", y, **style) for label, own, style in _by_group(rows, styles)}
    label_axes(axes, BUDGET, name, percent="xy" if y in ("responsiveness", "share") else "x")
    drawn[f"Budget of {100 * budget:g}%"] = axes.axvline(budget, color=INK, linewidth=0.8, linestyle=":")
    legend(axes, drawn)


def _stops_short(tables: Tables) -> bool:
    """Whether a notable share of people is predicted to lose from being encouraged."""
    return bool((tables["budgets"]["encouraged"] - tables["worthwhile"]["encouraged"]).max() > NOTABLE_SHARE)


def _draw_outcomes(tables: Tables, styles: Styles, outcome: str, axes: Axes) -> None:
    everyone = tables["budgets"]["group"].iloc[0]
    styles = {everyone: {"color": INK, "linewidth": 1.0}, **styles}
    drawn = {}
    for label, rows, style in _by_group(tables["budgets"], styles):
        line = rows[["budget", "value"]] if label == everyone else rows  # only the groups get a band
        drawn[label] = curve(axes, line, "budget", "value", **style)
    if _stops_short(tables):
        rows = tables["worthwhile"].query("group == @everyone")[["budget", "value"]]
        label = f"{everyone}, skipping predicted losses"
        drawn[label] = curve(axes, rows, "budget", "value", color=INK, linewidth=1.0, linestyle=":")
    for policy, marker in BASELINES.items():
        points = tables["baselines"][tables["baselines"]["policy"] == policy]
        for _, rows, style in _by_group(points, styles):
            axes.plot(points["encouraged"].iloc[0], rows["value"], marker, color=style["color"], markersize=7)
        label = "As in the study" if policy == "observed" else policy.capitalize()
        (drawn[label],) = axes.plot([], marker, color=GREY)
    label_axes(axes, BUDGET, f"Mean {outcome}", percent="x")
    legend(axes, drawn)


def _budget_charts(tables: Tables, styles: Styles, outcome: str, budget: float) -> Iterator[Chart]:
    caption = (
        "Lines spend the whole budget on those predicted to fare best. Marks are encouraging nobody, "
        "everyone, and the people who were encouraged in the study, which is self-selection where people "
        "opt in."
    )
    if _stops_short(tables):
        caption += " The dotted line leaves the budget unspent where a loss is predicted."
    draw = partial(_draw_outcomes, tables, styles, outcome)
    yield Chart("outcomes_by_budget", "Outcomes at each budget", caption, draw)

    selected = tables["selected"]
    caption = "Against encouraging nobody, averaged over the whole group."
    draw = partial(_draw_by_budget, selected, styles, budget, "gain", f"Gain in {outcome} per member")
    yield Chart("gain_by_budget", "Each group's gain at each budget", caption, draw)

    caption = "The budget is spent in full, even on people who are predicted not to gain."
    draw = partial(_draw_by_budget, selected, styles, budget, "share", "Share of the group encouraged")
    yield Chart("share_by_budget", "Who would be encouraged", caption, draw)

    enough = selected[selected["rows"] >= FEWEST_SELECTED]
    caption = (
        "Measured on the selected people's own outcomes, not taken from the predictions that selected them."
    )
    for effect, title in EFFECTS.items():
        if enough[effect].notna().any():
            draw = partial(_draw_by_budget, enough, styles, budget, effect, _effect_label(effect, outcome))
            yield Chart(f"selected_{effect}", f"{title} of those selected", caption, draw)


def _budget_tables(tables: Tables, outcome: str, budget: float) -> Iterator[ShownTable]:
    split = tables["selected"][tables["selected"]["budget"] == budget]
    cost = ["cost"] if split["cost"].any() else []
    yield ShownTable(
        f"Each group's gain from a budget of {100 * budget:g}%",
        pick(split, "group", "share", "responsiveness", "efficacy", "covariance", *cost, "gain"),
        f"Gain = share selected × (responsiveness × efficacy + covariance{' − cost' * len(cost)}), each "
        "among those selected. A dash marks a figure that too few responsive people support.",
        percent=["share"],
        points=["responsiveness"],
    )
    if len(matching := tables["matching"]) and matching["needed"].notna().any():
        yield ShownTable(
            f"The budget needed to match {matching['reference'].iloc[0]}",
            pick(matching, "budget", "gain", "group", "needed"),
            "When that group has a budget of its own, it gains so much per member. Needed is the share of "
            "the other group that must be encouraged for the same gain. ∞ means that no share is enough.",
            percent=["budget", "needed"],
            folded=len(matching) > 12,
        )
    if len(observed := tables["self_selection"]):
        headings = {name: f"correlation: {word}" for name, word in WORDS.items()}
        yield ShownTable(
            "Did the study's own assignment target well?",
            observed.drop(columns="clear").rename(columns=headings),
            f"Advantage is the mean {outcome} as observed, less that from a lottery of the same size. The "
            "other columns are rank correlations of the chance of being encouraged with each prediction.",
        )


def _budgets(result: Audit, tables: Tables, styles: Styles) -> Section:
    charts = list(_budget_charts(tables, styles, outcome_label(result), result.budget))
    shown = list(_budget_tables(tables, outcome_label(result), result.budget))
    text = (
        "Here the budget goes to the people predicted to gain the most, with no limit on gaps between groups."
    )
    if result.advice in ("stop", "restrict"):
        who = "on the whole" if result.encouraging == "harms" else "in some groups"
        text += f" Encouraging does harm {who}, so a larger budget can do worse."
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
        shown.append(ShownTable("A policy blind to the proxies", tables["blind"], caption, points=gaps))
    if len(covariates):
        caption = (
            "A small p-value is evidence that the covariate predicts it. No evidence is not proof of no "
            "effect. Efficacy's p-values do not allow for the number of covariates, so a few will be small "
            "by chance."
        )
        ordered = covariates.sort_values(["proxy", "takeup_p"], ascending=[False, True])
        shown.append(ShownTable("What each covariate predicts", ordered, caption, folded=True))
    names = covariates["covariate"][covariates["proxy"]]
    text = (
        "A proxy predicts who responds and which group they are in, but not whom the treatment helps. A "
        "policy that uses one favours people for being easy to reach. "
    ) + (f"Found: {', '.join(names)}." if len(names) else "None was found.")
    return Section("Proxies for ease of reach", text, tables=shown)


def _checks(tables: Tables) -> Section:
    strength = ShownTable(
        "Strength of the encouragement",
        pick(tables["groups"], "group", "rows", "first_stage_f", "extrapolated"),
        "An F below 10 is a weak first stage. Extrapolated is the share whose efficacy comes from the "
        "model alone.",
        percent=["extrapolated"],
    )
    readings = ShownTable(
        "Efficacy under both readings",
        tables["readings"],
        "The unconfounded reading compares treated with untreated people. A small p-value is evidence that "
        "they differ in ways that the covariates miss, and then only the instrument can be trusted.",
    )
    shown = [strength, readings]
    if len(bounds := tables["lee_bounds"]):
        caption = (
            "Encouragement changes who has an outcome. Least and most bound its effect, before costs, on "
            "people who would have one either way. Low and high add sampling error."
        )
        rates = ["response_without", "response_with"]
        bounds = pick(bounds, "group", *rates, "least", "most", "low", "high")
        shown.append(ShownTable("Lee's bounds", bounds, caption, percent=rates))
    return Section("Checks for the analyst", charts=overlap_charts(tables), tables=shown)


def audit_sections(result: Audit) -> list[Section]:
    """The report of an audit."""
    tables, outcome = named_tables(result), outcome_label(result)
    if "groups" not in tables:
        return [arms_compared(tables, outcome), Section("Checks", charts=overlap_charts(tables))]
    groups = tables["groups"]
    compared = tables["summary"].filter(["group", "versus"]).iloc[0].tolist()
    largest = groups.sort_values("rows", ascending=False)["group"]
    wanted = list(dict.fromkeys([*compared, *largest]))[:MOST_LINES]
    drawn = groups["group"][groups["group"].isin(wanted)]
    styles = {label: line_style(index) for index, label in enumerate(drawn)}
    return [
        arms_compared(tables, outcome),
        _gap(tables, outcome),
        _people(tables, outcome, styles),
        _budgets(result, tables, styles),
        _proxies(tables),
        _checks(tables),
    ]
