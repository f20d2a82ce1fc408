"""Loops that a kernel writes once: Python's own for NumPy arrays, and compiled ones for JAX arrays."""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, TypeVar

import jax
import numpy as np

from jaxenc.estimation.moments import namespace
from jaxenc.threads import in_parallel

State = TypeVar("State")
PIECE, NARROW_PIECE = 4096, 16_384
"""The host takes this many rows at a time, so that what it makes of them stays in the cache. Where it makes
few lines of each row it takes more, or Python's own steps would be most of the work."""


def _traced(tree: Any) -> bool:
    return namespace(*jax.tree.leaves(tree)) is not np


def repeat(times: int, step: Callable[[Any, State], State], state: State) -> State:
    """The state after ``step(0, state)``, ``step(1, state)`` and so on."""
    if _traced(state):
        return jax.lax.fori_loop(0, times, step, state)
    for turn in range(times):
        state = step(turn, state)
    return state


def scan_stacked(
    step: Callable[[State, Any], tuple[State, Any]], state: State, stacked: Any
) -> tuple[State, Any]:
    """Carry a state through the slices along the first axis of a pytree, and stack what each step gives."""
    if _traced((state, stacked)):
        return jax.lax.scan(step, state, stacked)
    carried = [state]

    def advance(one: Any) -> Any:
        carried[0], result = step(carried[0], one)
        return result

    results = map_stacked(advance, stacked)
    return carried[0], results


def map_stacked(function: Callable[[Any], Any], stacked: Any, heavy: bool = False) -> Any:
    """Apply ``function`` to each slice along the first axis of a pytree, and stack the results.

    On the host, slices that are ``heavy`` work are shared among the cores.
    """
    if _traced(stacked):
        return jax.lax.map(function, stacked)
    leaves, structure = jax.tree.flatten(stacked)
    slices = [jax.tree.unflatten(structure, one) for one in zip(*leaves, strict=True)]
    results = in_parallel(function, slices) if heavy else [*map(function, slices)]
    return jax.tree.map(lambda *arrays: np.stack(arrays), *results)


def _pieces(lines: tuple[Any, ...], size: int) -> Iterator[list[Any]]:
    for start in range(0, max(lines[0].shape[-1], 1), size):
        yield [one[..., start : start + size] for one in lines]


def summed_over_rows(function: Callable[..., Any], *lines: Any, size: int = PIECE) -> Any:
    """``function`` of [..., n] lines, for one that gives a pytree of sums over the rows."""
    if _traced(lines):
        return function(*lines)
    sums = (function(*piece) for piece in _pieces(lines, size))
    return reduce(lambda total, more: jax.tree.map(np.add, total, more), sums)


def joined_over_rows(function: Callable[..., Any], *lines: Any) -> Any:
    """``function`` of [..., n] lines, for one that gives a pytree of such lines, each row's from its own."""
    if _traced(lines) or lines[0].shape[-1] <= NARROW_PIECE:
        return function(*lines)
    pieces = in_parallel(lambda piece: function(*piece), _pieces(lines, NARROW_PIECE))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *pieces)
