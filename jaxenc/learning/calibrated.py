"""The default method: every row trains the policy, and cross-validated pilots set its margins."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxenc.estimation.folds import QUARTERS
from jaxenc.estimation.moments import Sample, cluster_totals, product
from jaxenc.learning.plan import Learned, Plan, Stage, Targets, answer, tighten
from jaxenc.learning.program import Part, Program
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
    swing: jax.Array  # [n] each row's chance under the pilot that left it out, less that under the others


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
    problem: Problem, sample: Sample, multipliers: jax.Array, swing: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """How much higher each constraint is on rows that the pilots did not see, and what overfitting explains.

    The whole is mean(lift·swing), which is noisy. A model overfits a row only through its Lagrangian score,
    so for that part each lift is replaced by its regression on the score, which leaves far less noise.
    """
    assert problem.contrast is not None
    lifts = product(problem.contrast, problem.lifts)
    gain = problem.gain if problem.expected is None else problem.expected[0]
    scores = jnp.concatenate([(gain - product(multipliers, lifts))[None], lifts])
    totals = cluster_totals(scores * (swing * sample.weights / sample.weights.sum())[None], sample)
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
    joint = JOINT if part.denoised is None else JOINT_DENOISED

    def turn(seen: _Pilots, quarter: jax.Array) -> tuple[_Pilots, Learned]:
        flattery = _on_every_row(*optimism(whole, part.sample, seen.multipliers, seen.swing), seen.error)
        margin = seen.chance + jnp.where(quarter == QUARTERS, flattery, 0)
        effective = tighten(layout, limits, margin)
        # A pilot's effect model has not seen the quarter either, so the optimism includes its overfitting.
        pilot = Program.of(layout, part, quarter).restricted(part.quarter != quarter)
        stage = Stage.of(plan, pilot, targets, key, regularisation)
        solution = stage.solve(effective, limits)
        probability = stage.probability(solution)
        error = program.standard_error(probability)
        near = (solution.violation > -3 * error) & (error > 0) & ~layout.column("soft")
        chance = _critical_values(targets, near, solution.multipliers * error, joint) * error

        def averaged(mean: jax.Array, latest: jax.Array) -> jax.Array:
            """The first pilot had no margin, so the average starts afresh with the second."""
            return mean + (latest - mean) / jnp.maximum(quarter, 1)

        following = _Pilots(
            averaged(seen.chance, chance),
            averaged(seen.error, error),
            averaged(seen.multipliers, solution.multipliers),
            seen.swing + jnp.where(part.quarter == quarter, 1, -1 / (QUARTERS - 1)) * probability,
        )
        return following, answer(layout, solution, limits, effective, margin)

    zero = jnp.zeros(limits.shape)
    start = _Pilots(zero, zero, zero, jnp.zeros(part.group.shape))
    return jax.tree.map(lambda array: array[-1], jax.lax.scan(turn, start, jnp.arange(QUARTERS + 1))[1])
