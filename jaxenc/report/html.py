"""The report: one HTML file that needs no network, no script and no other file."""

import base64
import os
import re
from collections.abc import Sequence
from importlib.resources import files

import jinja2

import jaxenc
from jaxenc.errors import DataError
from jaxenc.estimation.result import Result
from jaxenc.files.output import write_file
from jaxenc.report.evaluation import outcome_label
from jaxenc.report.figures import svg
from jaxenc.report.layouts import first_page, layout, leading_result, sections
from jaxenc.report.text import columns, plain, setting_lines
from jaxenc.wording.weights import by_weight


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        # A macro's own output is already markup.
        finalize=lambda value: value if hasattr(value, "__html__") else plain(value),
    )
    return environment.from_string(files(__package__).joinpath("report.html.j2").read_text("utf-8"))


def render(*results: Result, title: str | None = None, note: str | None = None) -> str:
    """The page for one or more results. A first page leads to their findings. ``note`` stands above it."""
    if not results:
        raise DataError("There is no result to report. Give the result of learn, evaluate or audit.")
    parts = [{"result": one, **layout(one)._asdict(), "sections": sections(one)} for one in results]
    return _template().render(
        title=title or layout(leading_result(results)).title,
        note=note,
        parts=parts,
        outcomes=dict.fromkeys(map(outcome_label, results)),
        first=first_page(results),
        warnings=by_weight(text for one in results for text in one.warnings),
        assumptions=dict.fromkeys(text for one in results for text in one.assumptions),
        version=jaxenc.__version__,
        columns=columns,
        # Every second piece is an interval, which the page sets in a quieter colour.
        pieces=re.compile(r"(\(95% interval [^()]*\))").split,
        setting_lines=setting_lines,
        image=lambda chart: base64.b64encode(svg(chart)).decode(),
    )


def write_report(
    result: Result | Sequence[Result],
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    note: str | None = None,
) -> None:
    """Write the report of a result, or of a list of results, as one self-contained HTML file.

    ``note`` stands above the findings: use it to name the data, or to say that they are simulated.
    """
    results = result if isinstance(result, list | tuple) else [result]
    write_file(path, render(*results, title=title, note=note).encode())
