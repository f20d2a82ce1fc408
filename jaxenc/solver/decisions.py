"""From logits to decisions, and from decisions to the totals of their scores."""

import jax
import jax.numpy as jnp

from jaxenc.estimation.moments import across_arms


def masked(logits: jax.Array, allowed: jax.Array | None) -> jax.Array:
    """Logits under which no row gets what it is not ``allowed``."""
    return logits if allowed is None else jnp.where(allowed, logits, -1.0)


def decide(logits: jax.Array, allowed: jax.Array | None = None) -> jax.Array:
    """Whether each row gets each encouragement: the ``allowed`` one with the highest logit, if positive.

    A tie goes to the first.
    """
    logits = masked(logits, allowed)
    if logits.ndim == 1:
        return logits > 0
    # This is one vectorised pass over the rows. An argmax, or a chain of selections, is several times slower.
    best, arm = jnp.zeros_like(logits[0]), jnp.zeros(logits.shape[1])
    for code, line in enumerate(logits, 1):
        best, arm = jnp.maximum(best, line), jnp.maximum(arm, (line > best) * float(code))
    return arm[None, :] == jnp.arange(1.0, len(logits) + 1)[:, None]


def constant(arm: jax.Array | int, shape: tuple[int, ...], allowed: jax.Array | None = None) -> jax.Array:
    """The decisions that give one arm to all who are ``allowed`` it. Arm 0 is the control."""
    codes = 1 if len(shape) == 1 else jnp.arange(1, shape[0] + 1)[:, None]
    return jnp.broadcast_to(codes == arm, shape) & (True if allowed is None else allowed)


def totals(scores: jax.Array, logits: jax.Array) -> jax.Array:
    """The [1 + m] sums of one block's scores under a rule. Its decisions serve as well as its logits.

    This form is summed as a tree. A matrix product adds in sequence, and its rounding can reach 5e-5.
    """
    if logits.ndim == 1:
        return jnp.where(logits[None, :] > 0, scores, 0).sum(axis=1)
    # This picks what ``decide`` would. Given its mask, XLA works that out again for every score. Multiplying
    # by 0 or 1 is exact, and on a CPU is several times as fast as a chain of selections.
    best, picked = jnp.zeros_like(logits[0]), jnp.zeros_like(scores[:, 0])
    for arm, line in enumerate(logits):
        ahead = (line > best).astype(scores.dtype)[None, :]
        picked, best = ahead * scores[:, arm] + (1 - ahead) * picked, jnp.maximum(best, line)
    return picked.sum(axis=1)


def largest(scores: jax.Array, several: bool) -> jax.Array:
    """The most by which any decision can move each row's scores."""
    return across_arms(jnp.maximum, jnp.abs(scores)) if several else jnp.abs(scores)
