"""A hold-out guarantee for any policy class, by testing candidates in a fixed order."""

import jax
import jax.numpy as jnp

from jaxenc.estimation.moments import independent_units, product
from jaxenc.learning.plan import DECLINED, OK, Learned, Plan, Stage, Targets, answer, tighten
from jaxenc.learning.program import Part, Program
from jaxenc.solver.primal_dual import Pool
from jaxenc.solver.solve import merge

RUNGS = 14
CAUTIOUS, BOLD = 3.7, -1.5
"""The first and the last candidate are tightened by z plus this many standard errors."""
FEWEST_UNITS = 20
"""The test is asymptotic. With fewer held-out rows or clusters behind a mean, it certifies nothing."""


def certified(plan: Plan, parts: tuple[Part, ...], targets: Targets, key: jax.Array) -> Learned:
    """Return the boldest candidate that passes on held-out rows before any fails.

    The candidates and their order, from cautious to bold, come from the learning rows alone. Each must pass
    a one-sided test of every constraint. To return a candidate that breaks a limit, the first such candidate
    in the order must pass its test, which has probability at most 1 − confidence. So no correction is needed
    for the number of candidates or of constraints.
    """
    layout, limits = plan.layout, plan.layout.row_limits(targets.limits)
    learning, held_out = (Program.of(layout, part) for part in parts)
    stage = Stage.of(plan, learning, targets, key)
    soft = layout.column("soft")

    def search(error: jax.Array, depth: jax.Array) -> tuple[jax.Array, Pool]:
        effective = tighten(layout, limits, depth * error)
        pool = stage.search(effective)
        rule = stage.prepared.rule(pool, stage.mix(pool, effective, limits).weights)
        return learning.standard_error(rule.probability(learning.part.features)), pool

    depths = jnp.stack([0.0, targets.z + CAUTIOUS, targets.z + 1])
    error, pools = jax.lax.scan(search, jnp.zeros(limits.shape), depths)
    pool = merge(pools)
    depths = jnp.maximum(targets.z + jnp.linspace(CAUTIOUS, BOLD, RUNGS), 0)
    rungs = jax.vmap(lambda depth: tighten(layout, limits, depth * error))(depths)
    mixtures = jax.vmap(lambda effective: stage.mix(pool, effective, limits))(rungs)

    def test(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        probability = stage.prepared.rule(pool, weights).probability(held_out.part.features)
        return held_out.estimate(probability), targets.z * held_out.standard_error(probability)

    evidence, margin = jax.lax.map(test, mixtures.weights)
    scarce = independent_units(held_out.moments, held_out.part.sample) < FEWEST_UNITS
    margin = jnp.where(
        product(jnp.abs(held_out.moments.contrast), scarce * 1.0)[None, :] > 0, jnp.inf, margin
    )
    passes = (evidence + margin <= (limits + 1e-6 * jnp.abs(limits))[None, :]) | soft[None, :]
    passed = jnp.cumprod(passes.all(axis=1)).sum()
    last = jnp.maximum(passed - 1, 0)
    solution = stage.conclude(pool, jax.tree.map(lambda array: array[last], mixtures), limits)
    learned = answer(layout, solution, limits, rungs[last], margin[last])
    status = jnp.where(learned.status == OK, jnp.where(passed > 0, OK, DECLINED), learned.status)
    return learned._replace(status=status, evidence=evidence[last], vouched=passes[last])
