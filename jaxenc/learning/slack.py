"""Methods that train on every row: with no slack, with the worst case's, or with a calibrated one."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxenc.estimation.folds import QUARTERS
from jaxenc.estimation.moments import cluster_totals, product, shares
from jaxenc.learning.plan import Learned, Plan, Stage, Targets, answer, tighten
from jaxenc.learning.program import Part, Program
from jaxenc.solver.solve import choose_regularisation

JOINT = 1.5
PILOT_SHARE = 1 - 1 / QUARTERS
"""Optimism falls as 1/n, so that of a policy trained on all rows is this share of the pilots'."""


def naive(plan: Plan, parts: tuple[Part, ...], targets: Targets, key: jax.Array) -> Learned:
    """Meet the limits on the training rows, and no more."""
    limits, program = plan.layout.row_limits(targets.limits), Program.of(plan.layout, parts[0])
    stage = Stage.of(plan, program, targets, key)
    solution = stage.prepared.solve(limits - stage.baseline)
    margin = targets.z * program.standard_error(stage.probability(solution))
    return answer(plan.layout, solution, limits, limits, margin)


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
    """Tighten every limit by z times the largest standard error that any policy could have."""
    limits, program = plan.layout.row_limits(targets.limits), Program.of(plan.layout, parts[0])
    stage = Stage.of(plan, program, targets, key)
    margin = targets.z * worst_standard_error(program)
    effective = tighten(plan.layout, limits, margin)
    return answer(plan.layout, stage.solve(effective, limits), limits, effective, margin)


def _critical_values(targets: Targets, near: jax.Array, cost: jax.Array) -> jax.Array:
    """Give each limit that is ``near`` a chance of at most α of breaking, and all of them ``JOINT`` times α.

    A margin costs its shadow price times its standard error. The cheapest way to a given total chance gives
    each limit a share roughly in proportion to that cost. A fifth is shared equally, to keep z bounded.
    """
    count, cost = jnp.maximum(near.sum(), 1), jnp.where(near, cost, 0.0) + 1e-30 * near
    chances = JOINT * jnp.where(near, 0.8 * cost / (cost.sum() + 1e-35) + 0.2 / count, 1 / count)
    spare = jnp.where(near, jnp.maximum(chances - 1, 0), 0).sum() / jnp.maximum(count - 1, 1)
    return -ndtri((1 - targets.confidence) * jnp.minimum(chances + spare, 1))


def calibrated(plan: Plan, parts: tuple[Part, ...], targets: Targets, key: jax.Array) -> Learned:
    """Tighten by z·se at the solution, plus the optimism that cross-validation shows, and train on all rows.

    Four pilots each leave out a quarter of the rows. They give the standard errors near the solution, and
    how much further over a limit a policy is on rows that it did not see. The pilots and the final solve are
    turns of one loop, so the solver is compiled once.
    """
    layout, part = plan.layout, parts[0]
    limits, program = layout.row_limits(targets.limits), Program.of(layout, part)
    whole = program.problem(plan.sign, limits, layout.leeway(jnp.asarray(targets.penalty)))
    regularisation = choose_regularisation(whole, plan.policy, key, plan.solver)

    def turn(
        carry: tuple[jax.Array, jax.Array], quarter: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], Learned]:
        chance, optimism = carry
        margin = chance + jnp.where(quarter == QUARTERS, PILOT_SHARE * jnp.maximum(optimism, 0), 0)
        effective = tighten(layout, limits, margin)
        stage = Stage.of(plan, program.restricted(part.quarter != quarter), targets, key, regularisation)
        solution = stage.solve(effective, limits)
        probability = stage.probability(solution)
        training = solution.violation + limits
        optimism += (program.restricted(part.quarter == quarter).estimate(probability) - training) / QUARTERS
        error = program.standard_error(probability)
        near = (training > limits - 3 * error) & (error > 0) & ~layout.column("soft")
        latest = _critical_values(targets, near, solution.multipliers * error) * error
        # The first pilot had no margin, so the average starts afresh with the second.
        chance += (latest - chance) / jnp.maximum(quarter, 1)
        return (chance, optimism), answer(layout, solution, limits, effective, margin)

    turns = jax.lax.scan(turn, (jnp.zeros(limits.shape), jnp.zeros(limits.shape)), jnp.arange(QUARTERS + 1))[
        1
    ]
    return jax.tree.map(lambda array: array[-1], turns)
