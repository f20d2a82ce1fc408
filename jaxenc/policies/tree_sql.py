"""A tree as a CASE expression in standard SQL.

Each question is put so that a blank, which is NULL, and an unseen category fail it and fall to ELSE.
"""

import string
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxenc.files import words
from jaxenc.policies.reasons import value_text
from jaxenc.policies.tree_text import Condition, conditions
from jaxenc.solver.trees.rule import LEAF, TreeRule
from jaxenc.study.encoding import Category, Encoder
from jaxenc.study.labels import DisplayLabels
from jaxenc.study.offers import Offers

_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)
_USUAL_ANSWERS = ("1", "0", "true", "false", "yes", "no")


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _spellings(label: str) -> list[str]:
    """The ways in which LOWER can return a label. In SQLite it lowers only the letters of ASCII."""
    key = words.key(label)
    cased = (one.translate(_ASCII_LOWER) for one in (label, label.upper(), label.title()))
    return [label.lower(), *cased, key, *([f"{key}.0"] if key.lstrip("-").isdigit() else [])]


class SqlWriter:
    """Writes one tree. ``answers`` holds the words for yes and no that each such column had in training."""

    def __init__(
        self, rule: TreeRule, encoder: Encoder, offers: Offers, answers: Mapping[str, Sequence[str]]
    ) -> None:
        self.rule, self.encoder, self.offers, self.answers = rule, encoder, offers, answers

    def _among(self, column: str, labels: Iterable[str]) -> str:
        """The test that a column holds one of some labels, or the code that its file had for one."""
        labels = list(labels)
        keys, coded = set(map(words.key, labels)), self.encoder.value_labels.get(column, {}).items()
        labels += [code for code, label in coded if words.key(label) in keys]
        listed = ", ".join(map(_literal, dict.fromkeys(one for label in labels for one in _spellings(label))))
        return f"LOWER(TRIM(CAST({identifier(column)} AS VARCHAR))) IN ({listed})" if listed else "1 = 0"

    def _answer(self, column: str, wanted: Iterable[float]) -> str:
        known = {word: words.TRUTH[word] for word in (*_USUAL_ANSWERS, *self.answers.get(column, ()))}
        coded = self.encoder.value_labels.get(column, {}).items()
        known |= {label: float(code) for code, label in coded if code in ("0", "1")}
        return self._among(column, [word for value in wanted for word in known if known[word] == value])

    def _quantity(self, column: str) -> str:
        """A column, with the numbers that stand for missing made NULL."""
        text = identifier(column)
        for entry in self.encoder.spellings.get("missing", ()):
            name, sign, value = entry.rpartition("=")
            if words.is_number(code := words.key(value)) and (
                not sign or words.name_key(name) == words.name_key(column)
            ):
                text = f"NULLIF({text}, {code})"
        return text

    def _test(self, condition: Condition) -> str:
        one, above, at_most = condition[:3]
        if isinstance(one, Category):
            return self._among(one.column, np.array(one.levels, object)[condition.levels[: len(one.levels)]])
        if one.kind == "binary":
            return self._answer(one.column, [value for value in (0, 1) if above < value <= at_most])
        end, below = (at_most, True) if np.isinf(above) else (above, False)
        if np.isinf(end):
            return f"{self._quantity(one.column)} IS NOT NULL"
        if one.kind == "date":
            next_day = _literal(value_text(DisplayLabels(), one.column, "date", end + 1))
            return f"{identifier(one.column)} {'<' if below else '>='} {next_day}"
        return f"{self._quantity(one.column)} {'<=' if below else '>'} {words.number_text(float(end))}"

    def _leaf(self, node: int, arms: Sequence[int]) -> str:
        needs, terms = dict(self.offers.eligible), []
        for arm in arms:
            if chance := float(self.rule.chances[node, arm - 1]):
                column = needs.get(self.offers.arms[arm])
                able = column and f"CASE WHEN {self._answer(column, [1])} THEN {chance!r} ELSE 0.0 END"
                terms.append(able or repr(chance))
        return " + ".join(terms) or "0.0"

    def chance(self, arms: Sequence[int], node: int = 0, indent: str = "") -> str:
        """The chance of getting one of these encouragements, each given by its place among the arms."""
        if self.rule.feature[node] == LEAF:
            return self._leaf(node, arms)
        left = not self.rule.blank_left[node]
        (condition,), inner = conditions(self.rule, self.encoder, [(node, left)]), indent + "  "
        passing, other = (self.chance(arms, 2 * node + 2 - side, inner) for side in (left, not left))
        return f"CASE\n{inner}WHEN {self._test(condition)} THEN {passing}\n{inner}ELSE {other}\n{indent}END"
