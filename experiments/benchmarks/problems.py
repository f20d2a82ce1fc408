"""Simulated problems on disk, so that every side gets the same scores and limits, and the judge of them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

BUDGET, TAKEUP_GAP = 0.3, 0.1
FRESH_ROWS = 50_000
CHUNK = 500_000


class Problems(NamedTuple):
    """Maximise mean(gain·π) subject to mean(lifts·π) ≤ limits, once for each fit."""

    features: np.ndarray  # [fits, n, d]
    gain: np.ndarray  # [fits, n]
    lifts: np.ndarray  # [fits, k, n]
    limits: np.ndarray  # [fits, k]

    def first(self, fits):
        return Problems(*(array[:fits] for array in self))

    def each(self):
        return [Problems(*arrays) for arrays in zip(*self, strict=True)]


class Solved(NamedTuple):
    """What a side hands back."""

    policies: list  # for each fit, a function from features to chances of encouraging
    seconds: float
    cpu_seconds: float
    compile_seconds: float = 0.0


def _draw(simulator, seed, rows, columns, *, noisy):
    """One problem from doubly robust scores with the true nuisances, or else from the truth itself."""
    import jax

    from jaxenc.datasets.catalogue import SIMULATORS
    from jaxenc.datasets.simulator import checked_draw
    from jaxenc.estimation.scores import make_scores

    pieces = []
    for start in range(0, rows, CHUNK):
        key = jax.random.fold_in(jax.random.key(seed), start)
        draw = checked_draw(SIMULATORS[simulator], key, min(CHUNK, rows - start))
        estimator = "doubly-robust" if noisy else "direct"
        scores = make_scores(draw.encouraged, draw.treated, draw.outcome, draw.truth, estimator=estimator)
        shape = (len(draw.group), columns - draw.covariates.shape[1])
        noise = np.random.default_rng([seed, start]).standard_normal(shape, np.float32)
        pieces.append((np.hstack([draw.covariates, noise]), draw.group, *scores.value, *scores.takeup))
    features, group, value_0, value_1, takeup_0, takeup_1 = map(np.concatenate, zip(*pieces, strict=True))
    side = np.where(group == 0, 1 / np.mean(group == 0), -1 / np.mean(group == 1))
    lift, base = side * (takeup_1 - takeup_0), np.mean(side * takeup_0)
    limits = np.array([BUDGET, TAKEUP_GAP - base, TAKEUP_GAP + base])
    return Problems(features, value_1 - value_0, np.stack([np.ones(rows), lift, -lift]), limits)


def write(folder, *, simulator, fits, rows, columns, limited=True, levels=None):
    """Write the training problems, and fresh rows that carry their true gains and lifts.

    With ``levels``, each feature is cut into so many codes, at the same points in both.
    """
    training = [_draw(simulator, seed, rows, columns, noisy=True) for seed in range(1, fits + 1)]
    fresh = [_draw(simulator, 0, FRESH_ROWS, columns, noisy=False)]
    for name, problems in (("training", training), ("fresh", fresh)):
        stacked = Problems(*(np.stack(arrays, dtype=np.float32) for arrays in zip(*problems, strict=True)))
        if not limited:
            stacked = stacked._replace(lifts=stacked.lifts[:, :0], limits=stacked.limits[:, :0])
        if levels:
            edges = np.quantile(fresh[0].features, np.arange(1, levels) / levels, axis=0).T
            codes = [np.searchsorted(own, stacked.features[..., at]) for at, own in enumerate(edges)]
            stacked = stacked._replace(features=np.stack(codes, axis=-1, dtype=np.float32))
        np.savez(Path(folder) / name, **stacked._asdict())


def read(folder, name):
    with np.load(Path(folder) / f"{name}.npz") as arrays:
        return Problems(**arrays)


def judge(problem, probability):
    """The value of some chances of encouraging, and their worst violation of a limit, in float64."""
    share = np.asarray(probability, float) / len(probability)
    return float(problem.gain @ share), float((problem.lifts @ share - problem.limits).max(initial=0))
