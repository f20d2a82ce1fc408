"""Dealing clusters into folds for cross-fitting, and into quarters for the methods that split the rows."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxenc.estimation.moments import Array, namespace

QUARTERS = 4


def shuffled_places(key: jax.Array, stratum: Array) -> Array:
    """Each unit's place in a random order that keeps each stratum together, so that dealing spreads it."""
    bits = jax.random.bits(key, stratum.shape, jnp.uint32)
    if namespace(stratum) is np:  # It sorts several times as fast, and has nothing to compile.
        return np.argsort(np.argsort(stratum.astype(np.int64) << 32 | np.asarray(bits), kind="stable"))
    order = jnp.lexsort((bits, stratum))
    return jnp.zeros_like(order).at[order].set(jnp.arange(len(order)), unique_indices=True)


def rounded_up(count: int, sizes: int) -> int:
    """One of so many ``sizes`` to each doubling, so that similar counts share a compiled program."""
    step = max(2 ** (count.bit_length() - 1) // sizes, 1)
    return -(-count // step) * step


def deal(place: Array, folds: int) -> tuple[Array, Array]:
    """The fold and the quarter of each place. Their sizes depend on the counts alone, and so are static."""
    return place % folds, (place // folds) % QUARTERS


def requarter(fold: Array, quarter: Array, quarters: Sequence[int] | Array) -> Array:
    """Deal the rows of some ``quarters`` into four again. The rows of all four keep their own."""
    return quarter if len(quarters) == QUARTERS else (fold + 2 * quarter) % QUARTERS


def seed_keys(seed: int | jax.Array) -> tuple[jax.Array, jax.Array]:
    """The keys that a seed gives to the shuffle and to the solver."""
    shuffle_key, solver_key = jax.random.split(jax.random.key(seed))
    return shuffle_key, solver_key
