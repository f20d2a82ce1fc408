"""The first page of a fit or an evaluation: what to do, whom it reaches, what it yields and how sure that
is."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxenc.estimation.performance import Estimate, Evaluation
from jaxenc.learning.fit import Fit
from jaxenc.learning.policy_names import DEFAULT, LEARNED, NO_PARITY
from jaxenc.report.evaluation import display_labels, group_name, outcome_label
from jaxenc.report.first_page import MOST_GROUPS, Block, FirstPage, bars
from jaxenc.report.first_page_who import who
from jaxenc.report.sections import ShownTable
from jaxenc.wording.phrases import either
from jaxenc.wording.sentences import codes, say

STEADY = 0.005
"""A gap in take-up that moves by less than this has stayed as it was."""
PANELS = {
    "nobody": "With nobody encouraged",
    NO_PARITY: "Targeting with no limit on the gap",
    LEARNED: "This policy",
}


def direction(result: Any, change: Estimate) -> int:
    """1 if a change in the outcome is clearly for the better, −1 if for the worse, and else 0."""
    return (
        int(np.sign(change.estimate) * (-1 if result.settings["study"]["minimize"] else 1))
        * change.excludes_zero
        if change.se > 0
        else 0
    )


def _size(result: Evaluation) -> int:
    settings = result.settings
    return (
        settings.get("list_size")
        or settings.get("population", {}).get("rows")
        or result.rows + result.rows_dropped
    )


def _total_change(result: Evaluation) -> str:
    study, total = result.settings["study"], _size(result) * result.gain.estimate
    net, counted = (
        bool(study["treatment_cost"] or study["encouragement_cost"]),
        result.settings["outcome_is_a_share"],
    )
    return say(
        "page-total-change",
        counted=counted,
        outcome=outcome_label(result),
        rises=total > 0,
        amount=abs(total),
        net=net,
    )


def _headline(result: Evaluation) -> list[str]:
    size, outcome, sign = _size(result), outcome_label(result), direction(result, result.gain)
    count = size * result.encouraged.estimate
    if isinstance(result, Fit) and count < 0.5:
        return [say("page-encourage-nobody")]
    if isinstance(result, Fit) and sign > 0:
        return [say("page-encourage", count=count, size=size, all=count > size - 0.5), _total_change(result)]
    verdicts = {0: say("page-no-gain-shown", outcome=outcome), -1: say("page-does-harm", outcome=outcome)}
    verdict = say("page-gain-unknown", outcome=outcome) if np.isnan(result.gain.se) else verdicts.get(sign)
    return [
        say("page-reaches", count=count, size=size, all=count > size - 0.5),
        verdict or _total_change(result),
    ]


def _offers(result: Evaluation) -> Iterator[str]:
    yield say("page-share", share=result.encouraged.estimate)
    shares = result.arms[result.arms["group"].isna()].iloc[1:] if len(result.arms) else pd.DataFrame()
    for row in shares.itertuples():
        if (count := _size(result) * row.share) >= 0.5:
            yield say("page-gives-arm", arm=row.arm, count=count)
    if result.settings.get("by_cluster"):
        yield say("page-by-cluster", cluster=result.settings["study"]["cluster"])


def _yield(result: Evaluation) -> Block:
    size, outcome, study = _size(result), outcome_label(result), result.settings["study"]
    rows = {
        "People encouraged": result.encouraged,
        "Change in people who take the treatment": result.takeup_gain,
    }
    rows[f"Change in {'people with' if result.settings['outcome_is_a_share'] else 'total'} {outcome}"] = (
        result.gain
    )
    said, moved = [], result.takeup_gain
    if moved.excludes_zero:
        name = display_labels(result).labels.get(study["treatment"])
        said.append(
            say("page-takeup-change", count=size * abs(moved.estimate), more=moved.estimate > 0, name=name)
        )
    if study["minimize"]:
        said.append(say("page-lower-is-better", outcome=outcome))
    for row in result.limits.query("limit == 'spend'")[:1].itertuples() if isinstance(result, Fit) else ():
        rows["Money spent"] = Estimate(row.held_out, 0, row.held_out_low, row.held_out_high)
        said.append(say("page-spend", amount=size * row.held_out))
        said += (
            [say("page-cost-per-enrolment", amount=row.held_out / moved.estimate)] if moved.low > 0 else []
        )
    frame = pd.DataFrame([{"": name, **one.columns("total")} for name, one in rows.items()]).dropna(
        subset="total"
    )
    frame.iloc[:, 1:] *= size
    return Block(f"What it yields for {size:,} people", said, ShownTable("Totals", frame, rounded=True))


def _by_policy(result: Evaluation) -> pd.DataFrame:
    """Each group's figures under each policy of the PANELS that is known."""
    if isinstance(result, Fit):
        return result.group_comparisons
    own = result.group_table()
    nobody = pd.DataFrame(
        {"policy": "nobody", "group": own["group"], "takeup": own["takeup"] - own["takeup_gain"]}
    )
    return pd.concat([nobody, own.assign(policy=LEARNED)], ignore_index=True)


def _gap(result: Evaluation, levels: pd.Series) -> tuple[str, str, float]:
    """The two groups that are furthest apart in ``levels``, among those that are compared, and their gap."""
    pairs = [
        pair for one in result.gaps if set(one) <= set(levels.dropna().index) for pair in (one, one[::-1])
    ]
    high, low = max(pairs, key=lambda pair: levels[pair[0]] - levels[pair[1]], default=("", ""))
    return high, low, levels[high] - levels[low] if pairs else np.nan


def _takeup_by_group(result: Evaluation, table: pd.DataFrame) -> Iterator[str]:
    gaps = {name: _gap(result, own.set_index("group")["takeup"]) for name, own in table.groupby("policy")}
    (high, low, after), (*earlier, before) = gaps[LEARNED], gaps["nobody"]
    if np.isnan(after):
        return
    ahead = say("page-ahead", gap=after, high=group_name(result, high), low=group_name(result, low))
    yield say("page-level") if after < STEADY / 5 else ahead
    widest = result.widest_gap(without=set(result.groups) - set(table["group"]))
    if after >= STEADY / 5 and (widest is None or not widest[2].excludes_zero):
        yield say("page-lead-is-chance")
    if abs(after - before) < STEADY:
        yield say("page-gap-stays", before=before)
    elif not np.isnan(before):
        # It is sure only if the widest gap's whole interval lies on one side of the earlier gap.
        moved = result.gap(*(earlier if after < before else (high, low))).takeup_gain
        sure = moved.excludes_zero and widest is not None and not widest[2].low <= before <= widest[2].high
        yield say("page-gap-moves", sure=sure, closer=after < before, before=before)
    if NO_PARITY in gaps:
        yield say("page-gap-without-limit", gap=gaps[NO_PARITY][2])


def _groups(result: Evaluation) -> Block:
    table, sign = _by_policy(result), -1 if result.settings["study"]["minimize"] else 1
    if takes_up := bool(result.settings["study"]["treatment"]):
        said = list(_takeup_by_group(result, table))
    else:
        table, said = table[table["policy"] == LEARNED], []
        high, low, gap = _gap(result, sign * table.set_index("group")["gain"])
        if not np.isnan(gap):
            said = [
                say("page-gain-ahead", gap=gap, high=group_name(result, high), low=group_name(result, low))
            ]
            widest = result.widest_gap("gain")
            said += [] if widest and widest[2].excludes_zero else [say("page-lead-is-chance")]
    if isinstance(result, Fit) and (price := result.price_of_fairness) is not None:
        amount, counted = _size(result) * price.estimate, result.settings["outcome_is_a_share"]
        priced = say("page-price", amount=amount, counted=counted, outcome=outcome_label(result))
        said.append(priced if price.excludes_zero else say("page-price-is-chance"))
    column = "takeup" if takes_up else "gain"
    if table["group"].nunique() > MOST_GROUPS // 2:
        table = table[table["policy"] == LEARNED].sort_values(column, ascending=False)
        table = (
            table
            if len(table) <= MOST_GROUPS
            else table.iloc[np.r_[: MOST_GROUPS // 2, -MOST_GROUPS // 2 : 0]]
        )
    shown = table.assign(
        policy=table["policy"].map(PANELS), group=[group_name(result, one) for one in table["group"]]
    )
    title = "What happens to each group" + ("'s take-up" if takes_up else "'s gain")
    return Block(title, said, bars=bars(shown, "policy", "group", column, takes_up))


def _limit(title: str, amount: float) -> str:
    if "spend" in title or title.startswith("gain"):
        return f"the {title} of {amount:.3g} per person"
    return f"the {title} of {100 * amount:.3g}{' points' if 'gap' in title else '%'}"


def _how_sure(result: Evaluation) -> Iterator[str]:
    if clear := direction(result, result.gain) > 0:
        yield say("page-gain-is-clear")
    if isinstance(result, Fit):
        yield say("page-beats-lottery", beats=result.beats_random)
        for row in result.comparisons[result.comparisons["policy"] == DEFAULT].itertuples():
            lead = Estimate(
                row.difference,
                row.difference_high - row.difference_low,
                row.difference_low,
                row.difference_high,
            )
            yield say("page-against-default", sign=direction(result, lead))
        hard = result.limits[(result.limits["requested"] > 0) | ("takeup_gap_penalty" not in result.settings)]
        floor, asked = (
            hard["limit"].str.contains("floor") | (hard["effective"] > hard["requested"]),
            hard["requested"],
        )
        broken = np.where(floor, hard["held_out_high"] < asked, hard["held_out_low"] > asked * (1 + 1e-6))
        for vouched, rows in hard.groupby(hard["vouched"].astype(bool) & ~broken):
            limits = either([*map(_limit, rows["limit"], rows["requested"])], "and")
            yield (
                say("page-limits-hold", limits=limits)
                if vouched
                else say("page-limits-in-doubt", limits=limits)
            )
        if "figures-cross-validated" in codes(result.findings):
            yield say("page-held-out")
    if (strength := result.sensitivity) is not None:
        yield say("page-not-random")
        if clear:
            yield say("page-confounder", strength=max(strength.robustness_value, 0.01))
        if clear and strength.benchmark is not None:
            own, other = strength.benchmark_outcome, strength.benchmark_encouragement
            stronger = own * other / (1 - other) > strength.robustness_value**2 / (
                1 - strength.robustness_value
            )
            yield say(
                "page-benchmark", name=display_labels(result).column(strength.benchmark), stronger=stronger
            )


def _difference_page(result: Evaluation) -> FirstPage:
    first, second, outcome = result.settings["policy"], result.settings["minus"], outcome_label(result)
    rows = {"Share encouraged (points)": (result.encouraged, 100), "Take-up (points)": (result.takeup, 100)}
    rows[f"Mean {outcome}"] = result.value, 1
    lines = [
        {"": name, **{key: unit * cell for key, cell in one.columns("difference").items()}}
        for name, (one, unit) in rows.items()
    ]
    said = [say("page-lower-is-better", outcome=outcome)] * result.settings["study"]["minimize"]
    table = ShownTable("Differences", pd.DataFrame(lines).dropna(subset="difference"), rounded=True)
    verdict = say(
        "page-difference", first=first, second=second, sign=direction(result, result.value), outcome=outcome
    )
    return FirstPage([verdict], [Block("The first less the second", said, table)])


def policy_page(result: Evaluation) -> FirstPage:
    """The first page of a fit, an evaluation or a comparison."""
    if "minus" in result.settings:
        return _difference_page(result)
    fair = any("gap" in title for title in result.settings.get("limits", ()))
    reached, tree = who(
        result, list(_offers(result)), say("page-why", priced="prices" in result.settings, fair=fair)
    )
    blocks = [reached, _yield(result), tree, *([_groups(result)] if result.gaps else [])]
    return FirstPage(_headline(result), [*blocks, Block("How sure we are", list(_how_sure(result)))])
