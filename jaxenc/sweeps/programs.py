"""The compiled programs of a replicate's stages, which a process's threads and cells share."""

import gc
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxenc.solver.compiling import compiler_options
from jaxenc.threads import cores

RunStage = Callable[[Callable[..., Any], Hashable, tuple[Any, ...], tuple[Any, ...]], Any]
"""Runs a stage's function on its static argument, a replicate's own arrays, and those common to a batch."""

KEPT_STAGES = max(32, 8 * cores())
_CACHES: list[Any] = []
_compiling = threading.Semaphore(cores())


@dataclass(frozen=True)
class Keyed:
    """A value known by its key. Functions reach a worker as new objects, which no cache would match."""

    key: Hashable
    value: Any = field(compare=False)


def shared(function: Callable[..., Any], keep: int) -> Callable[..., Any]:
    """A cache in which a thread waits for a value that another is already computing."""
    cached, lock_for, guard = (
        lru_cache(keep)(function),
        lru_cache(4 * keep)(lambda _: threading.Lock()),
        threading.Lock(),
    )

    def call(*arguments: Hashable) -> Any:
        with guard:
            lock = lock_for(arguments)
        with lock:
            return cached(*arguments)

    _CACHES.append(cached)
    return call


def release_memory() -> None:
    """Forget this process's populations and compiled programs."""
    for cache in _CACHES:
        cache.cache_clear()
    jax.clear_caches()
    gc.collect()


def run_directly(function: Callable[..., Any], static: Hashable, own: tuple, common: tuple) -> Any:
    """The ``RunStage`` of one replicate."""
    return function(static, *own, *common)


def run_batched(function: Callable[..., Any], static: Hashable, own: tuple, common: tuple) -> Any:
    """The ``RunStage`` of a batch, along the first axis of its ``own`` arrays."""
    return jax.vmap(lambda *own: function(static, *own, *common))(*own)


class Stage(NamedTuple):
    """All that decides a stage's program."""

    function: Callable[..., Any]
    static: Hashable
    structure: Any
    shapes: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, function: Callable[..., Any], static: Hashable, own: tuple, common: tuple) -> "Stage":
        leaves, structure = jax.tree.flatten((own, common))
        shapes = (jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        return cls(function, static, structure, tuple(shapes))


class Program:
    """A stage for a batch: traced when it is made, and compiled for a device when that is first asked for."""

    def __init__(self, stage: Stage) -> None:
        batch = partial(run_batched, stage.function, stage.static)
        batch.__name__ = stage.function.__name__  # type: ignore[attr-defined]
        self._function, self._arguments = jax.jit(batch), jax.tree.unflatten(stage.structure, stage.shapes)
        self._compiled: dict[Any, jax.stages.Compiled] = {}
        self._locks = {device: threading.Lock() for device in jax.local_devices()}
        self.result = self._function.trace(*self._arguments).out_info

    def on(self, device: Any) -> jax.stages.Compiled:
        """The program for one device."""
        with self._locks[device]:
            if device not in self._compiled:
                with _compiling, jax.enable_x64(False):
                    self._compiled[device] = self._compile(device)
            return self._compiled[device]

    def _compile(self, device: Any) -> jax.stages.Compiled:
        here = jax.device_put(np.int32(0), device).sharding
        placed = jax.tree.map(lambda shape: shape.update(sharding=here), self._arguments)
        return self._function.lower(*placed).compile(compiler_options())


program_of: Callable[[Stage], Program] = shared(Program, KEPT_STAGES)
