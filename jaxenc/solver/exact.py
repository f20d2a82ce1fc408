"""The best of all rules on given scores, in float64: the benchmark for learned policies."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation.arms import as_policy, for_each_arm, with_control
from jaxenc.estimation.moments import Array, combined
from jaxenc.solver.blocks import Blocks, over_blocks, scale_scores
from jaxenc.solver.columns import above_threshold, generate
from jaxenc.solver.decisions import decide, totals
from jaxenc.solver.problem import Problem, complete


class ExactRule(NamedTuple):
    """The solution of the LP with one variable for each row."""

    probability: np.ndarray  # [n] or [arms − 1, n]; between 0 and 1 only on the threshold
    value: float
    feasible: bool  # if not, the rule is one of those that come closest
    multipliers: np.ndarray  # [k]


BLOCK = 8192
"""Rows that are priced at once: few enough to stay in the cache."""
SAMPLE, CLOSE = 65_536, 0.1
"""A large problem is solved on a sample of this size, and then on this share of its rows."""


@partial(jax.jit, static_argnums=1)
def _solve_exactly(problem: Problem, rounds: int) -> tuple[jax.Array, ...]:
    problem = complete(problem)
    rows = problem.gain.shape[-1]
    scaled = scale_scores(problem, count=-(-rows // BLOCK), devices=1)

    def logits(coefficients: jax.Array, block: Blocks) -> jax.Array:
        # The blocks' scores are weighted, and the margin for ties must be too.
        weights = for_each_arm(block.weights, block.scores[0])
        score: Any = sum(one * line for one, line in zip(coefficients, block.scores, strict=True))
        return score + weights * above_threshold(jnp.zeros_like(score[..., :1]), coefficients)

    def measure(coefficients: jax.Array) -> tuple[jax.Array, jax.Array]:
        total = over_blocks(lambda block: totals(block.scores, logits(coefficients, block)), scaled.blocks)
        return total, total

    def decisions(coefficients: jax.Array) -> jax.Array:
        units = coefficients / scaled.score_unit
        score = units[0] * problem.gain + sum(
            one * line for one, line in zip(units[1:], problem.lifts, strict=True)
        )
        return decide(above_threshold(score, coefficients), problem.allowed)

    columns, mixture = generate(measure, scaled, scaled.scale_limits(problem.limits), rounds)
    weights, members = jax.lax.top_k(mixture.weights, problem.limits.shape[0] + 1)
    probability = jnp.minimum(combined(weights, jax.lax.map(decisions, columns.coefficients[members])), 1.0)
    unit = scaled.score_unit[0]
    converged = (columns.coefficients[-1] == columns.coefficients[-2]).all()
    prices = mixture.multipliers * unit / scaled.limit_unit
    value = weights @ columns.observed[members, 0] * unit
    return probability, value, mixture.stretch <= 1e-9, prices, converged


def _on_every_row(problem: Problem) -> ExactRule:
    rounds = 40 * (1 + len(problem.limits))
    while True:
        probability, value, feasible, multipliers, converged = _solve_exactly(problem, rounds)
        if converged:
            return ExactRule(np.asarray(probability), float(value), bool(feasible), np.asarray(multipliers))
        rounds *= 4


def _some_rows(problem: Any, rows: np.ndarray, size: int) -> Any:
    """The problem on these ``rows``, padded with absent ones so that few sizes are compiled."""
    padded = np.pad(rows, (0, size - len(rows)))
    by_row = {name: getattr(problem, name) for name in ("gain", "lifts", "weights", "allowed")}
    by_row = jax.tree.map(lambda lines: lines[..., padded], by_row)
    by_row["weights"][len(rows) :] = 0
    return problem._replace(features=np.zeros((size, 0)), **by_row)


def _near_the_boundary(problem: Any) -> ExactRule | None:
    """Solve a large problem on the rows whose choice is close, with the others held at their best.

    A sample's multipliers say which rows those are. The result is exact if the held rows are still at their
    best under the final multipliers. If they are not, or the problem is not large, there is none.
    """
    rows, share = problem.gain.shape[-1], problem.weights / problem.weights.sum()
    if rows < 4 * SAMPLE or problem.elasticity.any():
        return None
    sample = _some_rows(problem, np.random.default_rng(0).choice(rows, SAMPLE, replace=False), SAMPLE)
    if not (sample.weights.any() and (pilot := _on_every_row(sample)).feasible):
        return None

    def scores(multipliers: np.ndarray) -> np.ndarray:
        score = problem.gain - combined(multipliers @ problem.contrast, problem.lifts)
        return with_control(
            score if problem.allowed is None else np.where(problem.allowed, score, -np.inf), 0.0
        )

    first = scores(pilot.multipliers)
    arm, best = first.argmax(axis=0), first.max(axis=0)
    first[arm, np.arange(rows)] = -np.inf
    lead = best - first.max(axis=0)
    close = lead <= np.quantile(lead[:: rows // SAMPLE], CLOSE, method="lower")
    if close.mean() > 3 * CLOSE or not (mass := share[close].sum()):
        return None
    probability = as_policy(np.where(close, 0.0, arm), len(first))
    held = np.tensordot(problem.lifts, probability * share, probability.ndim)
    inner = _some_rows(problem, np.flatnonzero(close), 1 << int(close.sum()).bit_length())
    rule = _on_every_row(inner._replace(limits=(problem.limits - problem.contrast @ held) / mass))
    final = scores(rule.multipliers)
    if not (rule.feasible and (final[arm, np.arange(rows)] >= final.max(axis=0))[~close].all()):
        return None
    probability[..., close] = rule.probability[..., : close.sum()]
    return rule._replace(probability=probability, value=float(np.vdot(problem.gain, probability * share)))


def exact_rule(
    gain: Array,
    lifts: Array,
    limits: Array,
    weights: Array | None = None,
    *,
    contrast: Array | None = None,
    elasticity: Array | None = None,
    leeway: Array | None = None,
    allowed: Array | None = None,
) -> ExactRule:
    """Maximise mean(gain·π) subject to mean(lifts[j]·π) ≤ limits[j], over every π with 0 ≤ π ≤ 1.

    The arguments mean what they do in ``Problem``. Rows with equal scores get equal chances.
    """
    if not all(np.isfinite(array).all() for array in (gain, lifts)) or np.isnan(limits).any():
        raise DataError("gain, lifts or limits holds a number that is not finite. Drop or correct its row.")
    gain, lifts, limits = (np.asarray(array, float) for array in (gain, lifts, limits))
    elasticity = leeway if elasticity is None else elasticity
    problem = Problem(
        np.zeros((*gain.shape[-1:], 0)), gain, lifts, limits, weights, contrast, elasticity, None, allowed
    )
    with jax.enable_x64(True):
        problem = jax.device_get(complete(problem))
        rule = _near_the_boundary(problem) or _on_every_row(problem)
    return rule._replace(probability=rule.probability.reshape(gain.shape))


def attainable_range(base: Array, lift: Array, weights: Array | None = None) -> tuple[float, float]:
    """The least and the most that mean(base + π·lift) can be over all rules.

    For a gap this is an interval of the signed gap, so a gap of zero is attainable if it contains zero.
    """
    low, high = (np.average(base + pick(lift, 0), weights=weights) for pick in (np.minimum, np.maximum))
    return float(low), float(high)
