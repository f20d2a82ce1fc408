"""What a solve returns: a sparse mixture of deterministic rules, and how it was found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxenc.errors import DataError
from jaxenc.estimation.moments import Array
from jaxenc.solver.blocks import FeatureScaling
from jaxenc.solver.decisions import constant, decide
from jaxenc.solver.model import PolicyClass, Variables
from jaxenc.solver.trees.rule import TreeRule, as_floats

LEARNED, NOBODY, EVERYONE = 0, 1, 2
"""The kinds of member in a mixture. With several arms, NOBODY + k gives everyone arm k."""
CHUNK = 16_384


class Trace(NamedTuple):
    """Each round's iterate, in the problem's own units."""

    multipliers: jax.Array  # [rounds, k]
    value: jax.Array  # [rounds]
    violation: jax.Array  # [rounds, k] constraint minus limit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rule:
    """A mixture of members, each of which is a model's hard decision, "nobody" or "everyone"."""

    policy: PolicyClass = field(metadata={"static": True})
    scaling: FeatureScaling
    variables: Variables  # stacked over the members
    kinds: jax.Array  # [members]
    weights: jax.Array  # [members]

    @property
    def columns(self) -> int:
        """The number of features."""
        return self.scaling.centre.shape[-1]

    def average(
        self, measure: Callable[[jax.Array], jax.Array], scaled: jax.Array, allowed: jax.Array | None = None
    ) -> jax.Array:
        """The mixture's mean of ``measure(decisions)``, on [d, n] features that are already scaled."""

        def member(entry: tuple[Variables, jax.Array]) -> jax.Array:
            variables, kind = entry
            learned = decide(self.policy.logits(variables, scaled.T)[0], allowed)
            return measure(
                jnp.where(kind == LEARNED, learned, constant(kind - NOBODY, learned.shape, allowed))
            )

        with jax.default_matmul_precision("highest"):
            return jnp.tensordot(self.weights, jax.lax.map(member, (self.variables, self.kinds)), 1)

    @jax.jit
    def logits(self, features: jax.Array) -> jax.Array:
        """Each member's logits for [n, d] features. Those of a constant member mean nothing."""
        with jax.default_matmul_precision("highest"):
            scaled = self.scaling.apply(features.T).T
            return jax.lax.map(lambda variables: self.policy.logits(variables, scaled)[0], self.variables)

    @jax.jit
    def probability(self, features: jax.Array, allowed: jax.Array | None = None) -> jax.Array:
        """The chance of each encouragement for each row of [n, d] features, a chunk at a time."""
        rows, columns = features.shape
        chunks = max(-(-rows // CHUNK), 1)
        size = -(-rows // chunks)
        padded = jnp.pad(features, ((0, chunks * size - rows), (0, 0))).reshape(chunks, size, columns)
        if allowed is not None:
            allowed = jnp.pad(allowed, [(0, 0)] * (allowed.ndim - 1) + [(0, chunks * size - rows)])
            allowed = jnp.moveaxis(allowed.reshape(*allowed.shape[:-1], chunks, size), -2, 0)
        chances = jax.lax.map(
            lambda chunk: self.average(jnp.float32, self.scaling.apply(chunk[0].T), chunk[1]),
            (padded, allowed),
        )
        chances = jnp.moveaxis(chances, 0, -2).reshape(*chances.shape[1:-1], -1)[..., :rows]
        # Where every member agrees, the answer is exactly one and not one minus rounding.
        return jnp.where(chances > 1 - 4 * jnp.finfo(chances.dtype).eps, 1.0, chances)


AnyRule = Rule | TreeRule


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solution:
    """The best mixture that a solve found. It is a pytree, and under ``vmap`` every field gains an axis.

    Attributes:
        rule: The mixture, or for a ``Tree`` the one tree. Its ``distance`` is then the proven distance from
            the best tree.
        single: The best deterministic rule that the solve visited.
        value: mean(gain·π) on the training rows. ``jax.grad`` gives its derivative with respect to the
            problem's gain, lifts and limits, by the envelope theorem. NaN if any input was not finite.
        feasible: Whether every limit holds on the training rows. If not, the mixture is the one that came
            closest.
        violation: [k] mean(lifts·π) minus the limits.
        multipliers: [k] shadow prices: the value that one more unit of each limit would buy.
        trace: The multipliers, value and violations of every round.
    """

    rule: AnyRule
    single: AnyRule
    value: jax.Array
    feasible: jax.Array
    violation: jax.Array
    multipliers: jax.Array
    trace: Trace

    @property
    def weights(self) -> Array:
        """The members' shares of the mixture. There is at most one more than there are constraints."""
        return self.rule.weights

    def probability(self, features: Array, allowed: Array | None = None) -> jax.Array:
        """The chance of encouraging each row, [n], or with several arms that of each one, [arms − 1, n].

        ``allowed`` is as in ``Problem``. A batch of solutions takes one table, or one for each.
        """
        is_tree = isinstance(self.rule, TreeRule)
        features = as_floats(features) if is_tree else jnp.asarray(features, float)
        if self.rule.weights.ndim > 1:
            axis = 0 if features.ndim == self.rule.weights.ndim + 1 else None
            return jax.vmap(Solution.probability, (0, axis, axis))(self, features, allowed)
        if features.ndim != 2 or features.shape[1] != self.rule.columns:
            raise DataError(
                f"features has shape {features.shape}, but the policy was trained on "
                f"{self.rule.columns} columns. Give the same columns in the same order."
            )
        chances = self.rule.probability(features, None if allowed is None else jnp.asarray(allowed, bool))
        readable = jnp.broadcast_to(jnp.isfinite(features).all(axis=1), chances.shape)
        return chances if is_tree else jnp.where(readable, chances, jnp.nan)
