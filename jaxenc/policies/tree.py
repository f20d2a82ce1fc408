"""One learned decision tree, in the user's own units."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxenc.errors import DataError
from jaxenc.estimation.arms import any_arm
from jaxenc.files import words
from jaxenc.files.table import Table
from jaxenc.policies import reasons
from jaxenc.policies.policy import Policy
from jaxenc.policies.priority import subset_sums
from jaxenc.policies.shorter import ShorterLists, stored_cap
from jaxenc.policies.tree_features import tree_values
from jaxenc.policies.tree_sql import SqlWriter, identifier
from jaxenc.policies.tree_text import Condition, conditions
from jaxenc.solver.trees.rule import DEEPEST, LEAF, TreeRule, path_to
from jaxenc.study.arms import find_arm
from jaxenc.study.encoding import Category, Encoder
from jaxenc.study.offers import Offers
from jaxenc.wording.sentences import say

_ARRAYS = ("feature", "cut", "levels", "blank_left", "chances")


@dataclass(frozen=True, eq=False, repr=False)
class TreePolicy(Policy):
    """Gives each person the chances of their leaf. A shorter list keeps the tree and changes the chances.

    ``rows``, ``share`` and ``worth`` give for each node its training rows, their weighted share, and the mean
    gain expected there from its likeliest arm, or its best if it has none.
    """

    kind = "decision-tree"
    encoder: Encoder
    rule: TreeRule
    rows: np.ndarray
    share: np.ndarray
    worth: np.ndarray
    answers: Mapping[str, Sequence[str]]
    trained_on: str | None = None
    shorter: ShorterLists | None = None
    at_most: int | None = None
    _offers: Offers = field(default_factory=Offers)

    @classmethod
    def of(
        cls, encoder: Encoder, rule: TreeRule, table: Table, weights: np.ndarray, gain: Any, **rest: Any
    ) -> Self:
        """The policy of a rule that was trained on ``table``. It reads only the columns that it asks
        about."""
        used, feature = np.unique(np.r_[LEAF, rule.feature], return_inverse=True)
        kept = tuple(encoder.encodings[place] for place in used[1:])
        labelled = {one.column: known for one in kept if (known := encoder.value_labels.get(one.column))}
        encoder = replace(encoder, encodings=kept, value_labels=labelled)
        rule = replace(
            rule, feature=feature[1:] - 1, chances=_summing_to_one(rule.chances), columns=len(kept)
        )
        offers, nodes = rest["_offers"], len(rule.feature)
        leaf = rule.leaf(tree_values(encoder, offers, table)[0])
        share = np.bincount(leaf, weights, nodes)
        gains = np.stack([np.bincount(leaf, weights * line, nodes) for line in np.atleast_2d(gain)], axis=1)
        arm = np.where(rule.chances.any(axis=1), rule.chances.argmax(axis=1), gains.argmax(axis=1))
        worth = gains[np.arange(nodes), arm] / np.maximum(share, 1e-300)
        asked = [
            *(one.column for one in kept if one.kind == "binary"),
            *(name for _, name in offers.eligible),
        ]
        answers = {name: sorted(words.TRUTH.keys() & table.cells(name).keys()) for name in asked}
        if (shorter := rest.get("shorter")) is not None:
            rest["shorter"] = shorter._replace(rules=_summing_to_one(shorter.rules.chances))
        return cls(
            encoder, rule, np.bincount(leaf, minlength=nodes), share / share.sum(), worth, answers, **rest
        )

    def __repr__(self) -> str:
        rules = self.rules()
        lines = (
            f"  {line.rule}: {self._offer(node)}"
            for line, node in zip(rules.itertuples(), self.rule.leaves(), strict=True)
        )
        return "\n".join([f"<tree policy; leaves: {len(rules)}", *lines]) + ">"

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.encoder.columns, *self._offers.columns)))

    def _leaves(self, table: Table) -> tuple[np.ndarray, list[str]]:
        table = table.knowing(self.encoder.spellings, self.encoder.value_labels)
        values, notes = tree_values(self.encoder, self._offers, table)
        return self.rule.leaf(values), [*notes, *self._offers.notes(table)]

    def _reader(self, table: Table) -> tuple[Callable[[Any], np.ndarray], list[str]]:
        (leaf, notes), allowed = self._leaves(table), self._offers.allowed(table)

        def apply(chances: np.ndarray) -> np.ndarray:
            found = chances[leaf].T
            return (found[0] if len(found) == 1 else found) * (True if allowed is None else allowed)

        return apply, notes

    def _probability(self, table: Table) -> tuple[np.ndarray, list[str]]:
        apply, notes = self._reader(table)
        return apply(self.rule.chances), notes

    def _how_shortened(self) -> str:
        return say("list-shortened-in-tree")

    def _standing(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        leaves, leaf = self.rule.leaves(), self._leaves(table)[0]
        ranks = np.zeros(len(self.worth))
        ranks[leaves] = (self.worth[leaves].argsort().argsort() + 0.5) / len(leaves)
        return np.concatenate([*map(subset_sums, self.rule.chances[leaves])]), ranks[leaf]

    def _conditions(self, node: int) -> list[Condition]:
        return conditions(self.rule, self.encoder, path_to(node))

    def _reasons(self, table: Table) -> np.ndarray:
        by_node = np.full((len(self.worth), reasons.REASONS), "", object)
        for node in self.rule.leaves():
            by_node[node] = reasons.from_conditions(
                [one.text(self._labels) for one in self._conditions(node)]
            )
        table = table.knowing(self.encoder.spellings, self.encoder.value_labels)
        values = tree_values(self.encoder, self._offers, table)[0]
        found = by_node[leaf := self.rule.leaf(values)]
        # Someone with a blank follows a side whose words need not mention blanks.
        for node in np.unique(leaf[np.isnan(values).any(axis=1)]):
            places, rows = (
                [self.encoder.encodings.index(one.encoding) for one in self._conditions(node)],
                leaf == node,
            )
            patterns, which = np.unique(np.isnan(values[rows][:, places]), axis=0, return_inverse=True)
            texts = [
                reasons.from_conditions(
                    [
                        one.text(self._labels, blank)
                        for one, blank in zip(self._conditions(node), pattern, strict=True)
                    ]
                )
                for pattern in patterns
            ]
            found[rows] = np.array(texts, object)[which.ravel()]
        return found

    def _offer(self, node: int) -> str:
        """What a leaf gives, in words."""
        several, given = len(self.arms) > 2, []
        for arm, chance in zip(self.arms[1:], self.rule.chances[node].tolist(), strict=True):
            given += [say("leaf-offer", several=several, arm=arm, drawn=chance < 1, chance=chance)] * (
                chance > 0
            )
        return ", ".join(given) or str(say("leaf-offers-nothing"))

    def rules(self) -> pd.DataFrame:
        lines = []
        for number, node in enumerate(self.rule.leaves(), 1):
            met, chances = self._conditions(node), self.rule.chances[node]
            every = np.r_[max(1 - chances.sum(), 0), chances]
            line = {
                "leaf": number,
                "rule": "; and ".join(one.text(self._labels) for one in met) or "everyone",
            }
            line |= {"arm": self.arms[1 + chances.argmax() if chances.any() else 0]}
            line |= {"probability": min(float(any_arm(chances[:, None])[0]), 1.0)}
            if len(self.arms) > 2:
                line |= {f"probability_{arm}": chance for arm, chance in zip(self.arms, every, strict=True)}
            blanks = ", ".join(self._labels.column(one.encoding.column) for one in met if one.blank)
            lines.append(
                line | {"share": self.share[node], "rows": self.rows[node], "takes_blanks_in": blanks}
            )
        return pd.DataFrame(lines)

    def _nodes(self) -> pd.DataFrame:
        """One row for each node, parents first: the answer that leads to it, and what any leaf gives."""
        lines, leaves = [], self.rule.leaves()
        for node in sorted({step for leaf in leaves for step in (leaf, *(at for at, _ in path_to(leaf)))}):
            last = conditions(self.rule, self.encoder, path_to(node)[-1:])
            lines.append(
                {
                    "node": node,
                    "answer": last[0].text(self._labels) if last else "everyone",
                    "takes_blanks": bool(last and last[0].blank and not last[0].encoding.blanks),
                    "share": self.share[self.rule.leaves(node)].sum(),
                    "leaf": leaves.index(node) + 1 if node in leaves else 0,
                    "offer": self._offer(node) if node in leaves else "",
                    "probability": self.rule.chances[node].sum() if node in leaves else np.nan,
                }
            )
        return pd.DataFrame(lines)

    def sql(self, arm: Any = None) -> str:
        if self._offers.cluster is not None:
            raise DataError(
                "This tree decides for whole clusters, which one CASE expression cannot do. Use assign, or "
                "apply rules() to a table of the clusters' means."
            )
        writer, every = (
            SqlWriter(self.rule, self.encoder, self._offers, self.answers),
            range(1, len(self.arms)),
        )
        place = None if arm is None else find_arm(self.arms, arm, "arm")
        text = writer.chance([place] if place else every)
        text = text if text.startswith("CASE") else f"CASE WHEN 1 = 1 THEN {text} END"
        return f"1 - ({text})" if place == 0 else text

    def _query(self) -> str:
        """A whole query, which adds the chances that ``assign`` writes to a table called people."""
        by_arm = {f"probability_{arm}": arm for arm in self.arms} if len(self.arms) > 2 else {}
        columns = (
            f"{self.sql(arm)} AS {identifier(name)}" for name, arm in ({"probability": None} | by_arm).items()
        )
        return "SELECT people.*,\n" + ",\n".join(columns) + "\nFROM people;\n"

    def _state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        meta: dict[str, Any] = {
            "encoder": self.encoder.to_dict(),
            "offers": asdict(self._offers),
            "at_most": self.at_most,
        }
        meta |= {
            "answers": self.answers,
            "depth": int(self.rule.depth),
            "distance": float(self.rule.distance),
        }
        arrays = {name: np.asarray(getattr(self.rule, name)) for name in _ARRAYS}
        arrays |= {"rows": self.rows, "share": self.share, "worth": self.worth}
        if self.shorter is not None:
            arrays["shorter"] = self.shorter.rules
            meta |= self.shorter.to_dict()
        return meta, arrays

    @classmethod
    def _restore(cls, meta: dict[str, Any], arrays: dict[str, np.ndarray], model: Any) -> Self:
        encoder, offers = Encoder.from_dict(meta["encoder"]), Offers.from_dict(meta["offers"])
        figures = int(meta["depth"]), float(meta["distance"]), len(encoder.encodings)
        rule, shorter = TreeRule(*(arrays[name] for name in _ARRAYS), *figures), None  # type: ignore[call-arg, arg-type]
        by_node = [arrays[name] for name in ("rows", "share", "worth")]
        _check(rule, encoder, len(offers.arms), by_node, arrays.get("shorter", rule.chances[None]))
        if "shorter" in arrays:
            shorter = ShorterLists.stored(arrays["shorter"], meta, len(offers.arms))
        answers = {
            str(name): [word for word in seen if word in words.TRUTH]
            for name, seen in meta["answers"].items()
        }
        return cls(encoder, rule, *by_node, answers, None, shorter, stored_cap(meta["at_most"]), offers)  # type: ignore[call-arg, arg-type]


def _summing_to_one(chances: Any) -> np.ndarray:
    """Leaves' chances in float64. Where some arm is certain, they sum to one and not to one less rounding."""
    chances = np.asarray(chances, float)
    total = chances.sum(axis=-1, keepdims=True)
    return chances / np.where(total > 1 - 1e-6, total, 1)


def _check(
    rule: TreeRule, encoder: Encoder, arms: int, by_node: list[np.ndarray], shorter: np.ndarray
) -> None:
    nodes = len(rule.feature)
    inner, every = np.flatnonzero(rule.feature != LEAF), np.concatenate([rule.chances[None], shorter])
    asked = [encoder.encodings[place] for place in rule.feature[inner]]
    if not (
        nodes in [2 ** (depth + 1) - 1 for depth in range(DEEPEST + 1)]
        and {array.shape for array in (rule.feature, rule.cut, rule.blank_left, *by_node)} == {(nodes,)}
        and (rule.levels.dtype, rule.levels.ndim, len(rule.levels)) == (bool, 2, nodes)
        and every.shape[1:] == (nodes, arms - 1)
        and (inner < nodes // 2).all()
        and rule.feature.min() >= LEAF
        and [isinstance(one, Category) for one in asked] == np.isnan(rule.cut[inner]).tolist()
        and all(len(one.levels) <= rule.levels.shape[1] for one in asked if isinstance(one, Category))
        and ((every >= 0) & (every.sum(axis=-1, keepdims=True) <= 1 + 1e-6)).all()
    ):
        raise ValueError("its nodes do not form a tree over its features")
