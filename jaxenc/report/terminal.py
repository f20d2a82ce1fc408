"""A short summary of a result for the terminal.

Everything is passed to Rich as ``Text``, so that a label is never read as markup or as an emoji code.
"""

from collections.abc import Iterator
from dataclasses import replace

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from jaxenc.estimation.result import Result
from jaxenc.report.explanation import rule_lines
from jaxenc.report.layouts import layout, sections
from jaxenc.report.text import Column, columns, plain

_LABEL_WIDTH = 20
_ASCII = str.maketrans({"−": "-", "–": "-", "∞": "inf", "×": "x", "•": "*", "’": "'"})


def _text(console: Console, text: str, style: str = "") -> Text:
    """Text that this console's encoding can write."""
    text = plain(text)
    if not console.encoding.startswith("utf"):
        text = text.translate(_ASCII).encode(console.encoding, "backslashreplace").decode(console.encoding)
    return Text(text, style)


def _width(column: Column) -> int:
    """The room that a column needs if only its words may wrap."""
    widest = max(map(cell_len, (text for cell in column.cells for text in cell)), default=0)
    longest_word = max(map(cell_len, column.heading.split()), default=0)
    return 2 + max(widest if column.numeric else min(widest, _LABEL_WIDTH), longest_word)


def _blocks(shown: list[Column], width: int) -> Iterator[list[Column]]:
    """The columns in blocks that fit the terminal, so that no number is broken. Each repeats the first."""
    block = shown[:2]
    for column in shown[2:]:
        if sum(map(_width, [*block, column])) > width + 2:
            yield block
            block = shown[:1]
        block = [*block, column]
    yield block


def _grid(console: Console, shown: list[Column]) -> Grid:
    grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column in shown:
        grid.add_column(
            _text(console, column.heading),
            justify="right" if column.numeric else "left",
            max_width=_width(column) - 2 if column.numeric or console.width < 100 else 40,
            overflow="fold",
        )
    for row in zip(*(column.cells for column in shown), strict=True):
        lines = ([_text(console, cell.text), _text(console, cell.interval, "dim")] for cell in row)
        grid.add_row(*(Text("\n").join(line for line in cell if line) for cell in lines))
    return grid


def _list(console: Console, items: list[tuple[str, str]]) -> Grid:
    """Sentences that wrap beside their marks."""
    grid = Grid.grid(padding=(0, 1))
    grid.add_column()
    grid.add_column(overflow="fold", max_width=108)
    for mark, sentence in items:
        grid.add_row(_text(console, mark), _text(console, sentence))
    return grid


def show(result: Result, console: Console) -> None:
    """Print the findings and the main tables. Warnings are the caller's, since they go to another stream."""
    console.print(_text(console, layout(result).title, "bold"))
    console.print(_list(console, [("•", finding) for finding in result.findings]))
    if rules := list(rule_lines(result.tables())):
        console.print()
        console.print(_text(console, "The rules", "bold"))
        console.print(_list(console, rules))
    for table in (table for section in sections(result) for table in section.tables if table.terminal):
        omitted = [name + end for name in table.terminal_omits for end in ("", "_low", "_high")]
        shown = columns(replace(table, frame=table.frame.drop(columns=omitted, errors="ignore")))
        for index, block in enumerate(_blocks(shown, console.width)):
            console.print()
            console.print(_text(console, table.title + (", continued" if index else ""), "bold"))
            console.print(_grid(console, block))
    console.print()
