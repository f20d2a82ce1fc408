"""Solving one program at many limits in a single call, with no margins."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxenc.estimation.moments import Array
from jaxenc.learning.plan import Plan, Stage, Targets
from jaxenc.learning.program import Part, Program
from jaxenc.solver.solution import Rule


class Ladder(NamedTuple):
    """The rungs to solve, each with one entry for each row of the layout. Every array is [rungs, k]."""

    limits: Array
    leeway: Array
    shares: Array  # adds this share of the widest gap that the first rung leaves in the marked rows
    marked: Array


class Rungs(NamedTuple):
    """The solution at each rung."""

    rule: Rule
    feasible: jax.Array
    limits: jax.Array


def solve_ladder(plan: Plan, part: Part, targets: Targets, ladder: Ladder, key: jax.Array) -> Rungs:
    """Solve every rung. The rows are scaled, and the regularisation chosen at the ``targets``, only once."""
    stage = Stage.of(plan, Program.of(plan.layout, part), targets, key)

    def climb(gap: jax.Array, rung: Ladder) -> tuple[jax.Array, Rungs]:
        limits = rung.limits + rung.shares * jnp.maximum(gap, 0)
        solution = stage.prepared.with_leeway(rung.leeway).solve(limits - stage.baseline)
        moments = stage.program.estimate(stage.probability(solution))
        gap = jnp.where(gap < 0, jnp.where(rung.marked, moments, 0).max(initial=0), gap)
        return gap, Rungs(solution.rule, solution.feasible, limits)

    return jax.lax.scan(climb, jnp.array(-1.0), ladder)[1]
