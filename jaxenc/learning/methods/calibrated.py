"""The default method: every row trains the policy, and cross-validated pilots set its margins."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxenc.estimation.arms import for_each_arm
from jaxenc.estimation.folds import QUARTERS
from jaxenc.estimation.moments import Sample, cluster_totals, combined, lifted, product
from jaxenc.learning.methods.common import MethodResult, Plan, PreparedProgram, Targets, answer, tighten
from jaxenc.learning.program import SampleProgram, Split
from jaxenc.solver.problem import Problem
from jaxenc.solver.solve import choose_regularisation

JOINT, JOINT_DENOISED = 1.5, 1.0
"""The chance of breaking any limit, as a multiple of that allowed for each. On denoised scores a margin costs
less, and the pilots' noisy estimate of optimism leaves less to spare."""
PILOT_SHARE = 1 - 1 / QUARTERS


class _Pilots(NamedTuple):
    """What the pilots have shown so far."""

    chance: jax.Array  # [k] z·se
    error: jax.Array  # [k] se
    multipliers: jax.Array  # [k]
    shift: jax.Array  # each row's chances under the pilot that left it out, less those under the others


def _critical_values(targets: Targets, near: jax.Array, cost: jax.Array, joint: float) -> jax.Array:
    """Give each limit that is ``near`` a chance of at most α of breaking, and all of them ``joint`` times α.

    A margin costs its shadow price times its standard error. The cheapest way to a given total chance gives
    each limit a share roughly in proportion to that cost. A fifth is shared equally, to keep z bounded.
    """
    count, cost = jnp.maximum(near.sum(), 1), jnp.where(near, cost, 0.0) + 1e-30 * near
    chances = joint * jnp.where(near, 0.8 * cost / (cost.sum() + 1e-35) + 0.2 / count, 1 / count)
    spare = jnp.where(near, jnp.maximum(chances - 1, 0), 0).sum() / jnp.maximum(count - 1, 1)
    return -ndtri((1 - targets.confidence) * jnp.minimum(chances + spare, 1))


def optimism(
    problem: Problem, sample: Sample, multipliers: jax.Array, shift: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """How much higher each constraint is on rows that the pilots did not see, and what overfitting explains.

    The whole is mean(lift·shift), which is noisy. A model overfits a row only through its Lagrangian score,
    so for that part each lift is replaced by its regression on the score, which leaves far less noise.
    """
    assert problem.contrast is not None
    lifts = combined(problem.contrast, problem.lifts)
    gain = problem.gain if problem.expected is None else problem.expected[0]
    scores = jnp.concatenate([(gain - combined(multipliers, lifts))[None], lifts])
    totals = cluster_totals(
        lifted(shift * for_each_arm(sample.weights, shift) / sample.weights.sum(), scores), sample
    )
    # Whatever the outcome's units, the squares below then stay within float32.
    lagrangian = totals[0] / jnp.maximum(jnp.abs(totals[0]).max(), jnp.finfo(totals.dtype).tiny)
    slopes = product(totals[1:], lagrangian) / jnp.maximum((lagrangian**2).sum(), 1)
    return totals[1:].sum(axis=1), slopes * lagrangian.sum()


def _on_every_row(whole: jax.Array, overfitting: jax.Array, error: jax.Array) -> jax.Array:
    """The optimism of a policy trained on every row, from that of the pilots.

    A little optimism falls as 1/n. A model that overfits much does so more as its limit tightens, which
    cancels that. So from half a standard error to one and a half, the overfitting in full takes over.
    """
    heavy = jnp.clip(overfitting / (error + 1e-30) - 0.5, 0, 1)
    return (1 - heavy) * PILOT_SHARE * jnp.maximum(whole, 0) + heavy * overfitting


def calibrated(plan: Plan, splits: tuple[Split, ...], targets: Targets, key: jax.Array) -> MethodResult:
    """Tighten by z·se at the solution, plus the optimism that cross-validation shows, and train on all rows.

    Four pilots each leave out a quarter of the rows. They give the standard errors near the solution, and
    how much further over a limit a policy is on rows that it did not see. The pilots and the final solve are
    turns of one loop, so the solver is compiled once.
    """
    layout, split = plan.layout, splits[0]
    limits, program = layout.inequality_limits(targets.limits), SampleProgram.of(layout, split)
    whole = program.problem(plan.sign, limits, layout.elasticity(jnp.asarray(targets.penalty)))
    regularisation = choose_regularisation(whole, plan.policy, key, plan.solver)
    joint = JOINT if split.denoised is None else JOINT_DENOISED

    def turn(seen: _Pilots, quarter: jax.Array) -> tuple[_Pilots, MethodResult]:
        correction = _on_every_row(*optimism(whole, split.sample, seen.multipliers, seen.shift), seen.error)
        margin = seen.chance + jnp.where(quarter == QUARTERS, correction, 0)
        effective = tighten(layout, limits, margin)
        # A pilot's effect model has not seen the quarter either, so the optimism includes its overfitting.
        pilot = SampleProgram.of(layout, split, quarter).restricted(split.quarter != quarter)
        prepared = PreparedProgram.of(plan, pilot, targets, key, regularisation, quarter < QUARTERS)
        solution = prepared.solve(effective, limits)
        probability = prepared.probability(solution)
        error = program.upper_error(probability)
        near = (solution.violation > -3 * error) & (error > 0) & ~layout.column("soft")
        chance = _critical_values(targets, near, solution.multipliers * error, joint) * error

        def averaged(mean: jax.Array, latest: jax.Array) -> jax.Array:
            """The first pilot had no margin, so the average starts afresh with the second."""
            return mean + (latest - mean) / jnp.maximum(quarter, 1)

        following = _Pilots(
            averaged(seen.chance, chance),
            averaged(seen.error, error),
            averaged(seen.multipliers, solution.multipliers),
            seen.shift
            + for_each_arm(jnp.where(split.quarter == quarter, 1, -1 / (QUARTERS - 1)), probability)
            * probability,
        )
        return following, answer(layout, solution, limits, effective, margin)

    zero = jnp.zeros(limits.shape)
    start = _Pilots(zero, zero, zero, split.nobody)
    return jax.tree.map(lambda array: array[-1], jax.lax.scan(turn, start, jnp.arange(QUARTERS + 1))[1])
