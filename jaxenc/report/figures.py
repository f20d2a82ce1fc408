"""The figures of a result, as Matplotlib figures and as SVG. Neither touches pyplot's state."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from jaxenc.estimation.result import Result
from jaxenc.report.layouts import sections
from jaxenc.report.sections import Chart
from jaxenc.report.style import HEIGHT, SETTINGS, WIDTH, wrapped


@contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def _draw(chart: Chart) -> Figure:
    figure = Figure(figsize=(WIDTH, HEIGHT), layout="constrained")
    chart.draw(figure.add_subplot())
    return figure


def figures(result: Result) -> dict[str, Figure]:
    """Every figure in the report of ``result``, by name. Save one with its ``savefig``."""
    drawn = {}
    with _styled():
        for chart in (chart for section in sections(result) for chart in section.charts):
            figure = drawn[chart.name] = _draw(chart)
            figure.suptitle(wrapped(chart.title, 50), fontsize=11)
            figure.set_figheight(figure.get_figheight() + 0.3)
    return drawn


def svg(chart: Chart) -> bytes:
    """One chart as an SVG file, without its title, which the page sets as text."""
    file = io.BytesIO()
    with _styled():
        # savefig would draw each figure twice.
        canvas = FigureCanvasSVG(_draw(chart))
        canvas.print_svg(file, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    return file.getvalue()
