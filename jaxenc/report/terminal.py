"""A short summary of a result for the terminal.

Everything is passed to Rich as ``Text``, so that a label is never read as markup or as an emoji code.
"""

from rich import box
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from jaxenc.estimation.result import Result
from jaxenc.report.layouts import layout, sections
from jaxenc.report.sections import Table
from jaxenc.report.text import columns, plain

_ASCII = str.maketrans({"−": "-", "–": "-", "∞": "inf", "×": "x", "•": "*", "’": "'"})


def _text(console: Console, text: str, style: str = "") -> Text:
    """Text that this console's encoding can write."""
    text = plain(text)
    if not console.encoding.startswith("utf"):
        text = text.translate(_ASCII).encode(console.encoding, "backslashreplace").decode(console.encoding)
    return Text(text, style)


def _grid(console: Console, table: Table) -> Grid:
    shown = columns(table)
    grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column in shown:
        grid.add_column(
            _text(console, column.heading), justify="right" if column.numeric else "left", overflow="fold"
        )
    for row in zip(*(column.cells for column in shown), strict=True):
        lines = ([_text(console, cell.text), _text(console, cell.interval, "dim")] for cell in row)
        grid.add_row(*(Text("\n").join(line for line in cell if line) for cell in lines))
    return grid


def show(result: Result, console: Console) -> None:
    """Print the findings and the main tables. Warnings are the caller's, since they go to another stream."""
    console.print(_text(console, layout(result).title, "bold"))
    findings = Grid.grid(padding=(0, 1))
    findings.add_column()
    findings.add_column(overflow="fold", max_width=108)
    for finding in result.findings:
        findings.add_row(_text(console, "•"), _text(console, finding))
    console.print(findings)
    for table in (table for section in sections(result) for table in section.tables if table.terminal):
        console.print()
        console.print(_text(console, table.title, "bold"))
        console.print(_grid(console, table))
    console.print()
