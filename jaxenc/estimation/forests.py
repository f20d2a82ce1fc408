"""Predicting from scikit-learn's boosted trees by table, several times as fast as walking them.

A tree of eight leaves asks at most seven questions. Their answers are the bits of one byte, which picks the
leaf from a table, so no row takes a branch.
"""

from typing import Any, NamedTuple

import numpy as np

LEAVES = 8
_QUESTIONS = LEAVES - 1
_CELLS = 2**17
"""Rows times trees that are looked up at once: few enough to stay in the cache."""


class Forest(NamedTuple):
    """Boosted trees as questions and tables."""

    baseline: float
    thresholds: dict[int, np.ndarray]  # of each column that is asked about, in the order of the questions
    questions: np.ndarray  # [7, trees] places among those
    tables: np.ndarray  # [trees, 128] the leaf's value for each set of answers

    @classmethod
    def of(cls, model: Any) -> "Forest | None":
        """A fitted model's trees. They are private to scikit-learn, and None if it has moved them."""
        try:
            trees = [tree.nodes for (tree,) in model._predictors]
            nodes = np.stack([np.resize(tree, 2 * LEAVES - 1) for tree in trees])
            leaf, baseline = nodes["is_leaf"] > 0, model._baseline_prediction.item()
            column, exact, value = nodes["feature_idx"], nodes["num_threshold"], nodes["value"]
            children = np.stack([nodes["right"], nodes["left"]])
        except (AttributeError, ValueError, TypeError):
            return None
        # Rounded down, a threshold gives every float32 the answer that it had.
        threshold = exact.astype(np.float32)
        threshold = np.where(threshold > exact, np.nextafter(threshold, -np.inf), threshold)
        tree, asking = np.arange(len(trees))[:, None], np.argsort(leaf, axis=1, kind="stable")[:, :_QUESTIONS]
        asked = np.stack([column[tree, asking].T.ravel(), threshold[tree, asking].T.ravel()], axis=1)
        distinct, questions = np.unique(asked, axis=0, return_inverse=True)
        of, limits = distinct[:, 0].astype(int), distinct[:, 1].astype(np.float32)
        thresholds = {one: limits[of == one] for one in np.unique(of).tolist()}

        answers, bit = np.arange(2**_QUESTIONS), _QUESTIONS - np.cumsum(~leaf, axis=1).clip(max=_QUESTIONS)
        at = np.zeros((len(trees), len(answers)), int)
        for _ in range(_QUESTIONS):
            at = np.where(leaf[tree, at], at, children[answers >> bit[tree, at] & 1, tree, at])
        return cls(baseline, thresholds, questions.reshape(_QUESTIONS, -1), value[tree, at])

    def predict(self, columns: np.ndarray) -> np.ndarray:
        """The sum of the trees for [d, n] float32 columns with no blank: a mean, or its log-odds."""
        total, size = np.empty(columns.shape[1]), max(_CELLS // len(self.tables), 1)
        first = self.tables.shape[1] * np.arange(len(self.tables))[:, None]
        for start in range(0, len(total), size):
            some = columns[:, start : start + size]
            answers = np.concatenate([some[one] <= own[:, None] for one, own in self.thresholds.items()])
            code = answers.view(np.uint8)[self.questions[0]]
            for question in self.questions[1:]:
                code += code + answers.view(np.uint8)[question]
            total[start : start + size] = self.tables.take(first + code, mode="wrap").sum(axis=0)
        return self.baseline + total
