"""A rule that gives each leaf of a partition of the features its own chance of encouragement."""

from typing import Any, ClassVar, Self

import numpy as np

from jaxenc.files.table import Table
from jaxenc.policies.policy import Policy
from jaxenc.policies.reasons import from_contributions
from jaxenc.study.encoding import Encoder

SPREAD = (-1.5, -0.7, 0.0, 0.7, 1.5)
"""The values of a quantity, in standard deviations, with which a reason compares a person's own."""


class PartitionPolicy(Policy):
    """Node i sends a row to ``children[i, 0]`` if its ``feature[i]`` is at most ``threshold[i]``.

    Children come after their parent. A leaf has children of −1, and answers with ``chance[i]``.
    """

    kind: ClassVar[str] = "tree"

    def __init__(self, encoder: Encoder, nodes: dict[str, np.ndarray], trained_on: str | None = None) -> None:
        self.encoder, self.nodes, self.trained_on = encoder, nodes, trained_on

    @property
    def columns(self) -> tuple[str, ...]:
        return self.encoder.columns

    def _chance(self, matrix: np.ndarray) -> np.ndarray:
        children, feature, threshold = (self.nodes[name] for name in ("children", "feature", "threshold"))
        node, moving = np.zeros(len(matrix), int), np.arange(len(matrix))
        while len(moving := moving[children[node[moving], 0] >= 0]):
            at = node[moving]
            node[moving] = children[at, (matrix[moving, feature[at]] > threshold[at]).astype(int)]
        return self.nodes["chance"][node]

    def _probability(self, table: Table) -> tuple[np.ndarray, tuple[str, ...]]:
        matrix, notes = self.encoder.transform(table)
        return self._chance(matrix), notes

    def _reasons(self, table: Table) -> np.ndarray:
        """Each chance is set against its mean over a few values of a feature, or over a category's levels."""
        matrix = self.encoder.transform(table).matrix
        chance, moved = self._chance(matrix), []
        for one, place in zip(self.encoder.encodings, self.encoder.slices.values(), strict=True):
            other, width, total = matrix.copy(), len(one.names), np.zeros(len(matrix))
            values = np.eye(width) if one.kind == "category" else np.outer(SPREAD, np.eye(width)[0])
            for value in values:
                other[:, place] = value
                total += chance - self._chance(other)
            moved.append(total / len(values))
        table = table.knowing(self.encoder.spellings, self.encoder.value_labels)
        return from_contributions(
            table, self.encoder.kinds, np.reshape(moved, (-1, len(table))), self._labels
        )

    def _state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return {"encoder": self.encoder.to_dict()}, self.nodes

    @classmethod
    def _restore(cls, meta: dict[str, Any], arrays: dict[str, np.ndarray], model: Any) -> Self:
        encoder, children = Encoder.from_dict(meta["encoder"]), arrays["children"]
        count, inner = len(children), np.flatnonzero(children[:, 0] >= 0)
        feature = arrays["feature"][inner]
        shapes = [arrays[name].shape for name in ("children", "feature", "threshold", "chance")]
        if (
            not count
            or shapes != [(count, 2), (count,), (count,), (count,)]
            or not children.dtype.kind == feature.dtype.kind == "i"
            or ((children[inner] <= inner[:, None]) | (children[inner] >= count)).any()
            or ((feature < 0) | (feature >= len(encoder.names))).any()
        ):
            raise ValueError("its nodes do not form a tree over its features")
        return cls(encoder, arrays)
