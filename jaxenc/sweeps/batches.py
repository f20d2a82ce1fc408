"""Running a chunk of replicates on this process's devices, within a memory budget.

The solver thresholds logits, so a difference in rounding can flip a row and grow. A replicate's arithmetic
is therefore pinned, as far as the device repeats its own: a GPU does so only if asked.
Every device runs the same program on a batch of fixed width, in which a seed always
has the same place and the same neighbours, whatever the chunk, the device count or the worker.

That rules out one program partitioned over a mesh. XLA fuses a partitioned program differently from a whole
one, which was seen to move a replicate's gain by 0.003. Replicates share nothing, so each device compiles the
whole program for itself, and the batches are dealt among them.
"""

import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxenc.errors import DataError
from jaxenc.learning.methods.common import Targets
from jaxenc.solver.compiling import compiler_options
from jaxenc.sweeps.dispatch import cores
from jaxenc.sweeps.replicate import PopulationBlocks, ReplicateResult, ReplicateSpec, replicate
from jaxenc.sweeps.truth import Population, draw_population

GIGABYTE = 2**30
LIGHT_OPTIMISATION = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
"""On a CPU, compiling is most of a small sweep's time, and LLVM's costlier passes do not repay it."""
_CACHES: list[Any] = []


@dataclass(frozen=True)
class Keyed:
    """A value known by its key. Functions reach a worker as new objects, which no cache would match."""

    key: Hashable
    value: Any = field(compare=False)


class Chunk(NamedTuple):
    """Some seeds of one cell."""

    cell: int
    seeds: np.ndarray
    spec: Keyed
    simulator: int  # its place among the spec's simulators
    population: Keyed  # the arguments of draw_population
    targets: Targets
    memory: float  # gigabytes for each device


def _shared(function: Callable[..., Any], keep: int) -> Callable[..., Any]:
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


def preferred_width(rows: int) -> int:
    """Replicates in one device's batch: what fits a CPU's cache, or enough to occupy an accelerator."""
    total_rows, widest = (2**15, 8) if jax.default_backend() == "cpu" else (2**23, 64)
    return min(widest, 1 << max((total_rows // rows).bit_length() - 1, 0))


def batched(spec: ReplicateSpec) -> Callable[..., ReplicateResult]:
    """``replicate`` over a vector of seeds."""
    return jax.vmap(partial(replicate, spec), in_axes=(0, None, None, None))


class CompiledBatch(NamedTuple):
    """A compiled batch for each local device, with its replicates and its working memory."""

    copies: list[jax.stages.Compiled]
    width: int
    gigabytes: float


def _compile_for(device: Any, function: Any, shapes: tuple[Any, ...]) -> jax.stages.Compiled:
    options: Any = compiler_options() | (LIGHT_OPTIMISATION if device.platform == "cpu" else {})
    here = jax.device_put(np.int32(0), device).sharding
    placed = jax.tree.map(lambda shape: shape.update(sharding=here), shapes)
    with jax.enable_x64(False):
        return function.lower(*placed).compile(options)


def _compile(spec: Keyed, arguments: Keyed, memory: float) -> CompiledBatch:
    function, devices = jax.jit(batched(spec.value)), jax.local_devices()
    width = preferred_width(spec.value.rows)
    while True:
        shapes = (jax.ShapeDtypeStruct((width,), np.int32), *arguments.value)
        function.trace(*shapes)  # Once, or every device's thread would.
        with ThreadPoolExecutor(min(len(devices), cores())) as threads:
            copies = list(threads.map(partial(_compile_for, function=function, shapes=shapes), devices))
        needed = getattr(copies[0].memory_analysis(), "temp_size_in_bytes", 0) / GIGABYTE
        if needed <= memory:
            return CompiledBatch(copies, width, needed)
        if width == 1:
            raise DataError(
                f"One replicate of {spec.value.rows:,} rows needs {needed:.2g} GB, but memory={memory:g}. "
                "Raise --memory (in Python, memory=), or use fewer rows."
            )
        width = 1 << max(int(width * memory / needed).bit_length() - 1, 0)


def _draw(source: Keyed) -> Population:
    return draw_population(*source.value)


def _place(source: Keyed) -> list[PopulationBlocks]:
    people_blocks = PopulationBlocks.of(population(source))
    return [jax.device_put(people_blocks, device) for device in jax.local_devices()]


population: Callable[[Keyed], Population] = _shared(_draw, keep=6)
_placed_populations = _shared(_place, keep=6)
_program = _shared(_compile, keep=max(4, cores() + 1))


class _Ledger:
    """The memory that this process's threads are using for batches."""

    def __init__(self) -> None:
        self._held: list[float] = []
        self._changed = threading.Condition()

    @contextmanager
    def holding(self, gigabytes: float, budget: float) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: sum(self._held) + gigabytes <= budget)
            self._held.append(gigabytes)
        try:
            yield
        finally:
            with self._changed:
                self._held.remove(gigabytes)
                self._changed.notify_all()


_ledger = _Ledger()


def program_for(chunk: Chunk) -> tuple[CompiledBatch, list[tuple[Any, ...]]]:
    """A chunk's compiled program and, on each device, its arguments other than the seeds."""
    numbers = np.int32(chunk.simulator), chunk.targets
    with jax.enable_x64(False):
        arguments = [
            (*jax.device_put(numbers, device), people_blocks)
            for device, people_blocks in zip(
                jax.local_devices(), _placed_populations(chunk.population), strict=True
            )
        ]
        shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arguments[0])
        return _program(chunk.spec, Keyed(str(shapes), shapes), chunk.memory), arguments


def run_chunk(chunk: Chunk, stop: threading.Event | None = None) -> ReplicateResult:
    """The outcomes of a chunk's seeds. Setting ``stop`` abandons it between batches."""
    devices, (program, arguments) = jax.local_devices(), program_for(chunk)
    numbers, place = np.unique(chunk.seeds // program.width, return_inverse=True)
    batches = (numbers[:, None] * program.width + np.arange(program.width)[None, :]).astype(np.int32)
    outcomes = []
    for first in range(0, len(batches), len(devices)):
        if stop is not None and stop.is_set():
            raise CancelledError
        with _ledger.holding(program.gigabytes, chunk.memory):
            # Calls return at once, so every device has started before the first result is awaited.
            started = [
                program.copies[turn](jax.device_put(seeds, devices[turn]), *arguments[turn])
                for turn, seeds in enumerate(batches[first : first + len(devices)])
            ]
            outcomes += jax.device_get(started)
    wanted = place * program.width + chunk.seeds % program.width
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[wanted], *outcomes)
