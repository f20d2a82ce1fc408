"""The look of every figure, and the marks that figures share."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxenc.report.text import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness. Its yellow is
# left out because it cannot be seen on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
INK, GREY = "#1d2733", "#6b7480"
_DASHES = ("-", "--", "-.", ":")
_LEGEND_ENTRIES = 12
WIDTH, HEIGHT = 4.8, 3.3

SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,  # "$20k–$50k" is a label, not an equation
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "font.size": 10,
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e9ed",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.markersize": 5,
    "svg.fonttype": "none",  # the browser then supplies glyphs for every script
    "svg.hashsalt": "jaxenc",  # the same result gives the same file
}


def wrapped(label: object, width: int, lines: int = 3) -> str:
    """A label broken into short lines, so that a long one cannot squeeze the plot away."""
    parts = textwrap.wrap(plain(label), width) or [""]
    return "\n".join(parts[:lines]) + ("…" if len(parts) > lines else "")


def colour(index: int) -> str:
    """The colour of the series in place ``index``."""
    return COLOURS[index % len(COLOURS)]


def line_style(index: int) -> dict[str, Any]:
    """A colour and a dash, so that series can be told apart without colour too."""
    return {"color": colour(index), "linestyle": _DASHES[index % len(_DASHES)]}


def label_axes(axes: Axes, x: str, y: str, *, percent: str = "") -> None:
    """Name both axes. ``percent`` holds "x", "y" or both for the axes that show shares."""
    axes.set_xlabel(wrapped(x, 36))
    axes.set_ylabel(wrapped(y, 32))
    for name in percent:
        getattr(axes, f"{name}axis").set_major_formatter(
            lambda share, _: f"{round(100 * share, 6):zg}%".replace("-", "−")
        )


def legend(axes: Axes, entries: Mapping[str, Any]) -> None:
    """A key beneath the plot, where it covers no data. ``entries`` maps labels to what was drawn."""
    shown = list(entries.items())[:_LEGEND_ENTRIES]
    labels = [wrapped(label, 48, 2) for label, _ in shown]
    longest = max(len(line) for label in labels for line in label.splitlines() or [""])
    across = max(1, min(len(labels), 60 // (longest + 8)))
    title = f"First {len(shown)} of {len(entries)}" if len(shown) < len(entries) else None
    figure: Any = axes.figure
    handles = [handle for _, handle in shown]
    key = figure.legend(handles, ["."] * len(shown), loc="outside lower center", ncols=across, title=title)
    # Set afterwards, because older Matplotlib drops a label that starts with an underscore.
    for text, label in zip(key.get_texts(), labels, strict=True):
        text.set_text(label)
    rows = -(-len(labels) // across) * (1 + max(label.count("\n") for label in labels))
    figure.set_figheight(figure.get_figheight() + 0.2 * rows)


def curve(axes: Axes, frame: pd.DataFrame, x: str, y: str, **style: Any) -> Any:
    """A line, with the band between ``y_low`` and ``y_high`` where the table has them."""
    (line,) = axes.plot(frame[x].to_numpy(float), frame[y].to_numpy(float), **style)
    if f"{y}_low" in frame and f"{y}_high" in frame:
        ends = frame[[x, f"{y}_low", f"{y}_high"]].to_numpy(float).T
        axes.fill_between(*ends, color=line.get_color(), alpha=0.14, linewidth=0)
    return line


def histogram(axes: Axes, bins: pd.DataFrame, column: str, alpha: float, style: Mapping[str, Any]) -> Any:
    """A shaded outline of the heights in ``column``, over bins that run from ``low`` to ``high``."""
    edges = [*bins["low"], bins["high"].iloc[-1]]
    axes.stairs(bins[column], edges, fill=True, alpha=alpha, color=style["color"])
    return axes.stairs(bins[column], edges, linewidth=1.6, **style)


def label_rows(axes: Axes, labels: Sequence[str], row_height: float, least_height: float = 2.0) -> None:
    """Name the rows at y = 0, 1, … from the top down, and make the figure tall enough for them."""
    axes.set_yticks(np.arange(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.grid(False, axis="y")
    axes.figure.set_figheight(max(least_height, 0.9 + row_height * len(labels)))  # type: ignore[union-attr]


def forest(frame: pd.DataFrame, by: str, column: str, x: str, axes: Axes, *, percent: bool = False) -> None:
    """A forest plot: the estimate in ``column`` and its interval, for each row as labelled in ``by``."""
    places, labels = np.arange(len(frame)), [wrapped(label, 20) for label in frame[by]]
    if f"{column}_low" in frame:
        ends = frame[[f"{column}_low", f"{column}_high"]].to_numpy(float).T
        axes.hlines(places, *ends, color=colour(0), linewidth=2)
    axes.plot(frame[column].to_numpy(float), places, "o", color=colour(0), markersize=6)
    axes.axvline(0, color=GREY, linewidth=1)
    label_rows(axes, labels, 0.2 + 0.17 * max(label.count("\n") for label in labels) + 0.1)
    axes.tick_params(axis="y", length=0)
    axes.locator_params(axis="x", nbins=4)
    label_axes(axes, x, by.capitalize(), percent="x" if percent else "")
