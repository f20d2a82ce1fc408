"""The paper's two-stage localised method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxenc.estimation.moments import estimate, standard_error
from jaxenc.learning.plan import Learned, Plan, Stage, Targets, answer, tighten
from jaxenc.learning.program import Part, Program

RADIUS = 2.0
"""The paper's localisation radius ε_n, in standard errors of the row that it is added to."""


class _Aim(NamedTuple):
    margin: jax.Array  # [k] the variance slack
    local: jax.Array  # [k] the slack once the localising rows are counted
    least_value: jax.Array


def two_stage(plan: Plan, parts: tuple[Part, ...], targets: Targets, key: jax.Array) -> Learned:
    """Solve on the first split, then solve near that solution on the second, with variance slacks.

    A row that localises a constraint is parallel to it, so the two are kept as the smaller limit. The row
    that localises the value is parallel to the objective, so it holds if it holds at the optimum. Where the
    localising rows leave no policy they are dropped, and the slacks are kept. Both stages are turns of one
    loop, so the solver is compiled once.
    """
    layout, limits = plan.layout, plan.layout.row_limits(targets.limits)
    rows = max(part.group.shape[0] for part in parts)
    stacked = jax.tree.map(lambda *arrays: jnp.stack(arrays), *(part.padded(rows) for part in parts))
    second = Program.of(layout, parts[1])
    second_gain = second.gain(plan.sign), second.part.sample

    def turn(aim: _Aim, part: Part) -> tuple[_Aim, Learned]:
        program = Program.of(layout, part)
        stage = Stage.of(plan, program, targets, key)
        local, slackened = (tighten(layout, limits, margin) for margin in (aim.local, aim.margin))
        pool = stage.search(local)
        mixtures = jax.vmap(lambda effective: stage.mix(pool, effective, limits))(
            jnp.stack([local, slackened])
        )
        localised = stage.prepared.meets(pool, mixtures.weights[0], local - stage.baseline)
        localised &= stage.prepared.value(pool, mixtures.weights[0]) >= aim.least_value
        mixture = jax.tree.map(lambda array: jnp.where(localised, array[0], array[1]), mixtures)
        solution = stage.conclude(pool, mixture, limits)

        probability, elsewhere = stage.probability(solution), solution.rule.probability(second.part.features)
        training, error = solution.violation + limits, program.standard_error(probability)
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
