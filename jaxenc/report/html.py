"""The report: one HTML file that needs no network, no script and no other file."""

import base64
import os
import re
from collections.abc import Sequence
from importlib.resources import files

import jinja2

import jaxenc
from jaxenc.data.output import write_file
from jaxenc.errors import DataError
from jaxenc.estimation.result import Result
from jaxenc.report.figures import svg
from jaxenc.report.layouts import layout, sections
from jaxenc.report.text import columns, plain, setting_lines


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
    """The page for one or more results. All their findings come first. ``note`` stands above them."""
    if not results:
        raise DataError("There is no result to report. Give the result of learn, evaluate or audit.")
    parts = [{"result": one, **layout(one)._asdict(), "sections": sections(one)} for one in results]
    names = dict.fromkeys(layout(one).name for one in results)
    return _template().render(
        title=title or (parts[0]["title"] if len(parts) == 1 else " and ".join(names).capitalize()),
        note=note,
        parts=parts,
        outcomes=dict.fromkeys(one.outcome for one in results),
        warnings=dict.fromkeys(text for one in results for text in one.warnings),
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
