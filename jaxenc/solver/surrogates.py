"""Smooth stand-ins for a policy's value.

A surrogate maps logits and per-row Lagrangian scores to per-row losses. Each is a weighted classification
loss: the label is the score's sign and the weight is its size. With several arms, logits and scores are
[arms − 1, n], those of the control being zero, and each arm's weight is its score less the row's lowest.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxenc.estimation.arms import any_arm, with_control
from jaxenc.estimation.moments import across_arms

Surrogate = Callable[[jax.Array, jax.Array], jax.Array]


@jax.custom_jvp
def _softplus(logits: jax.Array) -> jax.Array:
    return jnp.logaddexp(logits, 0.0)


@_softplus.defjvp
def _softplus_slope(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    # Training needs only the slope, and one tanh is several times cheaper than logaddexp's own rule.
    return _softplus(primals[0]), (0.5 + 0.5 * jnp.tanh(0.5 * primals[0])) * tangents[0]


def class_weights(score: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weight of the control, [n], and those of several encouragements, [arms − 1, n]."""
    lowest = jnp.minimum(across_arms(jnp.minimum, score), 0)
    return -lowest, score - lowest[None, :]


def total_weight(score: jax.Array) -> jax.Array:
    """Each row's weight in the loss, [n]."""
    if score.ndim == 1:
        return jnp.abs(score)
    control, weights = class_weights(score)
    return control + any_arm(weights)


def _chances(logits: jax.Array) -> jax.Array:
    """The softmax of several encouragements' logits beside the control's."""
    top = jax.lax.stop_gradient(jnp.maximum(across_arms(jnp.maximum, logits), 0))
    odds = jnp.exp(logits - top[None, :])
    return odds / (jnp.exp(-top) + any_arm(odds))[None, :]


@jax.custom_jvp
def _log_partition(logits: jax.Array) -> jax.Array:
    return jnp.logaddexp(jax.nn.logsumexp(logits, axis=0), 0.0)


@_log_partition.defjvp
def _log_partition_slope(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return _log_partition(primals[0]), any_arm(_chances(primals[0]) * tangents[0])


def curvature_bound(change: jax.Array, score: jax.Array) -> jax.Array:
    """The most that the summed logistic loss can curve along a ``change`` in the logits (Böhning 1992)."""
    if score.ndim == 1:
        return (jnp.abs(score) * change**2).sum() / 4
    return (total_weight(score) * (any_arm(change**2) - any_arm(change) ** 2 / (len(score) + 1))).sum() / 2


def logistic(logits: jax.Array, score: jax.Array) -> jax.Array:
    """|s|·log(1 + e^g) − max(s, 0)·g: half the paper's loss, with the g that its footnote drops.

    With several arms it is the weighted cross-entropy of the softmax.
    """
    if score.ndim > 1:
        return total_weight(score) * _log_partition(logits) - any_arm(class_weights(score)[1] * logits)
    return jnp.abs(score) * _softplus(logits) - jnp.maximum(score, 0) * logits


def hinge(logits: jax.Array, score: jax.Array) -> jax.Array:
    """|s|·max(0, 1 − sign(s)·g), the loss of outcome-weighted learning, halved to match the others' slope.

    With several arms, each pair of them has that loss for its difference in score.
    """
    if score.ndim > 1:
        logits, score = (with_control(lines, 0.0) for lines in (logits, score))
        first, second = np.triu_indices(len(score), 1)
        margin, lead = logits[first] - logits[second], score[first] - score[second]
        return jax.vmap(hinge)(margin, lead).sum(axis=0) * 2 / len(score)
    return 0.5 * jnp.maximum(jnp.abs(score) - score * logits, 0)


def smoothed_value(logits: jax.Array, score: jax.Array) -> jax.Array:
    """−s·σ(2g): the value of the randomised policy itself. It is not convex."""
    if score.ndim > 1:
        return -any_arm(score * _chances(2 * logits))
    return -score * jax.nn.sigmoid(2 * logits)


SURROGATES: dict[str, Surrogate] = {"logistic": logistic, "hinge": hinge, "smoothed-value": smoothed_value}


def within(allowed: jax.Array | None, logits: jax.Array, score: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Logits and scores under which an arm that a row is not ``allowed`` has no chance and no weight."""
    if allowed is None or score.ndim == 1:
        return logits, score
    return jnp.where(allowed, logits, -50.0), jnp.where(allowed, score, -class_weights(score)[0][None, :])
