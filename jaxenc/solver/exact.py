"""The best of all rules on given scores, in float64: the yardstick for learned policies."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation.moments import Array, product
from jaxenc.solver.blocks import scale_scores, totals
from jaxenc.solver.columns import above_threshold, generate
from jaxenc.solver.problem import Problem, complete


class ExactRule(NamedTuple):
    """The solution of the LP with one variable for each row."""

    probability: np.ndarray  # [n]; between 0 and 1 only on the threshold
    value: float
    feasible: bool  # if not, the rule is one of those that come closest
    multipliers: np.ndarray  # [k]


@partial(jax.jit, static_argnums=1)
def _solve_exactly(problem: Problem, rounds: int) -> tuple[jax.Array, ...]:
    problem = complete(problem)
    scaled = scale_scores(problem, count=1, devices=1)
    weighted = scaled.blocks.scores[0]
    scores = jnp.concatenate([problem.gain[None], problem.lifts]) / scaled.score_unit[:, None]

    def decide(coefficients: jax.Array) -> jax.Array:
        return above_threshold(product(coefficients, scores), coefficients) > 0

    def measure(coefficients: jax.Array) -> tuple[jax.Array, jax.Array]:
        total = totals(weighted, decide(coefficients))
        return total, total

    columns, mixture = generate(measure, scaled, scaled.scale_limits(problem.limits), rounds)
    weights, members = jax.lax.top_k(mixture.weights, problem.limits.shape[0] + 1)
    probability = jnp.minimum(weights @ jax.lax.map(decide, columns.coefficients[members]), 1.0)
    unit = scaled.score_unit[0]
    converged = (columns.coefficients[-1] == columns.coefficients[-2]).all()
    prices = mixture.multipliers * unit / scaled.limit_unit
    return probability, weighted[0] @ probability * unit, mixture.stretch <= 1e-9, prices, converged


def exact_rule(
    gain: Array,
    lifts: Array,
    limits: Array,
    weights: Array | None = None,
    *,
    contrast: Array | None = None,
    leeway: Array | None = None,
) -> ExactRule:
    """Maximise mean(gain·π) subject to mean(lifts[j]·π) ≤ limits[j], over every π with 0 ≤ π ≤ 1.

    The arguments mean what they do in ``Problem``. Rows with equal scores get equal chances.
    """
    if not all(np.isfinite(array).all() for array in (gain, lifts)) or np.isnan(limits).any():
        raise DataError("gain, lifts or limits holds a number that is not finite. Drop or correct its row.")
    gain, lifts, limits = (np.asarray(array, float) for array in (gain, lifts, limits))
    problem = Problem(np.zeros((len(gain), 0)), gain, lifts, limits, weights, contrast, leeway)
    rounds = 40 * (1 + np.size(limits))
    with jax.enable_x64(True):
        while True:
            probability, value, feasible, multipliers, converged = _solve_exactly(problem, rounds)
            if converged:
                return ExactRule(
                    np.asarray(probability), float(value), bool(feasible), np.asarray(multipliers)
                )
            rounds *= 4


def attainable_range(base: Array, lift: Array, weights: Array | None = None) -> tuple[float, float]:
    """The least and the most that mean(base + π·lift) can be over all rules.

    For a gap this is an interval of the signed gap, so a gap of zero is attainable if it contains zero.
    """
    low, high = (np.average(base + pick(lift, 0), weights=weights) for pick in (np.minimum, np.maximum))
    return float(low), float(high)
