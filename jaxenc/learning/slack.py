"""Methods that solve once on every row: with no slack, or with the worst case's."""

import jax
import jax.numpy as jnp

from jaxenc.estimation.moments import cluster_totals, product, shares
from jaxenc.learning.plan import Learned, Plan, Stage, Targets, answer, tighten
from jaxenc.learning.program import Part, Program


def worst_standard_error(program: Program) -> jax.Array:
    """A bound on the standard error of each constraint under any policy.

    A variance is at most the mean square about any point, and each row or cluster can be as far from that
    point as its own choices take it. For a budget this is the exact worst case, 1/(2√n).
    """
    moments, sample = program.moments, program.part.sample
    share = shares(moments, sample)
    centre = (share * (moments.base + moments.lift / 2)).sum(axis=1, keepdims=True)
    middle = cluster_totals(share * (moments.base + moments.lift / 2 - centre), sample)
    reach = cluster_totals(share * jnp.abs(moments.lift) / 2, sample)
    return jnp.sqrt(product(moments.contrast**2, ((jnp.abs(middle) + reach) ** 2).sum(axis=1)))


def one_stage(plan: Plan, parts: tuple[Part, ...], targets: Targets, key: jax.Array) -> Learned:
    """Tighten every limit by z times the largest standard error that any policy could have, unless naive."""
    limits, program = plan.layout.row_limits(targets.limits), Program.of(plan.layout, parts[0])
    stage = Stage.of(plan, program, targets, key)
    worst = targets.z * worst_standard_error(program)
    effective = jnp.where(targets.naive, limits, tighten(plan.layout, limits, worst))
    solution = stage.solve(effective, limits)
    own = targets.z * program.standard_error(stage.probability(solution))
    return answer(plan.layout, solution, limits, effective, jnp.where(targets.naive, own, worst))


def naive(plan: Plan, parts: tuple[Part, ...], targets: Targets, key: jax.Array) -> Learned:
    """Meet the limits on the training rows, and no more."""
    return one_stage(plan, parts, targets._replace(naive=True), key)
