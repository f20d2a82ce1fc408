"""The whole solve as one device program: scale, regularise, search, mix and verify."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxenc.errors import DataError
from jaxenc.estimation.moments import product
from jaxenc.solver.blocks import Scaled, over_blocks, scale, totals
from jaxenc.solver.columns import ThresholdClass, search_thresholds
from jaxenc.solver.model import PolicyClass, as_policy_class
from jaxenc.solver.multipliers import shadow_prices
from jaxenc.solver.primal_dual import Pool, Primal, Regularisation, play
from jaxenc.solver.problem import Problem, complete
from jaxenc.solver.settings import Schedule, Solver
from jaxenc.solver.simplex import Mixture, best_mixture
from jaxenc.solver.solution import EVERYONE, LEARNED, NOBODY, Rule, Solution, Trace
from jaxenc.solver.tuning import regularise

ROUNDING = 16
"""Limits are aimed inside by, and forgiven by, this many roundings of the mean absolute lift."""
TIE = 1e-4
"""Where all are expected to gain alike, a rule ties with a lottery. This handicap decides for the lottery."""


class Prepared(NamedTuple):
    """A problem that is ready to be searched and mixed at any limits, given in its own units."""

    policy: PolicyClass
    schedule: Schedule
    scaled: Scaled
    regularisation: Regularisation
    key: jax.Array

    def search(self, limits: jax.Array) -> Pool:
        """Rules that lie near the best one at these limits."""
        limits = self.scaled.scale_limits(limits)
        if isinstance(self.policy, ThresholdClass):
            return search_thresholds(self.policy, self.scaled, limits, self.schedule.rounds)
        primal = Primal(self.policy, self.schedule, self.scaled.blocks, self.regularisation)
        return play(primal, self.scaled, limits, self.key)

    def with_leeway(self, leeway: jax.Array) -> "Prepared":
        """The same problem with other soft limits."""
        scaled = self.scaled
        return self._replace(scaled=scaled._replace(leeway=leeway * scaled.score_unit[0] / scaled.limit_unit))

    def candidates(self, pool: Pool) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The scaled values, merits and loads of nobody, everyone and then the pool."""
        scaled = self.scaled
        constant = Pool.of(
            scaled, pool.variables, jnp.stack([0 * scaled.everyone, scaled.everyone]), pool.multipliers
        )
        merits = pool.merits - (0 if scaled.blocks.expected is None else TIE)
        return (
            jnp.concatenate([constant.values, pool.values]),
            jnp.concatenate([constant.merits, merits]),
            jnp.concatenate([constant.loads, pool.loads]),
        )

    def mix(self, pool: Pool, limits: jax.Array, give: jax.Array | None = None) -> Mixture:
        """The best mixture of the candidates. If they must, limits stretch in proportion to ``give``."""
        scaled = self.scaled
        _, merits, loads = self.candidates(pool)
        excess = (loads - scaled.scale_limits(limits)[None, :]).T
        # Aim just inside each limit, so that rounding does not carry the mixture over it.
        margin = jnp.where(excess.max(axis=1) > 0, ROUNDING * jnp.finfo(excess.dtype).eps, 0.0)
        if give is not None:
            give = give / scaled.limit_unit
            give = jnp.maximum(give / (give.max(initial=0) + 1e-30), 0.02)
        return best_mixture(merits, excess + margin[:, None], give, scaled.leeway)

    def value(self, pool: Pool, weights: jax.Array) -> jax.Array:
        """The value of the mixture that gives the candidates these weights."""
        return product(weights, self.candidates(pool)[0]) * self.scaled.score_unit[0]

    def meets(self, pool: Pool, weights: jax.Array, limits: jax.Array) -> jax.Array:
        """Whether that mixture keeps every hard limit."""
        return self._within(product(weights, self.candidates(pool)[2]), limits)

    def _within(self, loads: jax.Array, limits: jax.Array) -> jax.Array:
        excess = loads - self.scaled.scale_limits(limits)
        return ((excess <= ROUNDING * jnp.finfo(excess.dtype).eps) | (self.scaled.leeway > 0)).all()

    def rule(self, pool: Pool, weights: jax.Array, members: int | None = None) -> Rule:
        """That mixture as a rule. A vertex of the LP has at most one member more than there are limits."""
        weights, chosen = jax.lax.top_k(weights, members or min(pool.loads.shape[1] + 1, weights.shape[0]))
        variables = jax.tree.map(lambda array: array[jnp.maximum(chosen - 2, 0)], pool.variables)
        kinds = jnp.select([chosen == 0, chosen == 1], [NOBODY, EVERYONE], LEARNED)
        return Rule(self.policy, self.scaled.scaling, variables, kinds, weights)

    def _single(self, pool: Pool, mixture: Mixture, limits: jax.Array) -> Rule:
        """The best candidate within the limits, charged double for using more than the mixture does."""
        _, merits, loads = self.candidates(pool)
        beyond = jnp.maximum(loads - product(mixture.weights, loads)[None, :], 0)
        hard = jnp.where(self.scaled.leeway > 0, jnp.inf, self.scaled.scale_limits(limits))
        broken = (loads - hard[None, :]).max(axis=1, initial=0)
        merits = jnp.where(
            broken <= broken.min(), merits - 2 * product(beyond, mixture.multipliers), -jnp.inf
        )
        return self.rule(pool, jax.nn.one_hot(jnp.argmax(merits), merits.shape[0]), 1)

    def _shadow_prices(self, pool: Pool, mixture: Mixture) -> jax.Array:
        one_game = pool.values.shape[0] == self.schedule.rounds and self.schedule.multipliers is not None
        if isinstance(self.policy, ThresholdClass) or not one_game:
            return mixture.multipliers
        return shadow_prices(pool.multipliers, pool.loads)

    def conclude(self, pool: Pool, mixture: Mixture, limits: jax.Array) -> Solution:
        """Keep a mixture's members, and judge it against ``limits`` from its own decisions on every row."""
        scaled = self.scaled
        rule = self.rule(pool, mixture.weights)
        measured = over_blocks(
            lambda block: rule.average(partial(totals, block.scores), block.features), scaled.blocks
        )
        violation = scaled.loads(measured) * scaled.limit_unit - limits
        # NaN logits compare as "nobody", which would pass for an answer.
        finite = scaled.valid & ~jnp.isnan(limits).any()
        finite &= jnp.array([jnp.isfinite(leaf).all() for leaf in pool.variables.params]).all()
        prices = scaled.score_unit[0] / scaled.limit_unit
        return Solution(
            rule,
            self._single(pool, mixture, limits),
            jnp.where(finite, measured[0] * scaled.score_unit[0], jnp.nan),
            finite & self._within(scaled.loads(measured), limits),
            violation,
            self._shadow_prices(pool, mixture) * prices,
            Trace(
                pool.multipliers * prices[None, :],
                pool.values * scaled.score_unit[0],
                pool.loads * scaled.limit_unit[None, :] - limits[None, :],
            ),
        )

    def solve(self, limits: jax.Array) -> Solution:
        """Search, mix and conclude at the same limits."""
        pool = self.search(limits)
        return self.conclude(pool, self.mix(pool, limits), limits)


def merge(pools: Pool) -> Pool:
    """One pool from those of several searches, stacked along a first axis."""
    return jax.tree.map(lambda array: array.reshape(array.shape[0] * array.shape[1], *array.shape[2:]), pools)


def _schedule(problem: Problem, policy: PolicyClass, solver: Solver) -> Schedule:
    own = policy.schedule() if problem.expected is None else policy.denoised_schedule()
    return own.overridden_by(solver)


def choose_regularisation(
    problem: Problem, policy: PolicyClass, key: jax.Array, solver: Solver
) -> Regularisation:
    """The regularisation that suits the policy class at the problem's limits."""
    schedule = _schedule(problem, policy, solver)
    return regularise(complete(problem), policy, schedule, jax.random.fold_in(key, 1))


def prepare(
    problem: Problem,
    policy: PolicyClass,
    key: jax.Array,
    solver: Solver,
    regularisation: Regularisation | None = None,
) -> Prepared:
    """Scale a problem, and choose its regularisation unless that is given."""
    schedule = _schedule(problem, policy, solver)
    if regularisation is None:
        regularisation = choose_regularisation(problem, policy, key, solver)
    return Prepared(policy, schedule, scale(complete(problem), policy, schedule), regularisation, key)


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _solve(problem: Problem, key: jax.Array, policy: PolicyClass, solver: Solver) -> Solution:
    return prepare(problem, policy, key, solver).solve(problem.limits)


@_solve.defjvp
def _envelope(
    policy: PolicyClass, solver: Solver, primals: tuple[Problem, jax.Array], tangents: tuple[Problem, Any]
) -> tuple[Solution, Solution]:
    """At the optimum the value moves as the Lagrangian does with the policy and multipliers held still."""
    problem, key = primals
    solution = _solve(problem, key, policy, solver)
    probability = solution.rule.probability(problem.features)

    def lagrangian(problem: Any) -> jax.Array:
        share = probability * problem.weights / problem.weights.sum()
        slack = problem.limits - problem.contrast @ (problem.lifts @ share)
        return problem.gain @ share + jnp.where(solution.multipliers > 0, slack, 0.0) @ solution.multipliers

    still = jax.tree.map(lambda leaf: jax.custom_derivatives.zero_from_primal(leaf), solution)
    return solution, replace(still, value=jax.jvp(lagrangian, (problem,), (tangents[0],))[1])


@partial(jax.jit, static_argnums=(2, 3))
def _jitted_solve(problem: Problem, key: jax.Array, policy: PolicyClass, solver: Solver) -> Solution:
    return _solve(complete(problem), key, policy, solver)


def solve(problem: Problem, policy: Any, key: jax.Array, solver: Solver | None = None) -> Solution:
    """The best mixture of a policy class's rules that meets the problem's limits on its rows.

    It is one jitted program with no host callback, and works under ``jax.jit``, ``jax.vmap`` and, for
    ``Solution.value``, ``jax.grad``. New data, limits and keys of the same shapes do not recompile it. It
    reports failure through ``Solution.feasible`` and never raises for the numbers that it is given.

    Args:
        problem: What to maximise, and within which limits.
        policy: ``Linear()``, ``MLP()``, another built-in class, a Linen module, or a function that builds an
            NNX module from ``rngs``. The model maps [n, d] features to one logit for each row.
        key: A JAX random key.
        solver: Training settings.
    """
    if not isinstance(problem, Problem):
        raise DataError(f"problem is a {type(problem).__name__}. Give a je.Problem.")
    if isinstance(key, int):
        raise DataError(f"key is the number {key}. Give a JAX random key: jax.random.key({key}).")
    return _jitted_solve(problem, key, as_policy_class(policy), solver or Solver())
