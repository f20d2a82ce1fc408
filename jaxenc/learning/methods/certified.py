"""A hold-out guarantee for any policy class, by testing candidates in a fixed order."""

import jax
import jax.numpy as jnp

from jaxenc.estimation.moments import independent_units, product
from jaxenc.learning.methods.common import (
    DECLINED,
    OK,
    MethodResult,
    Plan,
    PreparedProgram,
    Targets,
    answer,
    tighten,
)
from jaxenc.learning.program import SampleProgram, Split
from jaxenc.solver.primal_dual import Iterates
from jaxenc.solver.solve import merge

CANDIDATES = 14
CAUTIOUS, BOLD = 3.7, -1.5
"""The first and the last candidate are tightened by z plus this many standard errors."""
FEWEST_UNITS = 20
"""The test is asymptotic. With fewer held-out rows or clusters behind a mean, it certifies nothing."""


def certified(plan: Plan, splits: tuple[Split, ...], targets: Targets, key: jax.Array) -> MethodResult:
    """Return the boldest candidate that passes on held-out rows before any fails.

    The candidates and their order, from cautious to bold, come from the learning rows alone. Each must pass
    a one-sided test of every constraint. To return a candidate that breaks a limit, the first such candidate
    in the order must pass its test, which has probability at most 1 − confidence. So no correction is needed
    for the number of candidates or of constraints.
    """
    layout, limits = plan.layout, plan.layout.inequality_limits(targets.limits)
    learning, held_out = (SampleProgram.of(layout, split) for split in splits)
    prepared = PreparedProgram.of(plan, learning, targets, key)
    soft = layout.column("soft")

    def search(error: jax.Array, depth: jax.Array) -> tuple[jax.Array, Iterates]:
        effective = tighten(layout, limits, depth * error)
        iterates = prepared.search(effective)
        rule = prepared.problem.rule(iterates, prepared.mix(iterates, effective, limits).weights)
        return learning.upper_error(learning.split.under(rule)), iterates

    depths = jnp.stack([0.0, targets.z + CAUTIOUS, targets.z + 1])
    error, searches = jax.lax.scan(search, jnp.zeros(limits.shape), depths)
    iterates = merge(searches)
    depths = jnp.maximum(targets.z + jnp.linspace(CAUTIOUS, BOLD, CANDIDATES), 0)
    candidates = jax.vmap(lambda depth: tighten(layout, limits, depth * error))(depths)
    mixtures = prepared.mix_each(iterates, candidates, limits)

    def test(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        probability = held_out.split.under(prepared.problem.rule(iterates, weights))
        return held_out.estimate(probability), targets.z * held_out.upper_error(probability)

    evidence, margin = jax.lax.map(test, mixtures.weights)
    scarce = independent_units(held_out.moments, held_out.split.sample) < FEWEST_UNITS
    margin = jnp.where(
        product(jnp.abs(held_out.moments.contrast), scarce * 1.0)[None, :] > 0, jnp.inf, margin
    )
    passes = (evidence + margin <= (limits + 1e-6 * jnp.abs(limits))[None, :]) | soft[None, :]
    passed = jnp.cumprod(passes.all(axis=1)).sum()
    last = jnp.maximum(passed - 1, 0)
    solution = prepared.conclude(iterates, jax.tree.map(lambda array: array[last], mixtures), limits)
    learned = answer(layout, solution, limits, candidates[last], margin[last])
    status = jnp.where(learned.status == OK, jnp.where(passed > 0, OK, DECLINED), learned.status)
    return learned._replace(status=status, evidence=evidence[last], vouched=passes[last])
