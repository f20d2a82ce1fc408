"""What an audit returns."""

from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from jaxenc.auditing.advice import Advice
from jaxenc.auditing.decomposition import Driver
from jaxenc.auditing.diagnosis import Direction
from jaxenc.estimation.performance import Estimate
from jaxenc.estimation.result import Result


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Audit(Result):
    """Whether groups gain differently from encouragement, and why.

    ``gap`` is the mean encouragement score of the first group in ``compared`` less that of the second, in the
    outcome's own units and sign, and ``parts`` sum to it. Among several groups it is the most surely wide
    gap; the table "gaps" has the others. ``effects`` has a row for each person, so it is in neither the JSON
    nor the report.

    ``driver`` says where a gap comes from, whether encouragement helps or harms. ``advice`` says what to do.
    """

    kind: ClassVar[str] = "audit"
    driver: Driver
    driver_rests_on: str  # how efficacy was identified for the driver: "instrument" or "unconfounded"
    compared: tuple[str, str] | None
    gap: Estimate
    parts: dict[str, Estimate]
    advice: Advice
    gain: Estimate  # from encouraging everyone, net of costs
    encouraging: Direction  # whether that clearly helps or harms
    harmed: tuple[str, ...]  # the groups that encouraging clearly harms
    qini: Estimate  # what targeting adds to random encouragement, averaged over budgets
    targeting_helps: bool  # whether that is clearly an improvement
    proxies: tuple[str, ...]
    budget: float
    effects: pd.DataFrame
    _tables: dict[str, pd.DataFrame]

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table by name. "summary" is the gap and its parts, or without groups the mean effects."""
        return {name: table.copy() for name, table in self._tables.items()}

    def _headline(self) -> dict[str, Any]:
        gap = self._fields("driver", "driver_rests_on", "compared", "gap", "parts")
        return gap | self._fields(
            "advice", "gain", "encouraging", "harmed", "qini", "targeting_helps", "proxies", "budget"
        )
