"""The regressions that can estimate a nuisance on the host: the GLM and boosted trees."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.special import expit

from jaxenc.estimation.forests import LEAVES, Forest
from jaxenc.estimation.glm import GLM, design_effect, fit_glm, indicator_steps
from jaxenc.estimation.moments import Sample
from jaxenc.threads import in_parallel, in_worker, one_thread

Predictor = Callable[[np.ndarray], np.ndarray]
"""Maps rows of a matrix to the target's expectation."""

# Past these sizes a built-in model trains on a random subset, since its error is already far below the
# estimate's. Every row is still predicted and scored.
MOST_CELLS = 20_000_000
ALWAYS_ALLOWED_ROWS = 50_000
MOST_TREE_ROWS = 200_000
MOST_TREES = 200
# Further or rarer indicators reach the trees through the GLM's prediction alone.
LEAST_TREE_VARIANCE = 0.02
MOST_TREE_INDICATORS = 32
# A stored cell of a sparse matrix costs about as much as this many of a dense one.
SPARSE_COST = 8
ROWS_WORTH_THREADS = 50_000
CHUNK_CELLS = 1_000_000


def thin(rows: np.ndarray, most: int, seed: int) -> np.ndarray:
    """At most so many of the ``rows``, drawn at random and kept in order."""
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(seed).choice(rows, most, replace=False))


@dataclass(frozen=True, eq=False)
class Task:
    """One regression: a target, the rows on which it is known, and the columns that predict it."""

    name: str
    matrix: np.ndarray  # [n, d]
    target: np.ndarray  # [n]
    known: np.ndarray  # [n] booleans
    sample: Sample
    seed: int

    @cached_property
    def levels(self) -> np.ndarray:
        """The target's distinct values."""
        return np.unique(self.target[self.known])

    @cached_property
    def steps(self) -> np.ndarray:
        """The distance between the values of each column that takes two, and 0 for the others."""
        return indicator_steps(self.matrix[self._subsample].T)

    @cached_property
    def _subsample(self) -> np.ndarray:
        return thin(np.arange(len(self.matrix)), ALWAYS_ALLOWED_ROWS, self.seed)

    @cached_property
    def tree_columns(self) -> np.ndarray:
        """The columns that are worth a tree's splits."""
        spread = self.matrix[self._subsample].var(axis=0) / np.where(self.steps > 0, self.steps**2, np.inf)
        common = np.argsort(-spread, kind="stable")[:MOST_TREE_INDICATORS]
        quantities = np.flatnonzero(self.steps == 0)
        return np.union1d(quantities, common[spread[common] >= LEAST_TREE_VARIANCE])

    @cached_property
    def _stored(self) -> Any:
        """The matrix, made sparse if it is mostly the zeros of one-hot columns."""
        mostly_zero = SPARSE_COST * np.count_nonzero(self.matrix) < self.matrix.size
        return sparse.csr_array(self.matrix) if mostly_zero else self.matrix

    def glm(self, rows: np.ndarray) -> GLM:
        """The GLM of the target on ``rows``."""
        cells = self._stored.size * (SPARSE_COST if sparse.issparse(self._stored) else 1)
        rows = thin(rows, max(ALWAYS_ALLOWED_ROWS, MOST_CELLS * len(self.matrix) // max(cells, 1)), self.seed)
        columns, target, sample = self._stored[rows].T.astype(float), self.target[rows], self.sample_of(rows)
        columns = columns if sparse.issparse(columns) else np.ascontiguousarray(columns)
        return fit_glm(columns, target, sample.weights, self.steps, design_effect(target, sample))

    def sample_of(self, rows: np.ndarray) -> Sample:
        """The weights and clusters of ``rows``."""
        return Sample(*(None if line is None else line[rows] for line in self.sample))

    def predict(self, predictor: Predictor, rows: np.ndarray) -> np.ndarray:
        """Apply a predictor to ``rows`` a piece at a time, so that a wide matrix is never copied whole."""
        size = max(CHUNK_CELLS // max(self.matrix.shape[1], 1), 1)
        pieces = [
            predictor(self.matrix.take(rows[start : start + size], 0)) for start in range(0, len(rows), size)
        ]
        return np.concatenate(pieces) if pieces else np.empty(0)


class Learner(Protocol):
    """A way to fit a task."""

    @property
    def name(self) -> str:
        """What the settings of a result call it."""

    def fit(self, task: Task, rows: np.ndarray) -> Predictor:
        """Train on ``rows``, in which the target is not constant."""


def each_fit(learners: Iterable[Learner], function: Callable[[Any], Any], jobs: Iterable[Any]) -> list[Any]:
    """``function`` of each job. A user's own learner need not be safe in threads, so it runs in turn."""
    built_in = all(isinstance(one, Ridge | Boosted) for one in learners)
    return in_parallel(function, jobs) if built_in else [function(job) for job in jobs]


def fit(learner: Learner, task: Task, rows: np.ndarray) -> Predictor:
    """Train on ``rows``. A constant target, as under one-sided non-compliance, needs no model."""
    target = task.target[rows]
    if target.min() == target.max():
        return lambda matrix: np.full(len(matrix), target[0])
    return learner.fit(task, rows)


@dataclass(frozen=True)
class Ridge:
    """The GLM of the sweeps, run in NumPy."""

    name: str = "glm"

    def fit(self, task: Task, rows: np.ndarray) -> Predictor:
        model = task.glm(rows)
        return lambda matrix: model.predict(matrix.T)


def _threads(rows: int) -> Any:
    """Keep small fits on one thread: on a busy machine the threads' spinning costs more than the work."""
    return one_thread("openmp") if rows < ROWS_WORTH_THREADS or in_worker.get() else nullcontext()


def _weighted_bins(columns: np.ndarray, weights: np.ndarray, most: int) -> dict[int, np.ndarray]:
    """Edges at the weighted quantiles of each column that has over ``most`` values.

    scikit-learn would sort the column again for every quantile, which takes longer than growing the trees.
    """
    edges = {}
    for place, column in enumerate(columns.T):
        if len(np.unique(column)) > most:
            order = np.argsort(column)
            below = np.cumsum(weights[order]) / weights.sum()
            edges[place] = np.unique(column[order][np.searchsorted(below, np.arange(1, most) / most)])
    return edges


@dataclass(frozen=True)
class Boosted:
    """Gradient-boosted trees. They see the GLM's prediction too, since trees are slow to learn a slope."""

    trees: int = MOST_TREES

    @property
    def name(self) -> str:
        return f"boosted ({self.trees} trees)"

    def fit(self, task: Task, rows: np.ndarray) -> Predictor:
        return self.grow(task, rows)[0]

    def grow(self, task: Task, rows: np.ndarray, watch: np.ndarray | None = None) -> tuple[Predictor, int]:
        """Train on ``rows``, with early stopping on the rows to ``watch``. Also count the trees."""
        from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

        glm = task.glm(rows)
        rows = thin(rows, MOST_TREE_ROWS, task.seed)
        two_valued = len(task.levels) == 2
        target = task.target[rows]
        origin, unit = (task.levels[0], np.ptp(task.levels)) if two_valued else (target.mean(), target.std())
        if target.min() == target.max():
            return lambda matrix: np.full(len(matrix), target[0]), 1

        # Oriented by its slopes and not by the target, so that negating an outcome mirrors the fit exactly.
        slopes = (glm.slopes * (np.sign(glm.slopes.sum()) or 1.0)).astype(np.float32)

        most_bins, edges = 63 if len(rows) < ROWS_WORTH_THREADS else 255, dict[int, np.ndarray]()

        def inputs(matrix: np.ndarray) -> np.ndarray:
            columns = np.column_stack([matrix[:, task.tree_columns], matrix @ slopes]).astype(np.float32)
            for place, own in edges.items():
                columns[:, place] = np.searchsorted(own, columns[:, place])
            return columns

        if np.ptp(task.sample.weights[rows]):
            edges |= _weighted_bins(task.predict(inputs, rows), task.sample.weights[rows], most_bins)

        def arrays(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
            weights = task.sample.weights[rows]
            weights = weights / weights.mean() if np.ptp(weights) else None
            return task.predict(inputs, rows), (task.target[rows] - origin) / unit, weights

        model = (HistGradientBoostingClassifier if two_valued else HistGradientBoostingRegressor)(
            max_iter=self.trees,
            learning_rate=0.15,
            max_leaf_nodes=LEAVES,
            min_samples_leaf=30 if len(rows) > 600 else 10,
            l2_regularization=5.0,
            max_bins=most_bins,
            early_stopping=watch is not None,
            n_iter_no_change=5,
            tol=1e-4,
            random_state=0,
        )
        names = ("X_val", "y_val", "sample_weight_val")
        held_out = {} if watch is None else dict(zip(names, arrays(watch), strict=True))
        with _threads(len(rows)):
            model.fit(*arrays(rows), **held_out)
        forest = Forest.of(model)

        def predict(matrix: np.ndarray) -> np.ndarray:
            features = inputs(matrix)
            if forest is not None:
                total = forest.predict(np.ascontiguousarray(features.T))
                return origin + unit * (expit(total) if two_valued else total)
            with _threads(len(matrix)):
                fitted = model.predict_proba(features)[:, 1] if two_valued else model.predict(features)
            return origin + unit * fitted

        return predict, model.n_iter_
