"""What an audit returns."""

from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from jaxenc.auditing.decomposition import Driver
from jaxenc.estimation.performance import Estimate
from jaxenc.estimation.result import Result


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Audit(Result):
    """Whether groups gain differently from encouragement, and why.

    ``gap`` is the mean encouragement score of the first group in ``compared`` less that of the second, in the
    outcome's own units and sign, and ``parts`` sum to it. Among several groups it is the most surely wide
    gap; the table "gaps" has the others. ``effects`` has a row for each person, so it is in neither the JSON
    nor the report.
    """

    kind: ClassVar[str] = "audit"
    driver: Driver
    driver_rests_on: str  # the reading of efficacy behind the driver: "instrument" or "unconfounded"
    compared: tuple[str, str] | None
    gap: Estimate
    parts: dict[str, Estimate]
    qini: Estimate  # what targeting adds to random encouragement, averaged over budgets
    targeting_helps: bool  # whether that is clearly an improvement
    proxies: tuple[str, ...]
    budget: float
    rows: int
    rows_dropped: int
    effects: pd.DataFrame
    _tables: dict[str, pd.DataFrame]

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table by name. "summary" is the gap and its parts, or without groups the mean effects."""
        return {name: table.copy() for name, table in self._tables.items()}

    def _headline(self) -> dict[str, Any]:
        verdict = ("driver", "driver_rests_on", "compared", "gap", "parts")
        return {
            name: getattr(self, name)
            for name in (*verdict, "qini", "targeting_helps", "proxies", "budget", "rows", "rows_dropped")
        }
