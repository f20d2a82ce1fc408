"""What every result offers: findings in sentences, tables, strict JSON and a notebook display."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxenc.errors import JaxencWarning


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

    def summary(self) -> pd.DataFrame:
        """The main figures."""
        return self.tables()["summary"]

    def to_dict(self) -> dict[str, Any]:
        """The whole result as strict JSON. A figure that could not be estimated is None."""
        return json_ready(
            {
                "kind": self.kind,
                "outcome": self.outcome,
                **self._headline(),
                "findings": self.findings,
                "warnings": self.warnings,
                "assumptions": self.assumptions,
                "settings": self.settings,
                "tables": self.tables(),
            }
        )

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, index=False)
        return "\n".join([*self.findings, "", table, *(f"Warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        findings = "".join(f"<li>{escape(text)}</li>" for text in self.findings)
        cautions = "".join(f"<p><b>Warning:</b> {escape(text)}</p>" for text in self.warnings)
        table = self.summary().to_html(float_format="{:.4g}".format, index=False, na_rep="", border=0)
        # The classes keep a notebook from reading a label such as $50k as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><ul>{findings}</ul>{table}{cautions}</div>'


def emit(messages: tuple[str, ...]) -> None:
    """Raise each message as a warning against whoever called the public function that calls this."""
    for message in messages:
        warnings.warn(message, JaxencWarning, stacklevel=3)
