"""A tree's questions in words."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxenc.policies.reasons import value_text
from jaxenc.solver.trees.rule import TreeRule
from jaxenc.study.encoding import Category, Encoder, Quantity
from jaxenc.study.labels import DisplayLabels
from jaxenc.wording.phrases import either

MOST_LISTED = 6
"""Beyond so many levels, a condition names the others if they are far fewer."""


class Condition(NamedTuple):
    """What some turns of a tree require of one column."""

    encoding: Quantity | Category
    above: float
    at_most: float
    levels: np.ndarray  # of a category, those that pass
    blank: bool  # whether a blank or an unseen value passes

    def text(self, labels: DisplayLabels, is_blank: bool = False) -> str:
        """In words, for anyone or for someone whose value ``is_blank``. Blanks are named if training had
        any."""
        one = self.encoding
        if is_blank:
            return f"{labels.column(one.column)} is blank{' or unseen' if isinstance(one, Category) else ''}"
        allowed = self._levels(labels) if isinstance(one, Category) else self._range(labels)
        implied = bool(allowed) and allowed[0].startswith("anything but")
        blank = ["blank"] if self.blank and (one.blanks or not allowed) and not implied else []
        return f"{labels.column(one.column)} is {either([*allowed, *blank])}"

    def _levels(self, labels: DisplayLabels) -> list[str]:
        assert isinstance(self.encoding, Category)
        names = [labels.value(self.encoding.column, name) or name for name in self.encoding.levels]
        passing, others = (
            [name for name, own in zip(names, self.levels, strict=False) if own == side]
            for side in (True, False)
        )
        if self.blank and others and len(passing) > max(MOST_LISTED, 2 * len(others)):
            return [f"anything but {either(others)}"]
        return passing

    def _range(self, labels: DisplayLabels) -> list[str]:
        column, kind = self.encoding.column, self.encoding.kind
        if self.above >= self.at_most:
            return []
        if np.isinf([self.above, self.at_most]).all():
            return ["not blank"]
        if kind == "binary":
            return [value_text(labels, column, kind, float(self.at_most >= 1))]
        words = ("after", "on or before") if kind == "date" else ("over", "at most")
        ends = zip(words, (self.above, self.at_most), strict=True)
        return [
            " and ".join(
                f"{word} {value_text(labels, column, kind, end)}" for word, end in ends if np.isfinite(end)
            )
        ]


def conditions(rule: TreeRule, encoder: Encoder, turns: Iterable[tuple[int, bool]]) -> list[Condition]:
    """One condition for each column that the ``turns`` ask about. Each is a node, and whether it goes
    left."""
    found: dict[int, Condition] = {}
    for node, left in turns:
        place, cut = int(rule.feature[node]), float(rule.cut[node])
        so_far = found.get(place, Condition(encoder.encodings[place], -np.inf, np.inf, np.array(True), True))
        found[place] = Condition(
            so_far.encoding,
            so_far.above if left else np.fmax(so_far.above, cut),
            np.fmin(so_far.at_most, cut) if left else so_far.at_most,
            so_far.levels & (rule.levels[node] == left),
            so_far.blank and bool(rule.blank_left[node]) == left,
        )
    return list(found.values())
