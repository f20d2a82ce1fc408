"""The paper's one-stage method: one solve on every row, with the worst case's margin."""

import jax
import jax.numpy as jnp

from jaxenc.estimation.moments import cluster_totals, product, shares
from jaxenc.learning.methods.common import MethodResult, Plan, PreparedProgram, Targets, answer, tighten
from jaxenc.learning.program import SampleProgram, Split
from jaxenc.solver.decisions import constant


def worst_standard_error(program: SampleProgram) -> jax.Array:
    """A bound on the standard error of each constraint under any policy.

    A variance is at most the mean square about any point, and each row or cluster can be as far from that
    point as its own choices take it. For a budget this is the exact worst case, 1/(2√n). A cluster that
    holds two groups can take both of their means to the worst at once.
    """
    moments, sample = program.moments, program.split.sample
    share = shares(moments, sample)
    by_arm = moments.lift if moments.lift.ndim > 2 else moments.lift[:, None, :]
    least, most = by_arm.min(axis=1, initial=0), by_arm.max(axis=1, initial=0)
    halfway = moments.base + (least + most) / 2
    middle = cluster_totals(share * (halfway - (share * halfway).sum(axis=1, keepdims=True)), sample)
    reach = cluster_totals(share * (most - least) / 2, sample)
    furthest, size = jnp.abs(middle) + reach, jnp.abs(moments.contrast)
    return jnp.sqrt((product(size, product(furthest, furthest.T)) * size).sum(axis=1))


def one_stage(plan: Plan, splits: tuple[Split, ...], targets: Targets, key: jax.Array) -> MethodResult:
    """Tighten every limit by z times the largest standard error that any policy could have, unless naive."""
    limits, program = plan.layout.inequality_limits(targets.limits), SampleProgram.of(plan.layout, splits[0])
    prepared = PreparedProgram.of(plan, program, targets, key)
    nobody, arms = program.split.nobody, len(program.split.scores.value)
    excess = jax.lax.map(
        lambda arm: program.excess(nobody + constant(arm, nobody.shape)), jnp.arange(arms)
    ).max(axis=0)
    worst = targets.z * jnp.sqrt(worst_standard_error(program) ** 2 + excess)
    effective = jnp.where(targets.naive, limits, tighten(plan.layout, limits, worst))
    solution = prepared.solve(effective, limits)
    own = targets.z * program.upper_error(prepared.probability(solution))
    return answer(plan.layout, solution, limits, effective, jnp.where(targets.naive, own, worst))
