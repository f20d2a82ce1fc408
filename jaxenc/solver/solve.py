"""The whole solve as one device program: scale, regularise, search, mix and verify."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxenc.errors import DataError
from jaxenc.estimation.arms import for_each_arm
from jaxenc.estimation.moments import product
from jaxenc.solver.blocks import Scaled, over_blocks, scale
from jaxenc.solver.columns import ThresholdClass, search_thresholds
from jaxenc.solver.decisions import totals
from jaxenc.solver.model import PolicyClass, as_policy_class
from jaxenc.solver.multipliers import shadow_prices
from jaxenc.solver.primal_dual import Iterates, Primal, Regularisation, play
from jaxenc.solver.problem import Problem, arm_count, complete
from jaxenc.solver.settings import Schedule, Solver
from jaxenc.solver.simplex import Mixture, best_mixture
from jaxenc.solver.solution import LEARNED, NOBODY, Rule, Solution, Trace
from jaxenc.solver.trees.depth import choose_growth
from jaxenc.solver.trees.prepared import PreparedTrees
from jaxenc.solver.trees.rule import Tree
from jaxenc.solver.tuning import regularise
from jaxenc.solver.widening import for_arms

ROUNDING = 16
"""Limits are aimed inside by, and forgiven by, this many roundings of the mean absolute lift."""
TIE = 1e-4
"""Where all are expected to gain alike, a rule ties with a lottery. This handicap decides for the lottery."""
IN_TURN_ROWS = 500
"""On one CPU device, ``vmap`` solves problems of this many rows one after another."""
SLACK = 2e-3
"""A limit with this much room, as a share of the most that a policy can move it, has no shadow price."""


class Prepared(NamedTuple):
    """A problem that is ready to be searched and mixed at any limits, given in its own units."""

    policy: PolicyClass
    schedule: Schedule
    scaled: Scaled
    regularisation: Regularisation
    key: jax.Array

    @property
    def limit_unit(self) -> jax.Array:
        """[k] the most that a policy can move each constraint."""
        return self.scaled.limit_unit

    @staticmethod
    def each(function: Callable[..., Any]) -> Callable[..., Any]:
        """``function`` over the first axis of its argument."""
        return jax.vmap(function)

    def search(self, limits: jax.Array) -> Iterates:
        """Train at these limits, and return the deterministic rules visited, for ``mix`` to combine."""
        limits = self.scaled.scale_limits(limits)
        if isinstance(self.policy, ThresholdClass):
            return search_thresholds(self.policy, self.scaled, limits, self.schedule.rounds)
        primal = Primal(self.policy, self.schedule, self.scaled.blocks, self.regularisation)
        return play(primal, self.scaled, limits, self.key)

    def with_elasticity(self, elasticity: jax.Array) -> "Prepared":
        """The same problem with other soft limits."""
        scaled = self.scaled
        return self._replace(
            scaled=scaled._replace(elasticity=elasticity * scaled.score_unit[0] / scaled.limit_unit)
        )

    def candidates(self, iterates: Iterates) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The scaled values, objectives and constraints of each arm for everyone, then of each iterate."""
        scaled = self.scaled
        constant = Iterates.of(
            scaled,
            iterates.variables,
            jnp.concatenate([0 * scaled.everyone[:1], scaled.everyone]),
            iterates.multipliers,
        )
        objectives = iterates.objectives - (0 if scaled.blocks.expected is None else TIE)
        return (
            jnp.concatenate([constant.values, iterates.values]),
            jnp.concatenate([constant.objectives, objectives]),
            jnp.concatenate([constant.constraints, iterates.constraints]),
        )

    def mix(
        self,
        iterates: Iterates,
        limits: jax.Array,
        give: jax.Array | None = None,
        firm: jax.Array | bool = False,
    ) -> Mixture:
        """The best mixture of the candidates. If they must, limits stretch in proportion to ``give``.

        If ``firm``, a limit that encouraging nobody would keep does not stretch, since it is not at fault.
        """
        scaled = self.scaled
        _, objectives, constraints = self.candidates(iterates)
        excess = (constraints - scaled.scale_limits(limits)[None, :]).T
        # Aim just inside each limit, so that rounding does not carry the mixture over it.
        margin = jnp.where(excess.max(axis=1) > 0, ROUNDING * jnp.finfo(excess.dtype).eps, 0.0)
        if give is not None:
            give = give / scaled.limit_unit
            give = jnp.maximum(give / (give.max(initial=0) + 1e-30), 0.02)
            give = jnp.where(firm & (excess[:, 0] + margin < 0), 0.0, give)
        mixture = best_mixture(objectives, excess + margin[:, None], give, scaled.elasticity)
        return mixture._replace(slack=-product(excess, mixture.weights))

    def first_within(
        self, iterates: Iterates, tries: jax.Array, gives: jax.Array, firm: jax.Array
    ) -> Mixture:
        """The first of several tries at ``mix`` that keeps the limits of the last, or else the last."""
        mixtures = jax.vmap(partial(self.mix, iterates))(tries, gives, firm)
        within = jax.vmap(lambda weights: self.meets(iterates, weights, tries[-1]))(mixtures.weights)
        return jax.tree.map(lambda array: array[within.at[-1].set(True).argmax()], mixtures)

    def value(self, iterates: Iterates, weights: jax.Array) -> jax.Array:
        """The value of the mixture that gives the candidates these weights."""
        return product(weights, self.candidates(iterates)[0]) * self.scaled.score_unit[0]

    def meets(self, iterates: Iterates, weights: jax.Array, limits: jax.Array) -> jax.Array:
        """Whether the mixture that gives the candidates these ``weights`` keeps every hard limit."""
        return self._within(product(weights, self.candidates(iterates)[2]), limits)

    def _within(self, constraints: jax.Array, limits: jax.Array) -> jax.Array:
        excess = constraints - self.scaled.scale_limits(limits)
        return ((excess <= ROUNDING * jnp.finfo(excess.dtype).eps) | (self.scaled.elasticity > 0)).all()

    def rule(self, iterates: Iterates, weights: jax.Array, members: int | None = None) -> Rule:
        """The ``Rule`` with these ``weights``. With k limits, an LP vertex has at most k + 1 members."""
        weights, chosen = jax.lax.top_k(
            weights, members or min(iterates.constraints.shape[1] + 1, weights.shape[0])
        )
        arms = self.policy.arms
        variables = jax.tree.map(lambda array: array[jnp.maximum(chosen - arms, 0)], iterates.variables)
        kinds = jnp.where(chosen < arms, NOBODY + chosen, LEARNED)
        return Rule(self.policy, self.scaled.scaling, variables, kinds, weights)

    def _single(self, iterates: Iterates, mixture: Mixture, limits: jax.Array) -> Rule:
        """The best candidate within the limits, charged double for using more than the mixture does."""
        _, objectives, constraints = self.candidates(iterates)
        beyond = jnp.maximum(constraints - product(mixture.weights, constraints)[None, :], 0)
        hard = jnp.where(self.scaled.elasticity > 0, jnp.inf, self.scaled.scale_limits(limits))
        broken = (constraints - hard[None, :]).max(axis=1, initial=0)
        objectives = jnp.where(
            broken <= broken.min(), objectives - 2 * product(beyond, mixture.multipliers), -jnp.inf
        )
        return self.rule(iterates, jax.nn.one_hot(jnp.argmax(objectives), objectives.shape[0]), 1)

    def _shadow_prices(self, iterates: Iterates, mixture: Mixture) -> jax.Array:
        one_game = iterates.values.shape[0] == self.schedule.rounds and self.schedule.multipliers is not None
        if isinstance(self.policy, ThresholdClass) or not one_game:
            return mixture.multipliers
        prices = shadow_prices(iterates.multipliers, iterates.constraints)
        return prices if mixture.slack is None else jnp.where(mixture.slack > SLACK, 0.0, prices)

    def conclude(self, iterates: Iterates, mixture: Mixture, limits: jax.Array) -> Solution:
        """Keep a mixture's members, and judge it against ``limits`` from its own decisions on every row."""
        scaled = self.scaled
        rule = self.rule(iterates, mixture.weights)
        measured = over_blocks(
            lambda block: rule.average(partial(totals, block.scores), block.features, block.allowed),
            scaled.blocks,
        )
        violation = scaled.constraints(measured) * scaled.limit_unit - limits
        # NaN logits compare as "nobody", which would pass for an answer.
        finite = scaled.valid & ~jnp.isnan(limits).any()
        finite &= jnp.array([jnp.isfinite(leaf).all() for leaf in iterates.variables.params]).all()
        prices = scaled.score_unit[0] / scaled.limit_unit
        return Solution(
            rule,
            self._single(iterates, mixture, limits),
            jnp.where(finite, measured[0] * scaled.score_unit[0], jnp.nan),
            finite & self._within(scaled.constraints(measured), limits),
            violation,
            self._shadow_prices(iterates, mixture) * prices,
            Trace(
                iterates.multipliers * prices[None, :],
                iterates.values * scaled.score_unit[0],
                iterates.constraints * scaled.limit_unit[None, :] - limits[None, :],
            ),
        )

    def solve(self, limits: jax.Array) -> Solution:
        """Search, mix and conclude at the same limits."""
        iterates = self.search(limits)
        return self.conclude(iterates, self.mix(iterates, limits), limits)


def merge(searches: Iterates) -> Iterates:
    """Concatenate the iterates of several searches, which are stacked along a first axis."""
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:]), searches)


def _schedule(problem: Problem, policy: PolicyClass, solver: Solver) -> Schedule:
    own = (
        policy._raw_schedule(len(problem.features))
        if problem.expected is None
        else policy.denoised_schedule()
    )
    return own.overridden_by(solver)


def _sized(problem: Problem, policy: PolicyClass) -> tuple[Problem, PolicyClass]:
    problem = complete(problem)
    return problem, for_arms(policy, arm_count(problem), *problem.features.shape)


def choose_regularisation(
    problem: Problem, policy: PolicyClass | Tree, key: jax.Array, solver: Solver
) -> Any:
    """The ``Regularisation`` that suits the policy class at the problem's limits, or a tree's ``Growth``."""
    if isinstance(policy, Tree):
        return choose_growth(problem, policy, solver)
    schedule = _schedule(problem, policy, solver)
    return regularise(*_sized(problem, policy), schedule, jax.random.fold_in(key, 1))


def prepare(
    problem: Problem,
    policy: PolicyClass | Tree,
    key: jax.Array,
    solver: Solver,
    regularisation: Any = None,
    rough: Any = False,
) -> Any:
    """A ``Prepared`` problem, or ``PreparedTrees``, with its regularisation chosen unless that is given.

    A ``rough`` search for a tree tries only the likeliest, which is enough for a pilot or a comparison.
    """
    if regularisation is None:
        regularisation = choose_regularisation(problem, policy, key, solver)
    if isinstance(policy, Tree):
        return PreparedTrees(problem, policy, solver, regularisation, bool(rough))
    schedule = _schedule(problem, policy, solver)
    problem, policy = _sized(problem, policy)
    return Prepared(policy, schedule, scale(problem, policy, schedule), regularisation, key)


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _solve(problem: Problem, key: jax.Array, policy: PolicyClass, solver: Solver) -> Solution:
    def one(problem: Problem, key: jax.Array) -> Solution:
        return prepare(problem, policy, key, solver).solve(problem.limits)

    # A batch outgrows a CPU's cache, where one problem at a time stays within it. Several devices may be
    # sharing the batch out, which a loop would undo.
    in_turn = (
        jax.default_backend() == "cpu" and jax.device_count() == 1 and len(problem.features) >= IN_TURN_ROWS
    )
    return (jax.custom_batching.sequential_vmap(one) if in_turn else one)(problem, key)


@_solve.defjvp
def _envelope(
    policy: PolicyClass, solver: Solver, primals: tuple[Problem, jax.Array], tangents: tuple[Problem, Any]
) -> tuple[Solution, Solution]:
    """At the optimum the value moves as the Lagrangian does with the policy and multipliers held still."""
    problem, key = primals
    solution = _solve(problem, key, policy, solver)
    probability = solution.rule.probability(problem.features, problem.allowed)

    def lagrangian(problem: Any) -> jax.Array:
        share = probability * for_each_arm(problem.weights, probability) / problem.weights.sum()
        slack = problem.limits - problem.contrast @ jnp.tensordot(problem.lifts, share, share.ndim)
        return (
            jnp.vdot(problem.gain, share)
            + jnp.where(solution.multipliers > 0, slack, 0.0) @ solution.multipliers
        )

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

    A ``Tree`` is the exception: it is searched for on the host, outside any JAX transformation. The answer is
    one tree, and a NaN among its features is a blank.

    Args:
        problem: What to maximise, and within which limits.
        policy: ``Linear()``, ``MLP()``, another built-in class, a Linen module, or a function that builds an
            NNX module from ``rngs``. The model maps [n, d] features to one logit for each row. With several
            arms it may give one for each arm; if not, each encouragement gets its own copy.
        key: A JAX random key.
        solver: Training settings.
    """
    if not isinstance(problem, Problem):
        raise DataError(f"problem is a {type(problem).__name__}. Give a je.Problem.")
    if isinstance(key, int):
        raise DataError(f"key is the number {key}. Give a JAX random key: jax.random.key({key}).")
    policy, solver = as_policy_class(policy), solver or Solver()
    if isinstance(policy, Tree):
        return prepare(problem, policy, key, solver).solve(np.atleast_1d(problem.limits))
    return _jitted_solve(problem, key, policy, solver)
