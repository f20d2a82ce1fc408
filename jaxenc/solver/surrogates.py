"""Smooth stand-ins for a policy's value.

A surrogate maps logits and per-row Lagrangian scores to per-row losses. Each is a weighted classification
loss: the label is the score's sign and the weight is its size.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

Surrogate = Callable[[jax.Array, jax.Array], jax.Array]


@jax.custom_jvp
def _softplus(logits: jax.Array) -> jax.Array:
    return jnp.logaddexp(logits, 0.0)


@_softplus.defjvp
def _softplus_slope(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    # Training needs only the slope, and one tanh is several times cheaper than logaddexp's own rule.
    return _softplus(primals[0]), (0.5 + 0.5 * jnp.tanh(0.5 * primals[0])) * tangents[0]


def logistic(logits: jax.Array, score: jax.Array) -> jax.Array:
    """|s|·log(1 + e^g) − max(s, 0)·g: half the paper's loss, with the g that its footnote drops."""
    return jnp.abs(score) * _softplus(logits) - jnp.maximum(score, 0) * logits


def hinge(logits: jax.Array, score: jax.Array) -> jax.Array:
    """|s|·max(0, 1 − sign(s)·g), the loss of outcome-weighted learning, halved to match the others' slope."""
    return 0.5 * jnp.maximum(jnp.abs(score) - score * logits, 0)


def smoothed_value(logits: jax.Array, score: jax.Array) -> jax.Array:
    """−s·σ(2g): the value of the randomised policy itself. It is not convex."""
    return -score * jax.nn.sigmoid(2 * logits)


SURROGATES: dict[str, Surrogate] = {"logistic": logistic, "hinge": hinge, "smoothed-value": smoothed_value}
