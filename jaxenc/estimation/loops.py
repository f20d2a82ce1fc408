"""Loops that a kernel writes once: Python's own for NumPy arrays, and compiled ones for JAX arrays."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxenc.estimation.moments import namespace

State = TypeVar("State")


def _traced(tree: Any) -> bool:
    return namespace(*jax.tree.leaves(tree)) is not np


def repeat(times: int, step: Callable[[Any, State], State], state: State) -> State:
    """The state after ``step(0, state)``, ``step(1, state)`` and so on."""
    if _traced(state):
        return jax.lax.fori_loop(0, times, step, state)
    for turn in range(times):
        state = step(turn, state)
    return state


def map_stacked(function: Callable[[Any], Any], stacked: Any) -> Any:
    """Apply ``function`` to each slice along the first axis of a pytree, and stack the results."""
    if _traced(stacked):
        return jax.lax.map(function, stacked)
    leaves, structure = jax.tree.flatten(stacked)
    results = [function(jax.tree.unflatten(structure, one)) for one in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *arrays: np.stack(arrays), *results)
