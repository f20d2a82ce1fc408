"""The present and the proposed scorecard, drawn side by side."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxenc.report.sections import Chart, Section, ShownTable
from jaxenc.report.style import GREY, INK, colour, label_axes, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 12
_KEY = "A star marks a changed cell, and brackets a cell that was never seen."
_CAPTIONS = {"present": "Who is recommended now, above the number of people in each cell.", "proposed": _KEY}


def _entry(cell: dict[Any, Any], column: str) -> str:
    """A cell's text on the "present" or "proposed" card: yes, no, a share, or a dash if it is unknown."""
    share = cell[column]
    if column == "proposed" and cell["as_now"]:
        return "as now"
    if np.isnan(share):
        return "–"
    return "yes" if share == 1 else "no" if share == 0 else f"{np.clip(share, 0.01, 0.99):.0%}"


def _places(panel: pd.DataFrame, scores: list[str]) -> tuple[list[np.ndarray], list[list[str]]]:
    """Each cell's row and column, and their labels. A card of one score has one column."""
    found = [pd.factorize(panel[name]) for name in scores]
    places, labels = [codes for codes, _ in found], [list(levels) for _, levels in found]
    return [*places, np.zeros(len(panel), int)][:2], [*labels, [""]][:2]


def _draw_card(panel: pd.DataFrame, scores: list[str], column: str, axes: Axes) -> None:
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Rectangle

    (rows, columns), (down, across) = _places(panel, scores)
    size = min(10.0, 56 / len(across))
    for y, x, cell in zip(rows, columns, panel.to_dict("records"), strict=True):
        share, corner = np.nan_to_num(cell[column]), (x - 0.5, y - 0.5)
        fill = to_rgba(colour(0), 0.06 + 0.94 * share * (1 if cell["seen"] else 0.25))
        hatch = None if cell["seen"] else "///"
        axes.add_patch(Rectangle(corner, 1, 1, facecolor=fill, edgecolor="white", linewidth=2, hatch=hatch))
        text, changed = _entry(cell, column), cell["changed"] and column == "proposed"
        text = text if cell["seen"] or column == "present" else f"({text})"
        ink = GREY if not cell["seen"] else "white" if share > 0.7 else INK
        lift = 0.12 * (column == "present" and cell["seen"])
        axes.text(x, y - lift, text + "*" * changed, ha="center", va="center", color=ink, size=size)
        if lift:
            axes.text(x, y + 0.24, f"{cell['rows']:,}", ha="center", va="center", color=ink, size=0.75 * size)
        if changed:
            inset = (x - 0.45, y - 0.44)
            frame = Rectangle(inset, 0.9, 0.88, fill=False, edgecolor=colour(1), linewidth=2.2, zorder=3)
            axes.add_patch(frame)
    axes.set(xlim=(-0.5, len(across) - 0.5), ylim=(len(down) - 0.5, -0.5))
    letters = max(4, 40 // len(across))
    axes.set_xticks(range(len(across)), [wrapped(label, letters) for label in across], size=size)
    axes.set_yticks(range(len(down)), [wrapped(label, 14, 2) for label in down], size=size)
    axes.grid(False)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    names = [name.partition(": ")[2] for name in scores]
    label_axes(axes, "".join(names[1:]), names[0])
    axes.figure.set_figheight(max(2.4, 0.8 + 0.46 * len(down)))  # type: ignore[union-attr]


def _printed(panel: pd.DataFrame, scores: list[str]) -> pd.DataFrame:
    (rows, columns), (down, across) = _places(panel, scores)
    entries = np.empty((len(down), len(across)), object)
    entries[rows, columns] = [
        ("{}" if cell["seen"] else "({})").format(_entry(cell, "proposed")) + "*" * cell["changed"]
        for cell in panel.to_dict("records")
    ]
    headings = [f"at: {label}" if label else "recommend" for label in across]
    return pd.DataFrame(entries, columns=headings).assign(**{scores[0]: down})[[scores[0], *headings]]


def card_section(cells: pd.DataFrame) -> Section:
    """One pair of cards for each side of the cut and each level of any score beyond the second."""
    names = {axis: axis.partition(": ")[2] for axis in cells if axis.startswith(("side: ", "score: "))}
    scores = [axis for axis in names if axis.startswith("score: ")][:2]
    others = [axis for axis in names if axis not in scores]
    panels = list(cells.groupby(others, sort=False)) if others else [((), cells)]
    across = "".join(f", with {names[axis]} across" for axis in scores[1:])
    charts, tables = [], []
    for place, (levels, panel) in enumerate(panels[:MOST_PANELS]):
        where = "".join(f", {names[axis]} {level}" for axis, level in zip(others, levels, strict=True))
        for column, caption in _CAPTIONS.items():
            name = f"{column}_card" + (f"_{place + 1}" if others else "")
            draw = partial(_draw_card, panel, scores, column)
            charts.append(Chart(name, f"{column.capitalize()} card{where}", caption, draw))
        title = f"The proposed card{where}{across}"
        tables.append(ShownTable(title, _printed(panel, scores), _KEY, terminal=True, folded=True))
    text = "A cell that was never seen gets a new recommendation only if the order of the scores requires it."
    if len(panels) > MOST_PANELS:
        text += f" The first {MOST_PANELS} of {len(panels)} cards are drawn, and the table lists every cell."
    listing = ShownTable("Every cell", cells, percent=["present", "proposed"], folded=True)
    return Section("The cards", text, charts, [*tables, listing])
