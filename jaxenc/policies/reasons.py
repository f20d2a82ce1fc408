"""Why a policy ranks a person as it does. Reasons describe the rule, and are not causes of any outcome."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxenc.files import dates
from jaxenc.files.table import Table
from jaxenc.study.labels import DisplayLabels
from jaxenc.study.offers import Offers
from jaxenc.wording.phrases import number
from jaxenc.wording.sentences import say

REASONS = 3
LEAST_SHARE = 0.02
"""A feature with less than this share of all that moves a person's score is not given as a reason."""
COLUMNS = [f"reason_{place + 1}" for place in range(REASONS)]


def value_text(labels: DisplayLabels, column: str, kind: str, value: float) -> str:
    """A number, a date in days, or a yes or no, as it is shown."""
    if kind == "date":
        return str(pd.Timestamp(dates.stamps(np.array([value]))[0]).date())
    return labels.value(column, value) or (("yes" if value else "no") if kind == "binary" else number(value))


def _facts(table: Table, column: str, kind: str, labels: DisplayLabels) -> tuple[np.ndarray, list[str]]:
    """A code for each row, and for each code what the column holds there."""
    if kind == "category" or table.kind(column) == "category":
        found = table.labels(column)
        codes, texts = found.codes, [labels.value(column, name) or name for name in found.names]
    else:
        codes, values = pd.factorize(table.quantities(column, kind))  # type: ignore[arg-type]
        texts = [value_text(labels, column, kind, value) for value in values.tolist()]
    return codes, [*texts, "blank"]


def from_contributions(
    table: Table,
    kinds: Mapping[str, str],
    contributions: np.ndarray,
    labels: DisplayLabels,
    by_cluster: bool = False,
) -> np.ndarray:
    """[n, REASONS] words for each row's largest [columns, n] ``contributions``. ``kinds`` names the
    columns."""
    size, reasons = np.abs(contributions), np.full((len(table), REASONS), "", object)
    order = np.argsort(-size, axis=0, kind="stable")[:REASONS]
    weighs = np.take_along_axis(size, order, 0) > LEAST_SHARE * size.sum(axis=0) + 1e-9
    for place, (column, kind) in enumerate(kinds.items()):
        rank, rows = np.nonzero((order == place) & weighs)
        if not len(rows):
            continue
        codes, texts = (
            (np.zeros(len(table), int), [""]) if by_cluster else _facts(table, column, kind, labels)
        )
        start, ends = say("reason", name=labels.column(column), by_cluster=by_cluster), ("lowers", "raises")
        for raises, verb in enumerate(ends):
            own, end = (contributions[place, rows] > 0) == raises, say("reason-direction", verb=verb)
            reasons[rows[own], rank[own]] = start + np.array(texts, object)[codes[rows[own]]] + end
    return reasons


def from_conditions(conditions: Sequence[str]) -> list[str]:
    """The reasons of someone who meets these conditions. The last holds any that are left over."""
    return [*conditions[: REASONS - 1], "; and ".join(conditions[REASONS - 1 :]), *[""] * REASONS][:REASONS]


def with_eligibility(reasons: np.ndarray, table: Table, offers: Offers, labels: DisplayLabels) -> np.ndarray:
    """The same, but for those who can get no encouragement, for whom that is the only reason."""
    if (allowed := offers.allowed(table)) is not None:
        names = [labels.column(name) for name in dict.fromkeys(column for _, column in offers.eligible)]
        reasons[~np.atleast_2d(allowed).any(axis=0)] = from_conditions(
            [str(say("reason-not-eligible", names=names))]
        )
    return reasons
