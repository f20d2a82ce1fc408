"""What a method is asked and what it answers, with the steps that the methods share."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxenc.estimation.moments import Array
from jaxenc.learning.program import Layout, SampleProgram
from jaxenc.solver.model import PolicyClass
from jaxenc.solver.primal_dual import Iterates
from jaxenc.solver.settings import Solver
from jaxenc.solver.simplex import Mixture
from jaxenc.solver.solution import Solution
from jaxenc.solver.solve import Prepared, prepare
from jaxenc.solver.trees.rule import Tree

STATUSES = ("ok", "infeasible", "declined", "failed")
OK, INFEASIBLE, DECLINED, FAILED = range(len(STATUSES))
NARROWEST = 0.05
"""A margin leaves at least this share of a budget or a two-sided gap. At exactly zero, "nobody" can be the
only mixture that fits."""


@dataclass(frozen=True)
class Plan:
    """The static half of a request: changing any of it compiles a new program."""

    method: str
    policy: PolicyClass | Tree
    layout: Layout
    solver: Solver
    sign: float = 1.0  # −1 to lower the outcome
    rough: bool = False  # whether a search for a tree may try only the likeliest


class Targets(NamedTuple):
    """The traced half of a request."""

    limits: Array  # one for each constraint, as the user gave it
    confidence: Array = 0.95
    allowance: Array = 0.0  # "pareto" may lose this much value,
    allowance_share: Array = 0.0  # plus this share of the reference's gain
    penalty: Array = 0.0  # the price of a unit of penalised gap
    naive: Array = False  # makes "one-stage" the naive method, so that a sweep compiles one program for both

    @property
    def z(self) -> jax.Array:
        """The one-sided normal critical value."""
        return ndtri(self.confidence)


class MethodResult(NamedTuple):
    """What a method returns. Arrays have one entry for each inequality, as upper limits.

    Whatever the status, ``solution`` holds the method's best effort.
    """

    solution: Solution
    status: jax.Array  # a place in STATUSES
    effective: jax.Array  # the limits that the last solve aimed at
    training: jax.Array  # the constraints on that solve's rows
    evidence: jax.Array  # the constraints on the rows that vouch for them
    margin: jax.Array  # what must be added to the evidence to allow for chance
    vouched: jax.Array  # whether the evidence plus the margin is within the limit
    relaxed: jax.Array  # whether the two-stage method had to drop its localising inequalities


class PreparedProgram(NamedTuple):
    """A program made ready for the solver. Its limits are on whole moments, base included."""

    program: SampleProgram
    problem: Prepared  # or ``PreparedTrees``, which takes the same steps on the host
    baseline: jax.Array

    @classmethod
    def of(
        cls,
        plan: Plan,
        program: SampleProgram,
        targets: Targets,
        key: jax.Array,
        regularisation: Any = None,
        pilot: Any = False,
    ) -> "PreparedProgram":
        limits = plan.layout.inequality_limits(targets.limits)
        problem = program.problem(plan.sign, limits, plan.layout.elasticity(jnp.asarray(targets.penalty)))
        prepared = prepare(problem, plan.policy, key, plan.solver, regularisation, plan.rough or pilot)
        return cls(program, prepared, program.baseline)

    def search(self, limits: jax.Array) -> Iterates:
        return self.problem.search(limits - self.baseline)

    def mix(self, iterates: Iterates, effective: jax.Array, limits: jax.Array) -> Mixture:
        """The best mixture within the ``effective`` limits, or as near to them as ``limits`` let it come.

        The limits at fault give up their margins first, then the others, and only then are limits broken.
        """
        tries = jnp.stack([effective, effective, limits]) - self.baseline[None, :]
        margins = jnp.where(effective < limits, limits - effective, 0.0)
        # An aim with no limit behind it gives way as readily as any could.
        margins = jnp.where(jnp.isinf(margins), self.problem.limit_unit, margins)
        gives = jnp.stack([margins, margins, self.problem.limit_unit])
        return self.problem.first_within(iterates, tries, gives, jnp.array([True, False, False]))

    def mix_each(self, iterates: Iterates, effective: jax.Array, limits: jax.Array) -> Mixture:
        """``mix`` at each line of ``effective``, stacked."""
        return self.problem.each(lambda own: self.mix(iterates, own, limits))(effective)

    def conclude(self, iterates: Iterates, mixture: Mixture, limits: jax.Array) -> Solution:
        return self.problem.conclude(iterates, mixture, limits - self.baseline)

    def solve(self, effective: jax.Array, limits: jax.Array) -> Solution:
        """Aim at the ``effective`` limits, and judge feasibility by ``limits``."""
        iterates = self.search(effective)
        return self.conclude(iterates, self.mix(iterates, effective, limits), limits)

    def probability(self, solution: Solution) -> jax.Array:
        return self.program.split.under(solution.rule)


def tighten(layout: Layout, limits: jax.Array, margin: jax.Array) -> jax.Array:
    """The limits less a margin, as far as they can be tightened. A penalised gap has no margin."""
    lowest = jnp.where(layout.column("never_negative") & jnp.isfinite(limits), NARROWEST * limits, -jnp.inf)
    return jnp.where(layout.column("soft"), limits, jnp.maximum(limits - margin, lowest))


def answer(
    layout: Layout, solution: Solution, limits: jax.Array, effective: jax.Array, margin: jax.Array
) -> MethodResult:
    """The answer of a method whose evidence is its own training rows."""
    training = solution.violation + limits
    status = jnp.select([jnp.isnan(solution.value), ~solution.feasible], [FAILED, INFEASIBLE], OK)
    rounding = 1e-3 * margin + 1e-5 * jnp.abs(limits)
    vouched = (training + margin <= limits + rounding) | layout.column("soft")
    return MethodResult(solution, status, effective, training, training, margin, vouched, jnp.array(False))
