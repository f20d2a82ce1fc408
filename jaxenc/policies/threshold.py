"""The paper's threshold rules as a policy class."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxenc.estimation.linalg import eigh
from jaxenc.estimation.moments import product
from jaxenc.solver.blocks import Blocks, over_blocks
from jaxenc.solver.columns import ThresholdClass
from jaxenc.solver.settings import Schedule

KNOTS = (-0.8, 0.0, 0.8)
MOST_BENT = 40
MOST_PAIRED = 16
"""Features beyond these counts enter linearly, which keeps the regression small. Saved rules depend on all
three constants."""
PENALTIES = np.geomspace(1e-5, 1e2, 15)
BEND_SCALES = (0.0, 0.25, 1.0)
_SCHEDULE = Schedule(rounds=80, steps=1, optimizer=optax.identity(), batch_size=8192, weight_decay=0.0)


@dataclass(frozen=True, kw_only=True)
class Threshold(ThresholdClass):
    """Encourage where the expected gain, less the shadow price of what it uses up, is positive.

    Ridge regressions with bends and interactions estimate each person's gain and lifts from the features,
    and the rule is the exact optimum for those estimates. If the features include the group, this is the
    paper's group-aware rule. If not, it thresholds the same score's expectation given the features.

    ``interact`` lists feature columns that are crossed with all the others however many there are. ``learn``
    fills it in with the group's columns.
    """

    interact: Sequence[int] = ()
    scaling = "standardise"

    def __post_init__(self) -> None:
        object.__setattr__(self, "interact", tuple(map(int, self.interact)))

    def schedule(self) -> Schedule:
        return _SCHEDULE

    def denoised_schedule(self) -> Schedule:
        return _SCHEDULE

    def basis(self, features: jax.Array) -> jax.Array:
        columns = features.shape[0]
        first, second = np.triu_indices(columns, 1)
        paired = (columns <= MOST_PAIRED) | np.isin(first, self.interact) | np.isin(second, self.interact)
        # Clipping keeps a few extreme rows from steering the products.
        clipped = jnp.clip(features, -3, 3)
        bends = [jnp.abs(clipped[:MOST_BENT] - knot) for knot in KNOTS]
        pairs = clipped[first[paired]] * clipped[second[paired]]
        return jnp.concatenate([jnp.ones((1, features.shape[1])), features, *bends, pairs])

    def regress(self, blocks: Blocks) -> jax.Array:
        """Ridge coefficients of each score on the basis, with penalties by generalised cross-validation."""
        columns, shape = blocks.features.shape[1], blocks.scores.shape[1:-1]
        scores = int(np.prod(shape))

        def moments(block: Blocks) -> jax.Array:
            raw = (
                block.targets.reshape(scores, -1) / jnp.where(block.weights > 0, block.weights, 1.0)[None, :]
            )
            stacked = jnp.concatenate([self.basis(block.features), raw])
            return product(stacked * block.weights[None, :], stacked.T)

        second = over_blocks(moments, blocks)
        mean = second[0, 1:]
        covariance = second[1:, 1:] - jnp.outer(mean, mean)
        gram, cross = covariance[:-scores, :-scores], covariance[:-scores, -scores:]
        variance, rows = jnp.diag(covariance)[-scores:], 1 / (blocks.weights**2).sum()

        def ridge_path(bend_scale: jax.Array) -> tuple[jax.Array, jax.Array]:
            """The GCV error and the slopes at each penalty, with nonlinear terms times ``bend_scale``."""
            size = jnp.where(jnp.arange(gram.shape[0]) < columns, 1.0, bend_scale)
            eigenvalues, directions = eigh(gram * jnp.outer(size, size))
            eigenvalues = jnp.maximum(eigenvalues, 0)[None, :, None]
            signal = product(directions.T, cross * size[:, None])[None]
            inverse = 1 / (eigenvalues + PENALTIES[:, None, None])
            error = variance[None] - (signal**2 * inverse * (2 - eigenvalues * inverse)).sum(axis=1)
            # Counting each degree of freedom 1.4 times curbs GCV's undersmoothing (Kim and Gu 2004).
            spare = jnp.maximum(1 - 1.4 * (1 + (eigenvalues * inverse).sum(axis=1)) / rows, 1e-3)
            slopes = size[None, :, None] * product(directions, signal * inverse)
            return jnp.maximum(error, 0) / spare**2, slopes

        errors, slopes = jax.vmap(ridge_path)(jnp.array(BEND_SCALES))
        best = jnp.argmin(errors.reshape(-1, scores), axis=0)
        slopes = slopes.reshape(-1, *slopes.shape[2:])[best, :, jnp.arange(scores)]
        intercepts = mean[-scores:] - product(slopes, mean[:-scores])
        return jnp.concatenate([intercepts[:, None], slopes], axis=1).reshape(*shape, -1)
