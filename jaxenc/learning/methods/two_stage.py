"""The paper's two-stage localised method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxenc.estimation.moments import estimate, standard_error
from jaxenc.learning.methods.common import MethodResult, Plan, PreparedProgram, Targets, answer, tighten
from jaxenc.learning.program import SampleProgram, Split

RADIUS = 2.0
"""The paper's localisation radius ε_n, in standard errors of the figure that it is added to."""


class _Aim(NamedTuple):
    margin: jax.Array  # [k] the variance slack
    local: jax.Array  # [k] the slack once the localising inequalities are counted
    least_value: jax.Array


def two_stage(plan: Plan, splits: tuple[Split, ...], targets: Targets, key: jax.Array) -> MethodResult:
    """Solve on the first split, then solve near that solution on the second, with variance slacks.

    The inequality that localises a constraint is parallel to it, so the two are kept as the smaller limit.
    The one that localises the value is parallel to the objective, so it holds if it holds at the optimum.
    Where those leave no policy they are dropped, and the slacks are kept. Both stages are turns of one loop,
    so the solver is compiled once.
    """
    layout, limits = plan.layout, plan.layout.inequality_limits(targets.limits)
    rows = max(len(split.quarter) for split in splits)
    stacked = jax.tree.map(lambda *arrays: jnp.stack(arrays), *(split.padded(rows) for split in splits))
    second = SampleProgram.of(layout, splits[1])
    second_gain = second.gain(plan.sign), second.split.sample

    def turn(aim: _Aim, split: Split) -> tuple[_Aim, MethodResult]:
        program = SampleProgram.of(layout, split)
        prepared = PreparedProgram.of(plan, program, targets, key)
        local, slackened = (tighten(layout, limits, margin) for margin in (aim.local, aim.margin))
        iterates = prepared.search(local)
        mixtures = prepared.mix_each(iterates, jnp.stack([local, slackened]), limits)
        nearby = jax.tree.map(lambda array: array[0], mixtures.weights)
        localised = prepared.problem.meets(iterates, nearby, local - prepared.baseline)
        localised &= prepared.problem.value(iterates, nearby) >= aim.least_value
        mixture = jax.tree.map(lambda array: jnp.where(localised, array[0], array[1]), mixtures)
        solution = prepared.conclude(iterates, mixture, limits)

        probability, elsewhere = (
            prepared.probability(solution),
            second.split.under(solution.rule),
        )
        training, error = solution.violation + limits, program.upper_error(probability)
        nearly_binding = limits - training <= RADIUS * error
        ceiling = jnp.where(nearly_binding, second.estimate(elsewhere) + RADIUS * error, jnp.inf)
        least_value = (
            estimate(*second_gain, elsewhere)[0] - RADIUS * standard_error(*second_gain, elsewhere)[0]
        )
        following = _Aim(targets.z * error, jnp.fmax(targets.z * error, limits - ceiling), least_value)
        learned = answer(layout, solution, limits, slackened, aim.margin)
        return following, learned._replace(relaxed=~localised)

    first = _Aim(jnp.zeros(limits.shape), jnp.zeros(limits.shape), jnp.array(-jnp.inf))
    return jax.tree.map(lambda array: array[-1], jax.lax.scan(turn, first, stacked)[1])
