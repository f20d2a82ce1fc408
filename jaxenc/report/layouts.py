"""Which sections each kind of result has. To report a new kind, add a line to LAYOUTS."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxenc.errors import DataError
from jaxenc.estimation.result import Result
from jaxenc.report.audit import audit_sections
from jaxenc.report.evaluation import evaluation_sections
from jaxenc.report.fit import fit_sections
from jaxenc.report.robust import robust_sections
from jaxenc.report.sections import Section, Table
from jaxenc.report.text import heading


class Layout(NamedTuple):
    """How one kind of result is presented."""

    name: str
    title: str
    build: Callable[[Any], list[Section]]


LAYOUTS = {
    "evaluation": Layout("Evaluation", "What this policy would achieve", evaluation_sections),
    "fit": Layout("Policy", "Whom to encourage", fit_sections),
    "audit": Layout("Audit", "Is the gap in take-up or in efficacy?", audit_sections),
    "bounds": Layout("Bounds", "What this policy could achieve", robust_sections),
    "robust-fit": Layout("Robust policy", "Whom to encourage, in the worst case", robust_sections),
    "scorecard": Layout("Scorecard", "A scorecard for the worst case", robust_sections),
}


def _every_table(result: Result) -> list[Section]:
    tables = [
        Table(heading(name), frame, terminal=name == "summary") for name, frame in result.tables().items()
    ]
    return [Section("Results", tables=tables)]


def layout(result: Result) -> Layout:
    """The layout of ``result``. A kind that has none of its own shows its tables as they are."""
    if not isinstance(result, Result):
        raise DataError(
            f"A {type(result).__name__} cannot be reported. Give the result of learn, evaluate or audit."
        )
    return LAYOUTS.get(result.kind, Layout(heading(result.kind), heading(result.kind), _every_table))


def sections(result: Result) -> list[Section]:
    """The sections of ``result`` that have something to show."""
    return [section for section in layout(result).build(result) if section.charts or section.tables]
