"""A rule that gives each leaf of a partition of the features its own chance of encouragement."""

from typing import Any, ClassVar, Self

import numpy as np

from jaxenc.data.encoding import Encoder
from jaxenc.data.table import Table
from jaxenc.policies.policy import Policy


class TreePolicy(Policy):
    """Node i sends a row to ``children[i, 0]`` if its ``feature[i]`` is at most ``threshold[i]``.

    Children come after their parent. A leaf has children of −1, and answers with ``chance[i]``.
    """

    kind: ClassVar[str] = "tree"

    def __init__(self, encoder: Encoder, nodes: dict[str, np.ndarray], trained_on: str | None = None) -> None:
        self.encoder, self.nodes, self.trained_on = encoder, nodes, trained_on

    @property
    def columns(self) -> tuple[str, ...]:
        return self.encoder.columns

    def _probability(self, table: Table) -> tuple[np.ndarray, tuple[str, ...]]:
        matrix, notes = self.encoder.transform(table)
        children, feature, threshold = (self.nodes[name] for name in ("children", "feature", "threshold"))
        node, moving = np.zeros(len(matrix), int), np.arange(len(matrix))
        while len(moving := moving[children[node[moving], 0] >= 0]):
            at = node[moving]
            node[moving] = children[at, (matrix[moving, feature[at]] > threshold[at]).astype(int)]
        return self.nodes["chance"][node], notes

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
