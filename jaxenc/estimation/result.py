"""What every result offers: findings in sentences, tables, strict JSON and a notebook display."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from html import escape
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxenc.estimation.lee import LeeBounds
from jaxenc.study.study import Study
from jaxenc.wording.sentences import codes


def json_ready(value: Any) -> Any:
    """``value`` in plain lists, dicts, strings and numbers. A number that is not finite becomes None."""
    if isinstance(value, pd.DataFrame):
        named_index = any(name is not None for name in value.index.names)
        return json_ready((value.reset_index() if named_index else value).to_dict("records"))
    if isinstance(value, Mapping):
        return {str(key): json_ready(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    elif hasattr(value, "to_dict"):
        return json_ready(value.to_dict())
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if value is None or value is pd.NA:
        return None
    return value if isinstance(value, str | int) else str(value)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(ABC):
    """The base of evaluations, fits, audits and robust results.

    Declare a subclass with ``@dataclass(frozen=True, kw_only=True, eq=False, repr=False)``.
    """

    kind: ClassVar[str]
    outcome: str  # the outcome's column
    rows: int = 0  # those that are used
    rows_dropped: int = 0
    rows_without_outcome: int = 0  # among the rows that are used
    lee_bounds: LeeBounds | None = None  # if encouragement changes who has an outcome
    findings: tuple[str, ...] = ()  # plain sentences, the most important first
    warnings: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)

    @abstractmethod
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table of the result by name. One is called "summary"."""

    def _headline(self) -> dict[str, Any]:
        """The keys that this kind of result puts at the top level of its JSON."""
        return {}

    def _fields(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    @property
    def warning_codes(self) -> tuple[str | None, ...]:
        """The code of each of the ``warnings``. A warning's words may change, but its code does not."""
        return codes(self.warnings)

    def summary(self) -> pd.DataFrame:
        """The main figures."""
        return self.tables()["summary"]

    def to_dict(self) -> dict[str, Any]:
        """The whole result as strict JSON. A figure that could not be estimated is None."""
        first = self._fields("kind", "outcome", "rows", "rows_dropped", "rows_without_outcome")
        last = self._fields("lee_bounds", "findings", "warnings", "warning_codes", "assumptions", "settings")
        return json_ready(first | self._headline() | last | {"tables": self.tables()})

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, index=False)
        return "\n".join([*self.findings, "", table, *(f"Warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        findings = "".join(f"<li>{escape(text)}</li>" for text in self.findings)
        cautions = "".join(f"<p><b>Warning:</b> {escape(text)}</p>" for text in self.warnings)
        table = self.summary().to_html(float_format="{:.4g}".format, index=False, na_rep="", border=0)
        # The classes keep a notebook from reading a label such as $50k as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><ul>{findings}</ul>{table}{cautions}</div>'


def described(
    study: Study,
    settings: dict[str, Any],
    findings: Iterable[str],
    cautions: Iterable[str],
    assumed: Iterable[str],
) -> dict[str, Any]:
    """The fields that every result of a study has. A warning that repeats is kept once."""
    return {name: getattr(study, name) for name in ("rows", "rows_dropped", "rows_without_outcome")} | {
        "findings": tuple(findings),
        "warnings": tuple(dict.fromkeys(cautions)),
        "assumptions": tuple(assumed),
        "outcome": study.roles.outcome,
        "settings": settings | {"outcome_is_a_share": study._value_is_a_share, "study": study.settings()},
    }
