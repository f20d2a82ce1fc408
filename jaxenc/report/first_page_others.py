"""The first pages of an audit and of a robust result."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxenc.report.audit import PARTS
from jaxenc.report.evaluation import group_name, outcome_label
from jaxenc.report.first_page import MOST_GROUPS, Block, FirstPage, bars
from jaxenc.report.first_page_who import who
from jaxenc.report.robust_cards import card_section
from jaxenc.report.sections import ShownTable
from jaxenc.wording.phrases import either
from jaxenc.wording.sentences import say

if TYPE_CHECKING:
    from jaxenc.auditing.result import Audit
    from jaxenc.robust.result import Bounds


def _sign(result: Audit | Bounds) -> int:
    return -1 if result.settings["study"]["minimize"] else 1


def cause(audit: Audit) -> list[str]:
    """Whether the groups gain differently, and why. Empty if the audit compares no groups."""
    if audit.compared is None:
        return []
    if not audit.tables()["summary"].set_index("part").at["total", "clear"]:
        return [say("page-no-gap")]
    better, worse = (
        group_name(audit, one)
        for one in audit.compared[:: 1 if _sign(audit) * audit.gap.estimate > 0 else -1]
    )
    causes = {
        "takeup": say("page-cause-takeup"),
        "efficacy": say("page-cause-efficacy"),
        "alignment": say("page-cause-alignment"),
    }
    return [say("page-gap", better=better, worse=worse), causes.get(audit.driver, say("page-cause-unknown"))]


def _advice(audit: Audit) -> Iterator[str]:
    if audit.harmed:
        yield say("page-harmed", groups=either([group_name(audit, one) for one in audit.harmed], "and"))
    yield {
        "stop": say("page-advise-stop"),
        "restrict": say("page-advise-restrict"),
        "redesign": say("page-advise-redesign"),
        "outreach": say("page-advise-outreach"),
        "treatment": say("page-advise-treatment"),
        "targeting": say("page-advise-targeting"),
    }.get(audit.advice, say("page-advise-nothing"))
    if not np.isnan(audit.qini.se):
        yield say("page-targeting", helps=audit.targeting_helps)


def audit_page(audit: Audit) -> FirstPage:
    """Whether encouraging helps, who gains more and why, and what that calls for."""
    tables, outcome = audit.tables(), outcome_label(audit)
    overall = [
        say("page-everyone", sign={"helps": 1, "harms": -1}.get(audit.encouraging, 0), outcome=outcome)
    ]
    overall = overall * (not np.isnan(audit.gain.estimate))
    lower = [say("page-lower-is-better", outcome=outcome)] * (_sign(audit) < 0)
    headline, blocks = cause(audit), []
    blocks.append(Block("What to do", [*overall * bool(headline), *lower, *_advice(audit)]))
    if audit.compared is not None:
        pair = " less ".join(group_name(audit, one) for one in audit.compared)
        parts = tables["summary"].assign(panel=f"Effect on {outcome}: {pair}").replace({"part": PARTS})
        parts = parts.rename(columns={"low": "estimate_low", "high": "estimate_high"})
        blocks.append(Block("Where the gap comes from", bars=bars(parts, "panel", "part", "estimate", False)))
    if len(groups := tables.get("groups", pd.DataFrame())[:MOST_GROUPS]):
        groups = groups.assign(group=[group_name(audit, one) for one in groups["group"]])
        for title, panel, column in (
            ("Who is moved", "Change in take-up", "responsiveness"),
            ("Who gains", f"Change in mean {outcome}", "gain"),
        ):
            shown = bars(groups.assign(panel=panel), "panel", "group", column, column != "gain")
            blocks.append(Block(f"{title} when all are encouraged", bars=shown))
    if len(arms := tables.get("arms", pd.DataFrame())) and arms["arm"].nunique() > 1:
        arms = arms.dropna(subset="gain").assign(gain=_sign(audit) * arms["gain"])
        best = arms.sort_values("gain", ascending=False).drop_duplicates("group").sort_index()[:MOST_GROUPS]
        said = [
            say(
                "page-arm-leads",
                group="everyone" if pd.isna(row.group) else group_name(audit, row.group),
                arm=row.arm,
            )
            for row in best.itertuples()
        ]
        headline = headline or overall or said[:1]
        blocks.append(Block("Which arm does most", said))
    return FirstPage(headline or overall, blocks)


def robust_page(result: Bounds) -> FirstPage:
    """Whether a policy improves on present practice in the worst case, and the range of each figure."""
    outcome, now, change, tables = (
        outcome_label(result),
        result.status_quo,
        result.value_change,
        result.tables(),
    )
    worse = max(_sign(result) * change.low, _sign(result) * change.high) < 0
    share = (result.encouraged.identified_low + result.encouraged.identified_high) / 2
    reach = [say("page-robust-reach", share=share, now=now["encouraged"])]
    sign = int(change.low > 0) - int(change.high < 0)
    low, high = sorted([sign * change.low, sign * change.high]) if sign else (change.low, change.high)
    said = (
        [say("page-robust-change", outcome=outcome, sign=sign, low=low, high=high)]
        if np.isfinite(high - low)
        else []
    )
    said += [say("page-lower-is-better", outcome=outcome)] * (_sign(result) < 0)
    rows = {
        f"Mean {outcome}": (result.value, now["value"], 1),
        "Take-up (%)": (result.takeup, now["takeup"], 100),
    }
    if (gap := result.takeup_gap) is not None:
        sign = int(gap.low > now["takeup_gap"]) - int(gap.high < now["takeup_gap"])
        said.append(say("page-robust-gap", sign=sign, now=now["takeup_gap"]))
        rows["Widest gap in take-up (points)"] = gap, now["takeup_gap"], 100
    lines = [
        {"": name, "now": unit * then, "at least": unit * one.low, "at most": unit * one.high}
        for name, (one, then, unit) in rows.items()
    ]
    table = ShownTable("Ranges", pd.DataFrame(lines), say("page-ranges"), rounded=True)
    cards = card_section(tables["cells"]).tables[:-1][:2] if "cells" in tables else []
    reached, tree = who(result, reach, say("page-why-worst-case"))
    blocks = [reached, Block("What it yields", said, table), tree]
    blocks += [Block(card.title, table=card) for card in cards]
    return FirstPage([say("page-worst-case", sign=1 if result.improves else -int(worse))], blocks)
