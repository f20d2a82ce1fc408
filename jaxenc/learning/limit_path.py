"""Solving one program at many limits in a single call, with no margins."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxenc.estimation.moments import Array
from jaxenc.learning.methods.common import Plan, PreparedProgram, Targets
from jaxenc.learning.program import SampleProgram, Split
from jaxenc.solver.solution import AnyRule
from jaxenc.solver.trees.rule import Tree


class LimitPath(NamedTuple):
    """The points at which to solve. Each array is [points, k], with a column for each inequality."""

    limits: Array
    elasticity: Array
    shares: Array  # raises a limit by this share of the widest gap that the first point leaves
    marked: Array  # the inequalities that make up that gap
    wanted: Array  # [points] a point that only pads the path is not solved


class PathSolutions(NamedTuple):
    """The solution at each point."""

    rule: AnyRule
    feasible: jax.Array
    limits: jax.Array
    moments: jax.Array  # the constraints on the training rows


def solve_path(
    plan: Plan, split: Split, targets: Targets, path: LimitPath, key: jax.Array, settled: Any = None
) -> PathSolutions:
    """Solve at every point. The rows are scaled once, and the regularisation chosen at the ``targets`` unless
    it is ``settled``."""
    prepared = PreparedProgram.of(plan, SampleProgram.of(plan.layout, split), targets, key, settled)

    @jax.jit
    def solve(limits: jax.Array, elasticity: jax.Array) -> PathSolutions:
        problem, aim = prepared.problem.with_elasticity(elasticity), limits - prepared.baseline
        iterates = problem.search(aim)
        # No policy reaches this stand-in for an absent limit, from which a violation gives back the moment.
        finite = jnp.minimum(aim, 2 * problem.limit_unit)
        solution = problem.conclude(iterates, problem.mix(iterates, aim, problem.limit_unit, True), finite)
        moments = solution.violation + finite + prepared.baseline
        return PathSolutions(solution.rule, solution.feasible, limits, moments)

    def advance(gap: jax.Array, point: LimitPath) -> tuple[jax.Array, PathSolutions]:
        given = point.limits + point.shares * jnp.maximum(gap, 0), point.elasticity
        if isinstance(plan.policy, Tree):
            # A tree's search cannot be traced, but it remembers its answer at the first point.
            solved = solve(*(given if point.wanted else (path.limits[0], path.elasticity[0])))
        else:
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, *given))
            solved = jax.lax.cond(point.wanted, solve, lambda *_: blank, *given)
        return jnp.where(gap < 0, jnp.where(point.marked, solved.moments, 0).max(initial=0), gap), solved

    return jax.lax.scan(advance, jnp.array(-1.0), path)[1]
