"""Dealing clusters into folds for cross-fitting, and into quarters for the methods that split the rows."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxenc.estimation.moments import Array

QUARTERS = 4


def shuffle(key: jax.Array, stratum: jax.Array) -> jax.Array:
    """A random order of the units that keeps each stratum together, so that dealing spreads it evenly."""
    return jnp.lexsort((jax.random.bits(key, stratum.shape, jnp.uint32), stratum))


def deal(units: int, folds: int) -> tuple[np.ndarray, np.ndarray]:
    """The fold and the quarter of each place in a shuffled order.

    They depend on the counts alone, so under ``jit`` every fold and quarter has a static size.
    """
    place = np.arange(units)
    return place % folds, (place // folds) % QUARTERS


def requarter(fold: Array, quarter: Array, quarters: Sequence[int]) -> Array:
    """Deal the rows of some ``quarters`` into four again. The rows of all four keep their own."""
    return quarter if len(quarters) == QUARTERS else (fold + 2 * quarter) % QUARTERS


def seed_keys(seed: int | jax.Array) -> tuple[jax.Array, jax.Array]:
    """The keys that a seed gives to the shuffle and to the solver."""
    shuffle_key, solver_key = jax.random.split(jax.random.key(seed))
    return shuffle_key, solver_key
