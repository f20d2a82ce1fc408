"""Running a chunk of replicates on this process's devices, within a memory budget.

The solver thresholds logits, so a difference in rounding can flip a row and grow. A replicate's arithmetic
is therefore pinned. Every device runs the same program on a batch of fixed width, in which a seed always
has the same place and the same neighbours, whatever the chunk, the device count or the worker.
"""

import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxenc.errors import DataError
from jaxenc.learning.plan import Targets
from jaxenc.solver.compiling import compiler_options
from jaxenc.sweeps.dispatch import cores
from jaxenc.sweeps.replicate import Outcome, Recipe, Yardstick, replicate
from jaxenc.sweeps.truth import Population, draw_population

GIGABYTE = 2**30
SEEDS = PartitionSpec("seeds")
LIGHT_OPTIMISATION = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
"""On a CPU, compiling is most of a small sweep's time, and LLVM's costlier passes do not repay it."""


@dataclass(frozen=True)
class Keyed:
    """A value known by its key. Functions reach a worker as new objects, which no cache would match."""

    key: Hashable
    value: Any = field(compare=False)


class Chunk(NamedTuple):
    """Some seeds of one cell."""

    cell: int
    seeds: np.ndarray
    recipe: Keyed
    simulator: int  # its place in the recipe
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

    return call


def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("seeds",), axis_types=(AxisType.Auto,))


def preferred_width(rows: int) -> int:
    """Replicates in one device's batch: what fits a CPU's cache, or enough to occupy an accelerator."""
    total_rows, widest = (2**15, 8) if jax.default_backend() == "cpu" else (2**23, 64)
    return min(widest, 1 << max((total_rows // rows).bit_length() - 1, 0))


def batched(recipe: Recipe) -> Callable[..., Outcome]:
    """``replicate`` over a vector of seeds."""
    return jax.vmap(partial(replicate, recipe), in_axes=(0, None, None, None))


class Program(NamedTuple):
    """A compiled batch, with its replicates and its working memory on each device."""

    run: Callable[..., Outcome]
    width: int
    gigabytes: float


def _compile(recipe: Keyed, arguments: Keyed, memory: float) -> Program:
    mesh, whole = _mesh(), PartitionSpec()
    # With check_vma, the gradients of parameters that start equal would be summed across devices.
    function = jax.jit(
        jax.shard_map(
            batched(recipe.value),
            mesh=mesh,
            in_specs=(SEEDS, whole, whole, whole),
            out_specs=SEEDS,
            check_vma=False,
        )
    )
    options: Any = compiler_options() | (LIGHT_OPTIMISATION if jax.default_backend() == "cpu" else {})
    width = preferred_width(recipe.value.rows)
    while True:
        seeds = jax.ShapeDtypeStruct((mesh.size * width,), np.int32, sharding=NamedSharding(mesh, SEEDS))
        compiled = function.lower(seeds, *arguments.value).compile(options)
        needed = getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0) / GIGABYTE
        if needed <= memory:
            return Program(compiled, width, needed)
        if width == 1:
            raise DataError(
                f"One replicate of {recipe.value.rows:,} rows needs {needed:.2g} GB, but memory={memory:g}. "
                "Raise --memory (in Python, memory=), or use fewer rows."
            )
        width = 1 << max(int(width * memory / needed).bit_length() - 1, 0)


def _draw(source: Keyed) -> Population:
    return draw_population(*source.value)


def _place(source: Keyed) -> Yardstick:
    return jax.device_put(Yardstick.of(population(source)), NamedSharding(_mesh(), PartitionSpec()))


population: Callable[[Keyed], Population] = _shared(_draw, keep=6)
_yardstick = _shared(_place, keep=6)
_program = _shared(_compile, keep=max(4, cores()))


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


def program_for(chunk: Chunk) -> tuple[Program, tuple[Any, ...]]:
    """A chunk's compiled program, and its arguments other than the seeds, on the devices."""
    with jax.enable_x64(False):
        numbers = jax.device_put(
            (np.int32(chunk.simulator), chunk.targets), NamedSharding(_mesh(), PartitionSpec())
        )
        arguments = (*numbers, _yardstick(chunk.population))
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding), arguments
        )
        return _program(chunk.recipe, Keyed(str(shapes), shapes), chunk.memory), arguments


def run_chunk(chunk: Chunk, stop: threading.Event | None = None) -> Outcome:
    """The outcomes of a chunk's seeds. Setting ``stop`` abandons it between batches."""
    mesh, (program, arguments) = _mesh(), program_for(chunk)
    batches, place = np.unique(chunk.seeds // program.width, return_inverse=True)
    padded = np.pad(batches, (0, -len(batches) % mesh.size), mode="edge")
    seeds = (padded[:, None] * program.width + np.arange(program.width)[None, :]).astype(np.int32)
    outcomes = []
    for together in seeds.reshape(-1, mesh.size * program.width):
        if stop is not None and stop.is_set():
            raise CancelledError
        with _ledger.holding(program.gigabytes, chunk.memory):
            outcome = program.run(jax.device_put(together, NamedSharding(mesh, SEEDS)), *arguments)
            outcomes.append(jax.device_get(outcome))
    wanted = place * program.width + chunk.seeds % program.width
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[wanted], *outcomes)
