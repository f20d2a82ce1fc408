"""Covariates, clusters and outcomes as awkward as those of real studies, for building simulators."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxenc.datasets.mechanism import Noise, People

Clusters = Callable[[int], jax.Array]


def clusters_of(*sizes: int) -> Clusters:
    """Consecutive rows form clusters, whose sizes run through ``sizes`` again and again."""
    cycle = np.repeat(np.arange(len(sizes)), sizes)

    def codes(rows: int) -> jax.Array:
        row = jnp.arange(rows, dtype=jnp.int32)
        return row // len(cycle) * len(sizes) + jnp.asarray(cycle, jnp.int32)[row % len(cycle)]

    return codes


def records(
    columns: int, levels: int = 0, clusters: Clusters | None = None, shared: Sequence[int] = ()
) -> People:
    """Covariates like those of an administrative file, of which the first hints at the group.

    Neighbouring columns correlate at 0.3. In every six, counting from 0, column 3 is a yes (30%) or no and
    column 5 is lognormal; the others are unit normal. With ``levels``, the last holds the codes of a category
    whose levels differ in size. The ``shared`` columns are the same throughout a cluster.
    """

    def people(key: jax.Array, rows: int) -> tuple[jax.Array, jax.Array]:
        fresh = jax.random.normal(key, (columns + 1, rows), jnp.float32)
        x = 0.1**0.5 * fresh[1:] + 0.9**0.5 * fresh[:-1]
        place = np.arange(columns)[:, None]
        if clusters is not None:
            x = jnp.where(np.isin(place, shared), x[:, clusters(rows)], x)
        mixed = jnp.where(place % 6 == 3, x > 0.524, jnp.where(place % 6 == 5, jnp.exp(0.8 * x), x))
        if levels:
            mixed = mixed.at[-1].set(jnp.minimum(jnp.floor(levels * ndtr(fresh[-1]) ** 1.6), levels - 1))
        return mixed, jax.nn.sigmoid(-0.7 - 1.5 * x[0])

    return people


def level_effects(codes: jax.Array, levels: int, seed: int) -> jax.Array:
    """A fixed unit normal number for each level of a category."""
    return jax.random.normal(jax.random.key(seed), (levels,), jnp.float32)[codes.astype(jnp.int32)]


def binary(key: jax.Array, mean: jax.Array, treated: jax.Array) -> jax.Array:
    """A yes or no with the chance ``mean``."""
    return (jax.random.uniform(key, mean.shape, jnp.float32) < mean).astype(jnp.float32)


def zero_inflated(zeros: float, spread: float) -> Noise:
    """Zero for the share ``zeros``, and otherwise lognormal, with this standard deviation of its log."""

    def noise(key: jax.Array, mean: jax.Array, treated: jax.Array) -> jax.Array:
        paid_key, amount_key = jax.random.split(key)
        amount = jnp.exp(spread * jax.random.normal(amount_key, mean.shape, jnp.float32) - spread**2 / 2)
        return mean * amount * (jax.random.uniform(paid_key, mean.shape, jnp.float32) > zeros) / (1 - zeros)

    return noise


def heavy_tailed(key: jax.Array, mean: jax.Array, treated: jax.Array) -> jax.Array:
    """Symmetric noise with a variance of 1 and a kurtosis of about 40: a normal with a lognormal scale."""
    normal, scale = jax.random.normal(key, (2, *mean.shape), jnp.float32)
    return mean + normal * jnp.exp(0.8 * scale - 0.64)


def clustered(clusters: Clusters, correlation: float) -> Noise:
    """Unit normal noise with this correlation within a cluster."""

    def noise(key: jax.Array, mean: jax.Array, treated: jax.Array) -> jax.Array:
        own, common = jax.random.normal(key, (2, *mean.shape), jnp.float32)
        return mean + (1 - correlation) ** 0.5 * own + correlation**0.5 * common[clusters(len(mean))]

    return noise
