"""Which sections each kind of result has. To report a new kind, add a line to LAYOUTS."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxenc.errors import DataError
from jaxenc.estimation.result import Result
from jaxenc.report.audit import audit_sections
from jaxenc.report.evaluation import evaluation_sections
from jaxenc.report.first_page import Block, FirstPage
from jaxenc.report.first_page_others import audit_page, cause, robust_page
from jaxenc.report.first_page_policy import policy_page
from jaxenc.report.fit import fit_sections
from jaxenc.report.robust import robust_sections
from jaxenc.report.sections import Section, ShownTable
from jaxenc.report.text import heading


class PageLayout(NamedTuple):
    """How one kind of result is presented."""

    name: str
    title: str
    build: Callable[[Any], list[Section]]
    first_page: Callable[[Any], FirstPage] | None = None


LAYOUTS = {
    "evaluation": PageLayout(
        "Evaluation", "What this policy would achieve", evaluation_sections, policy_page
    ),
    "fit": PageLayout("Policy", "Whom to encourage", fit_sections, policy_page),
    "audit": PageLayout("Audit", "Is the gap in take-up or in efficacy?", audit_sections, audit_page),
    "bounds": PageLayout("Bounds", "What this policy could achieve", robust_sections, robust_page),
    "robust-fit": PageLayout(
        "Robust policy", "Whom to encourage, in the worst case", robust_sections, robust_page
    ),
    "scorecard": PageLayout("Scorecard", "A scorecard for the worst case", robust_sections, robust_page),
}


def _every_table(result: Result) -> list[Section]:
    frames = result.tables()
    tables = [ShownTable(heading(name), frames[name], terminal=name == "summary") for name in frames]
    return [Section("Results", tables=tables)]


def layout(result: Result) -> PageLayout:
    """The layout of ``result``. A kind that has none of its own shows its tables as they are."""
    if not isinstance(result, Result):
        raise DataError(
            f"A {type(result).__name__} cannot be reported. Give the result of learn, evaluate or audit."
        )
    return LAYOUTS.get(result.kind, PageLayout(heading(result.kind), heading(result.kind), _every_table))


def sections(result: Result) -> list[Section]:
    """The sections of ``result`` that have something to show."""
    return [section for section in layout(result).build(result) if section.charts or section.tables]


def leading_result(results: Sequence[Result]) -> Result:
    """The result that a report is about: the first with a policy, or else the first."""
    return next((one for one in results if hasattr(one, "policy")), results[0])


def first_page(results: Sequence[Result]) -> FirstPage:
    """The first page of a report, to which any audit beside its leading result adds the cause of a gap."""
    lead = leading_result(results)
    build = layout(lead).first_page
    headline, blocks = build(lead) if build else FirstPage(list(lead.findings[:1]), [])
    audits: list[Any] = [one for one in results if one.kind == "audit" and one is not lead]
    blocks[-1:-1] = [Block("Do the groups gain differently?", cause(audit)) for audit in audits[:1]]
    return FirstPage(
        headline, [one for one in blocks if one.sentences or one.table or one.bars or one.tree is not None]
    )
