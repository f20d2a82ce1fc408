"""A problem rescaled to unit size and laid out for speed.

Scaling makes results independent of units. Blocks serve as minibatches and as the chunks in which
constraints are measured, and summing block by block keeps float32 accurate at ten million rows. Within a
block the rows run along the last axis, where they vectorise and can be sharded.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxenc.estimation.arms import for_each_arm
from jaxenc.estimation.linalg import whiten
from jaxenc.estimation.moments import combined, product
from jaxenc.solver.decisions import constant, largest, totals
from jaxenc.solver.model import PolicyClass
from jaxenc.solver.problem import Problem, arm_count
from jaxenc.solver.settings import Schedule

SCALING_ROWS = 65_536
"""Feature scaling only conditions the search, so this many rows are enough to choose it."""
MOST_WHITENED = 200
"""Whitening costs n·d². With more features than this, it would outweigh the whole search."""
WHITENING_RIDGE = 0.05
"""Keeps collinear features, such as a full set of category indicators, from being blown up."""


class FeatureScaling(NamedTuple):
    """The affine map from the caller's features to what the model sees."""

    centre: jax.Array  # [d]
    factor: jax.Array  # [d] or [d, d]

    def apply(self, features: jax.Array) -> jax.Array:
        """Rescale [d, n] features."""
        centred = features - self.centre[:, None]
        return self.factor[:, None] * centred if self.factor.ndim == 1 else product(self.factor, centred)


class Blocks(NamedTuple):
    """A problem's rows, dealt into equal blocks that serve as minibatches.

    With several arms, the scores and ``allowed`` have an axis for the encouragements before that of the rows.
    """

    features: jax.Array  # [blocks, d, rows]
    scores: jax.Array  # [blocks, 1 + m, rows] gain and lifts, weighted so that a sum is a mean
    weights: jax.Array  # [blocks, rows] sum to one
    expected: jax.Array | None = None  # denoised scores, in the same shape and units
    allowed: jax.Array | None = None  # [blocks, rows] where it is false, the scores are zero

    @property
    def several(self) -> bool:
        """Whether there are more than two arms."""
        return self.scores.ndim > self.features.ndim

    def lagrangian(self, coefficients: jax.Array) -> jax.Array:
        """One block's training scores, combined by their [1 + m] ``coefficients``."""
        return combined(coefficients, self.targets)

    @property
    def targets(self) -> jax.Array:
        """The scores that a policy is trained on."""
        return self.scores if self.expected is None else self.expected

    def measure(self, logits: jax.Array) -> jax.Array:
        """One block's [2 + m] totals under a rule: the training objective, the gain and the m lifts."""
        measured = totals(self.scores, logits)
        objective = measured[:1] if self.expected is None else totals(self.expected[:1], logits)
        return jnp.concatenate([objective, measured])


class Scaled(NamedTuple):
    """A problem whose gain and constraints each have mean absolute value one."""

    blocks: Blocks
    contrast: jax.Array  # [k, m]
    elasticity: jax.Array  # [k]
    score_unit: jax.Array  # [1 + m]
    limit_unit: jax.Array  # [k]
    scaling: FeatureScaling
    everyone: jax.Array  # [arms − 1, 2 + m] ``Blocks.measure`` of giving everyone each encouragement
    valid: jax.Array  # whether every input is finite, and no weight is negative

    def scale_limits(self, limits: jax.Array) -> jax.Array:
        """Limits in these units. No policy reaches beyond one, so two stands for any higher limit."""
        return jnp.minimum(limits / self.limit_unit, 2.0)

    def lagrangian(self, multipliers: jax.Array) -> jax.Array:
        """The [1 + m] coefficients of a row's scores in gain − λ·lifts. The appendix's "+λ" is a slip."""
        return jnp.concatenate([jnp.ones(1), -(multipliers[:, None] * self.contrast).sum(axis=0)])

    def constraints(self, totals: jax.Array) -> jax.Array:
        """The values of the k constraints, from the [..., 1 + m] totals of the scores."""
        return product(totals[..., 1:], self.contrast.T)


def over_blocks(function: Callable[[Blocks], jax.Array], blocks: Blocks) -> jax.Array:
    """The sum of ``function`` over the blocks, one at a time."""
    if blocks.weights.shape[0] == 1:
        return function(block_at(blocks, 0))
    return jax.lax.map(function, blocks).sum(axis=0)


def over_pieces(function: Callable[[Blocks], jax.Array], block: Blocks, count: int) -> jax.Array:
    """The sum of ``function`` over ``count`` equal pieces of one block. It must be linear in the scores."""
    rows = block.weights.shape[0]
    size = -(-rows // count)

    def piece(first: jax.Array) -> jax.Array:
        # The last piece reaches back to be whole, and scores nothing for the rows that it repeats.
        start = jnp.minimum(first, rows - size)
        some = jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, start, size, -1), block)
        scores, expected = jax.tree.map(
            lambda lines: jnp.where(start + jnp.arange(size) >= first, lines, 0), (some.scores, some.expected)
        )
        return function(some._replace(scores=scores, expected=expected))

    return function(block) if count == 1 else jax.lax.map(piece, size * jnp.arange(count)).sum(axis=0)


def block_at(blocks: Blocks, index: jax.Array | int) -> Blocks:
    """The block at ``index``, modulo the number of blocks."""
    count = blocks.weights.shape[0]
    return jax.tree.map(lambda array: array[index % count if count > 1 else 0], blocks)


def _block_count(rows: int, batch_size: int, at_least: int) -> int:
    """Rows are dealt to blocks in turn, so a prime count stays representative of sorted or periodic data."""
    count = max(-(-rows // batch_size), at_least)
    while any(count % divisor == 0 for divisor in range(2, int(count**0.5) + 1)):
        count += 1
    return count


def _arrange(
    columns: jax.Array,
    count: int,
    devices: int,
    change: Callable[[jax.Array], jax.Array] = jnp.asarray,
    first: int | None = None,
) -> jax.Array:
    """[n, c] to [count, c, rows], or the ``first`` of those blocks, with ``change`` applied to each.

    Gathering a block's rows before turning it keeps the work in the cache, and makes no other copy.
    """
    rows = -(-columns.shape[0] // (count * devices)) * devices

    def block(index: jax.Array) -> jax.Array:
        if rows == columns.shape[0] and count == 1:
            return change(columns.T)
        return change(
            jnp.take(columns, index + count * jnp.arange(rows), axis=0, mode="fill", fill_value=0).T
        )

    return _sharded(jax.lax.map(block, jnp.arange(first or count)), devices)


def _arrange_lines(lines: Sequence[jax.Array], count: int, devices: int) -> jax.Array:
    """Several [c, n] arrays as one [count, Σc, rows], with the rows dealt as ``_arrange`` deals them."""

    def dealt(some: jax.Array) -> jax.Array:
        padded = jnp.pad(some, ((0, 0), (0, -some.shape[1] % (count * devices))))
        return padded.reshape(len(some), padded.shape[1] // count, count).transpose(2, 0, 1)

    return _sharded(jnp.concatenate([*map(dealt, lines)], axis=1), devices)


def _sharded(arranged: jax.Array, devices: int) -> jax.Array:
    if devices == 1:
        return arranged
    mesh = Mesh(np.array(jax.local_devices()), ("rows",), axis_types=(AxisType.Auto,))
    return jax.lax.with_sharding_constraint(arranged, NamedSharding(mesh, PartitionSpec(None, None, "rows")))


def _feature_scaling(blocks: Blocks, policy: PolicyClass) -> FeatureScaling:
    columns = blocks.features.shape[1]
    weights = blocks.weights
    if policy.scaling == "whiten":
        # The loss weights each row by the size of its score, so that is the metric to whiten in.
        sizes = largest(blocks.targets, blocks.several)
        weights = sizes[:, 0] + (sizes[:, 1:].sum(axis=1) / sizes.shape[1] + weights) / 4
    blocks = blocks._replace(weights=weights / weights.sum(axis=1).sum())
    centre = over_blocks(lambda block: product(block.features, block.weights), blocks)

    def spread(block: Blocks) -> jax.Array:
        graded = (block.features != 0) & (block.features != 1)
        return product(jnp.stack([(block.features - centre[:, None]) ** 2, graded]), block.weights)

    variance, graded = over_blocks(spread, blocks)
    # A rare indicator, standardised, would be the largest input and the first to be overfitted.
    varies = variance > (1e-6 * centre) ** 2
    factor = jnp.where(graded > 0, jnp.where(varies, jax.lax.rsqrt(variance), 0.0), 2.0)
    if blocks.expected is not None and policy.scaling == "whiten":
        # Denoised scores have pooled the rare levels already, and a linear rule must now learn them in full.
        factor = jnp.where(graded > 0, factor, jax.lax.rsqrt(variance + 1e-3))
    unscaled = np.isin(np.arange(columns), policy.unscaled)
    standard = FeatureScaling(jnp.where(unscaled, 0.0, centre), jnp.where(unscaled, 1.0, factor))
    if policy.scaling == "standardise" or not 0 < columns <= MOST_WHITENED:
        return standard

    def gram(block: Blocks) -> jax.Array:
        features = standard.apply(block.features)
        return product(features * block.weights[None, :], features.T)

    ridged = over_blocks(gram, blocks) + WHITENING_RIDGE * jnp.eye(columns)
    return FeatureScaling(centre, whiten(ridged, jnp.diag(factor)))


def scale_scores(problem: Problem, count: int, devices: int) -> Scaled:
    """Lay a completed problem's scores out in ``count`` blocks and rescale them. It has no features yet."""
    assert problem.weights is not None and problem.contrast is not None and problem.elasticity is not None
    arms, rows = problem.gain.shape[:-1], problem.gain.shape[-1]
    masks = [] if problem.allowed is None else [problem.allowed[None]]
    denoised, width = problem.expected is not None, 1 + problem.lifts.shape[0]
    given = [problem.gain[None], problem.lifts, *jax.tree.leaves(problem.expected), *masks]
    flat = [problem.weights[None], *(lines.reshape(-1, rows) for lines in given)]
    arranged = _arrange_lines(flat, count, devices)
    weights, allowed = arranged[:, 0] / arranged[:, 0].sum(axis=1).sum(), None
    scores = arranged[:, 1:].reshape(count, -1, *arms, arranged.shape[-1])
    if masks:
        scores, allowed = jnp.where(scores[:, -1:] > 0, scores[:, :-1], 0), scores[:, -1] > 0
    every_size = (largest(scores, bool(arms)) * weights[:, None, :]).sum(axis=2).sum(axis=0)
    # The multipliers weigh the lifts against the gain that is trained on, so that one sets the unit.
    sizes = every_size[:width].at[0].set(every_size[-width])
    units = jnp.where(sizes > 0, sizes, 1.0)

    def scaled(lines: jax.Array) -> jax.Array:
        return lines / for_each_arm(units[None, :, None], lines) * for_each_arm(weights[:, None, :], lines)

    def everyone(block: Blocks) -> jax.Array:
        shape = block.scores.shape[1:]
        return jnp.stack([block.measure(constant(arm, shape)) for arm in range(1, arm_count(problem))])

    limit_unit = (jnp.abs(problem.contrast) * sizes[None, 1:]).sum(axis=1)
    limit_unit = jnp.where(limit_unit > 0, limit_unit, 1.0)
    expected = scaled(scores[:, width:]) if denoised else None
    blocks = Blocks(arranged[:, :0], scaled(scores[:, :width]), weights, expected, allowed)
    return Scaled(
        blocks,
        problem.contrast * sizes[None, 1:] / limit_unit[:, None],
        problem.elasticity * units[0] / limit_unit,
        units,
        limit_unit,
        FeatureScaling(jnp.zeros(problem.features.shape[1]), jnp.ones(problem.features.shape[1])),
        over_blocks(everyone, blocks),
        jnp.isfinite(every_size.sum() + problem.features.sum()) & (problem.weights.min() >= 0),
    )


def scale(problem: Problem, policy: PolicyClass, schedule: Schedule, at_least: int = 1) -> Scaled:
    """Rescale a completed problem as the policy class wants it, in ``at_least`` blocks."""
    count = _block_count(problem.gain.shape[-1], schedule.batch_size, at_least)
    devices = jax.local_device_count() if schedule.shard else 1
    scaled = scale_scores(problem, count, devices)
    scaling = scaled.scaling
    if policy.scaling != "none":
        some = min(max(SCALING_ROWS // scaled.blocks.weights.shape[1], 1), count)
        sample = jax.tree.map(lambda array: array[:some], scaled.blocks)
        sample = sample._replace(features=_arrange(problem.features, count, devices, first=some))
        scaling = _feature_scaling(sample, policy)
    features = _arrange(problem.features, count, devices, scaling.apply)
    return scaled._replace(blocks=scaled.blocks._replace(features=features), scaling=scaling)
