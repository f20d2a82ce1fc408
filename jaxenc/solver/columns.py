"""Threshold rules by column generation.

Over all rules, the best policy thresholds gain − λ·lifts, and it randomises only on the threshold. Column
generation finds it exactly: the mixture LP prices the constraints, the threshold rule at those prices joins
the columns, and so on until none improves the mixture. Rules on either side of the final threshold differ
only in its ties, so mixing them is the randomisation. The budget quantile, group thresholds and the
take-up threshold of the paper are all this one rule with different lifts. With several arms, the rule
gives each row the arm for which that score is highest.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxenc.estimation.arms import for_each_arm
from jaxenc.estimation.moments import combined, product
from jaxenc.solver.blocks import Blocks, Scaled, over_blocks
from jaxenc.solver.decisions import masked, totals
from jaxenc.solver.model import BuiltInClass, Variables
from jaxenc.solver.primal_dual import Iterates
from jaxenc.solver.simplex import Mixture, best_mixture


class GeneratedColumns(NamedTuple):
    """Threshold rules, each given by the coefficients of the gain and the lifts in its score."""

    coefficients: jax.Array  # [rules, 1 + m]
    multipliers: jax.Array  # [rules, k]
    expected: jax.Array  # [rules, 1 + m] totals of the scores that the rule thresholds
    observed: jax.Array  # [rules, 1 + m] totals of the scores on which the limits must hold


def generate(
    measure: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    scaled: Scaled,
    limits: jax.Array,
    rounds: int,
) -> tuple[GeneratedColumns, Mixture]:
    """Add up to ``rounds`` rules to "nobody", and return them with their best mixture.

    ``measure`` maps a rule's coefficients to its expected and observed totals. Where the two differ, the
    limits shift by that difference at the current mixture, so that the exact rule for the expected scores
    ends up meeting the limits on the observed ones.
    """
    scores, constraints = scaled.contrast.shape[1] + 1, limits.shape[0]
    noise = 8 * jnp.finfo(limits.dtype).eps

    def master(columns: GeneratedColumns, weights: jax.Array) -> tuple[Mixture, jax.Array]:
        shift = scaled.constraints(product(weights, columns.observed - columns.expected))
        excess = (scaled.constraints(columns.expected) + (shift - limits)[None, :]).T
        return best_mixture(columns.expected[:, 0], excess, elasticity=scaled.elasticity), excess

    def add(
        carry: tuple[GeneratedColumns, Mixture, jax.Array, jax.Array],
    ) -> tuple[GeneratedColumns, Mixture, jax.Array, jax.Array]:
        columns, previous, count, _ = carry
        mixture, _ = master(columns, previous.weights)
        # While no mixture meets the limits, look for a rule that comes closer and ignore the gain.
        stretched = mixture.stretch > noise
        multipliers = jnp.where(stretched, mixture.stretch_prices, mixture.multipliers)
        coefficients = scaled.lagrangian(multipliers).at[0].set(jnp.where(stretched, 0.0, 1.0))
        expected, observed = measure(coefficients)
        improvement = product(expected, coefficients) - product(columns.expected, coefficients).max()
        moved = jnp.abs(
            product(mixture.weights - previous.weights, columns.observed - columns.expected)
        ).max()
        new = GeneratedColumns(coefficients, multipliers, expected, observed)
        columns = jax.tree.map(lambda table, row: table.at[count].set(row), columns, new)
        return (
            columns,
            mixture,
            count + 1,
            (improvement > noise * jnp.abs(coefficients).sum()) | (moved > noise),
        )

    blank = GeneratedColumns(
        *(jnp.zeros((rounds + 1, width)) for width in (scores, constraints, scores, scores))
    )
    nobody = Mixture(jnp.zeros(rounds + 1).at[0].set(1), jnp.zeros(()), *[jnp.zeros(constraints)] * 2)
    start = (blank, nobody, jnp.array(1), jnp.array(True))
    columns, mixture, count, _ = jax.lax.while_loop(lambda carry: carry[3] & (carry[2] <= rounds), add, start)
    # Unused places repeat the last rule, so that the trace ends where the search did.
    filled = jax.tree.map(lambda table: table[jnp.minimum(jnp.arange(rounds + 1), count - 1)], columns)
    return filled, master(filled, mixture.weights)[0]


def above_threshold(score: jax.Array, coefficients: jax.Array) -> jax.Array:
    """The logit of a threshold rule. Ties fall clearly below zero, so that rounding never decides one.

    A tie between several encouragements, [arms − 1, n], goes as clearly to the first.
    """
    rank = 1 if score.ndim < 2 else jnp.arange(1, len(score) + 1)[:, None]
    return score - rank * 256 * jnp.finfo(score.dtype).eps * jnp.abs(coefficients).sum()


class ThresholdClass(BuiltInClass):
    """Rules that threshold the gain and the lifts that are expected given the features."""

    @abstractmethod
    def regress(self, blocks: Blocks) -> jax.Array:
        """[1 + m, b] or [1 + m, arms − 1, b] coefficients that predict each row's unweighted scores."""

    @abstractmethod
    def basis(self, features: jax.Array) -> jax.Array:
        """The [b, n] regressors of [d, n] features. The first is constant."""

    def init(self, key: jax.Array, columns: int) -> Variables:
        size = jax.eval_shape(self.basis, jnp.zeros((columns, 1))).shape[0]
        return Variables([jnp.zeros(size if self.arms == 2 else (self.arms - 1, size))], [])

    def logits(
        self, variables: Variables, features: jax.Array, key: jax.Array | None = None
    ) -> tuple[jax.Array, list[jax.Array]]:
        return product(variables.params[0], self.basis(features.T)), []


def search_thresholds(policy: ThresholdClass, scaled: Scaled, limits: jax.Array, rounds: int) -> Iterates:
    """Threshold rules on regressed scores. They are ranked by the regression, and measured on the data."""
    regression = policy.regress(scaled.blocks)
    predicted = jax.lax.map(
        lambda features: product(regression, policy.basis(features)), scaled.blocks.features
    )
    blocks = scaled.blocks._replace(expected=predicted)

    def measure(coefficients: jax.Array) -> tuple[jax.Array, jax.Array]:
        def one_block(block: Blocks) -> jax.Array:
            chosen = masked(
                above_threshold(combined(coefficients, block.targets), coefficients), block.allowed
            )
            weighted = block.targets * for_each_arm(block.weights[None, :], block.targets)
            return jnp.stack([totals(weighted, chosen), totals(block.scores, chosen)])

        expected, observed = over_blocks(one_block, blocks)
        return expected, observed

    columns = jax.tree.map(lambda table: table[1:], generate(measure, scaled, limits, rounds)[0])
    params = combined(columns.coefficients, regression)
    params = params.at[..., :1].set(jax.vmap(above_threshold)(params[..., :1], columns.coefficients))
    values, objectives = columns.observed[:, 0], columns.expected[:, 0]
    return Iterates(
        Variables([params], []), values, objectives, scaled.constraints(columns.observed), columns.multipliers
    )
