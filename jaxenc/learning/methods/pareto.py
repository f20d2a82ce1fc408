"""Pareto improvement: the smallest gap that stays within an allowance of a reference policy's value."""

import jax
import jax.numpy as jnp

from jaxenc.estimation.moments import estimate
from jaxenc.learning.methods.common import (
    INFEASIBLE,
    OK,
    MethodResult,
    Plan,
    PreparedProgram,
    Targets,
    answer,
    tighten,
)
from jaxenc.learning.program import SampleProgram, Split
from jaxenc.solver.primal_dual import Iterates
from jaxenc.solver.simplex import Mixture
from jaxenc.solver.solve import merge

SHARES = (2 / 3, 1 / 3, 0.0)
"""After the search that ignores the gaps, others aim at these shares of its gaps."""
BISECTIONS = 14


def pareto(plan: Plan, splits: tuple[Split, ...], targets: Targets, key: jax.Array) -> MethodResult:
    """Narrow the gaps that the parity constraints name, as far as the allowance for lost value lets them.

    Without a reference, it is the best policy that ignores the gaps and keeps the other limits. The result
    is feasible if it keeps every limit, loses no more than the allowance, and has no gap wider than the
    reference's. The other limits get a margin of z·se.
    """
    layout, split = plan.layout, splits[0]
    limits, program = layout.inequality_limits(targets.limits), SampleProgram.of(layout, split)
    prepared = PreparedProgram.of(plan, program, targets, key)
    parity = layout.column("parity") & ~layout.column("soft")
    siblings = layout.column("owner")[:, None] == layout.column("owner")[None, :]
    ungapped = jnp.where(parity, jnp.inf, limits)

    def widest(probability: jax.Array) -> jax.Array:
        return jnp.where(siblings, program.estimate(probability)[None, :], 0).max(axis=1, initial=0)

    def search(
        carry: tuple[jax.Array, jax.Array], share: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], tuple[Iterates, jax.Array]]:
        gaps, margin = carry
        effective = jnp.where(
            parity, jnp.where(share > 1, jnp.inf, share * gaps), tighten(layout, limits, margin)
        )
        iterates = prepared.search(effective)
        probability = split.under(
            prepared.problem.rule(iterates, prepared.mix(iterates, effective, ungapped).weights)
        )
        gaps = jnp.where(share > 1, widest(probability), gaps)
        return (gaps, targets.z * program.upper_error(probability)), (iterates, probability)

    # The first search has no margin yet, so the one that ignores the gaps runs twice.
    start = jnp.zeros(limits.shape), jnp.zeros(limits.shape)
    (_, margin), (searches, probabilities) = jax.lax.scan(search, start, jnp.array([2.0, 2.0, *SHARES]))
    iterates, others = merge(searches), tighten(layout, limits, margin)
    reference = probabilities[1] if split.reference is None else split.reference
    value = estimate(program.gain(plan.sign), split.sample, reference)[0]
    least_value = value - targets.allowance - (targets.allowance_share + 1e-5) * jnp.abs(value)
    widest_allowed = jnp.minimum(limits, widest(reference) * (1 + 1e-5))

    def at(share: jax.Array) -> jax.Array:
        """Up to one, a share of the widest gaps allowed; from there to two, on towards any gap at all."""
        beyond = jnp.maximum(share - 1, 0) * (prepared.problem.limit_unit + jnp.abs(prepared.baseline))
        return jnp.where(
            parity, widest_allowed - jnp.maximum(1 - share, 0) * jnp.abs(widest_allowed) + beyond, others
        )

    def bisect(bracket: jax.Array, last: jax.Array) -> tuple[jax.Array, Mixture]:
        """The last turn mixes at the answer, so that the mixing is compiled once."""
        share = jnp.where(last, bracket[1], bracket.mean())
        hard = jnp.where(parity, at(share), limits)
        mixture = prepared.mix(iterates, at(share), hard)
        good = prepared.problem.meets(iterates, mixture.weights, hard - prepared.baseline)
        good &= prepared.problem.value(iterates, mixture.weights) >= least_value
        return jnp.where(jnp.stack([~good, good]), share, bracket), mixture

    turns = jnp.arange(BISECTIONS + 1) == BISECTIONS
    (_, share), mixtures = jax.lax.scan(bisect, jnp.array([0.0, 2.0]), turns)
    solution = prepared.conclude(iterates, jax.tree.map(lambda array: array[-1], mixtures), limits)
    learned = answer(layout, solution, limits, at(share), margin)
    return learned._replace(
        status=jnp.where((learned.status == OK) & (share > 1), INFEASIBLE, learned.status)
    )
