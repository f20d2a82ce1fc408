"""What a solve returns: a sparse mixture of deterministic rules, and how it was found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxenc.errors import DataError
from jaxenc.estimation.moments import Array
from jaxenc.solver.blocks import FeatureScaling
from jaxenc.solver.model import PolicyClass, Variables

LEARNED, NOBODY, EVERYONE = 0, 1, 2
"""The kinds of member in a mixture."""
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

    def average(self, measure: Callable[[jax.Array], jax.Array], scaled: jax.Array) -> jax.Array:
        """The mixture's mean of ``measure(decisions)``, on [d, n] features that are already scaled."""

        def member(entry: tuple[Variables, jax.Array]) -> jax.Array:
            variables, kind = entry
            learned = self.policy.logits(variables, scaled.T)[0] > 0
            return measure(jnp.where(kind == LEARNED, learned, kind == EVERYONE))

        with jax.default_matmul_precision("highest"):
            return self.weights @ jax.lax.map(member, (self.variables, self.kinds))

    @jax.jit
    def probability(self, features: jax.Array) -> jax.Array:
        """The chance of encouraging each row of [n, d] features, a chunk at a time."""
        rows, columns = features.shape
        chunks = max(-(-rows // CHUNK), 1)
        size = -(-rows // chunks)
        padded = jnp.pad(features, ((0, chunks * size - rows), (0, 0))).reshape(chunks, size, columns)
        chances = jax.lax.map(lambda chunk: self.average(jnp.float32, self.scaling.apply(chunk.T)), padded)
        # Where every member agrees, the answer is exactly one and not one minus rounding.
        return jnp.where(chances > 1 - 4 * jnp.finfo(chances.dtype).eps, 1.0, chances).reshape(-1)[:rows]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solution:
    """The best mixture that a solve found. It is a pytree, and under ``vmap`` every field gains an axis.

    Attributes:
        rule: The mixture.
        single: The best deterministic rule that the solve visited.
        value: mean(gain·π) on the training rows. ``jax.grad`` gives its derivative with respect to the
            problem's gain, lifts and limits, by the envelope theorem. NaN if any input was not finite.
        feasible: Whether every limit holds on the training rows. If not, the mixture is the one that came
            closest.
        violation: [k] mean(lifts·π) minus the limits.
        multipliers: [k] shadow prices: the value that one more unit of each limit would buy.
        trace: The multipliers, value and violations of every round.
    """

    rule: Rule
    single: Rule
    value: jax.Array
    feasible: jax.Array
    violation: jax.Array
    multipliers: jax.Array
    trace: Trace

    @property
    def weights(self) -> jax.Array:
        """The members' shares of the mixture. There is at most one more than there are constraints."""
        return self.rule.weights

    def probability(self, features: Array) -> jax.Array:
        """The chance of encouraging each row. A batch of solutions takes one table, or one for each."""
        features = jnp.asarray(features, float)
        if self.rule.weights.ndim > 1:
            own_table = features.ndim == self.rule.weights.ndim + 1
            return jax.vmap(Solution.probability, (0, 0 if own_table else None))(self, features)
        if features.ndim != 2 or features.shape[1] != self.rule.scaling.centre.shape[0]:
            raise DataError(
                f"features has shape {features.shape}, but the policy was trained on "
                f"{self.rule.scaling.centre.shape[0]} columns. Give the same columns in the same order."
            )
        return jnp.where(jnp.isfinite(features).all(axis=1), self.rule.probability(features), jnp.nan)
