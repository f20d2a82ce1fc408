"""Running a chunk of replicates on this process's devices, within a memory budget.

The solver thresholds logits, so a difference in rounding can flip a row and grow. A replicate's arithmetic
is therefore pinned, as far as the device repeats its own: a GPU does so only if asked.
Every device runs the same programs on a batch of fixed width, in which a seed always
has the same place and the same neighbours, whatever the chunk, the device count or the worker.

That rules out one program partitioned over a mesh. XLA fuses a partitioned program differently from a whole
one, which was seen to move a replicate's gain by 0.003. Replicates share nothing, so each device compiles
whole programs for itself, and the batches are dealt among them.
"""

import math
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxenc.errors import DataError
from jaxenc.learning.methods.common import Targets
from jaxenc.learning.split_sizes import shared_size
from jaxenc.sweeps.programs import Keyed, Stage, program_of, shared
from jaxenc.sweeps.replicate import PopulationBlocks, ReplicateResult, ReplicateSpec, replicate
from jaxenc.sweeps.truth import Population, draw_population
from jaxenc.threads import cores

GIGABYTE = 2**30
TASKS_FOR_EACH_SLOT, MOST_TOGETHER = 3, 6
"""Cells that run together share their draws and models, but an interruption then loses more work."""


class Chunk(NamedTuple):
    """Some seeds of one cell."""

    cell: int
    seeds: np.ndarray
    spec: ReplicateSpec
    simulator: int  # its place among the spec's simulators
    population: Keyed  # the arguments of draw_population
    targets: Targets
    memory: float  # gigabytes for each device


def preferred_width(rows: int) -> int:
    """Replicates in one device's batch: what fits a CPU's cache, or enough to occupy an accelerator."""
    total_rows, widest = (2**15, 8) if jax.default_backend() == "cpu" else (2**23, 64)
    return min(widest, 1 << max((total_rows // shared_size(rows)).bit_length() - 1, 0))


def _draw(source: Keyed) -> Population:
    return draw_population(*source.value)


def _place(source: Keyed) -> list[PopulationBlocks]:
    people_blocks = PopulationBlocks.of(population(source))
    return [jax.device_put(people_blocks, device) for device in jax.local_devices()]


population: Callable[[Keyed], Population] = shared(_draw, keep=6)
_placed_populations = shared(_place, keep=6)


class CompiledBatch(NamedTuple):
    """A chunk's programs, with the replicates in a batch and its working memory."""

    chunk: Chunk
    stages: list[list[jax.stages.Compiled]]  # in the order in which they run, for each local device
    width: int
    gigabytes: float

    @classmethod
    def of(cls, chunk: Chunk, width: int) -> "CompiledBatch":
        """The programs at one ``width``. Each is compiled on another thread while the next is traced."""
        devices, coming = jax.local_devices(), []

        def plan(function: Callable[..., Any], static: Hashable, own: tuple, common: tuple) -> Any:
            program = program_of(Stage.of(function, static, own, common))
            coming.append([threads.submit(program.on, device) for device in devices])
            return program.result

        with ThreadPoolExecutor(cores() + 2) as threads, jax.enable_x64(False):
            people_blocks, seeds = _placed_populations(chunk.population)[0], np.zeros(width, np.int32)
            replicate(chunk.spec, seeds, np.int32(0), chunk.targets, people_blocks, plan)
        stages = [[copy.result() for copy in copies] for copies in coming]
        uses = [copies[0].memory_analysis() for copies in stages]
        needed = max(getattr(use, "temp_size_in_bytes", 0) for use in uses)
        needed += sum(getattr(use, "output_size_in_bytes", 0) for use in uses)
        return cls(chunk, stages, width, needed / GIGABYTE)

    def start(self, seeds: jax.Array, place: int, known: dict[Hashable, Any]) -> ReplicateResult:
        """A batch's outcomes on the device in this ``place``, which may still be computing them.

        ``known`` keeps each stage's result, for other cells that would run it on the same arguments.
        """
        chunk, device, stages = self.chunk, jax.local_devices()[place], iter(self.stages)

        def run(_: Any, static: Hashable, own: tuple, common: tuple) -> Any:
            program, leaves = next(stages)[place], jax.tree.leaves((own, common))
            key = id(program), *(id(one) if isinstance(one, jax.Array) else one.tobytes() for one in leaves)
            if key not in known:
                known[key] = program(own, jax.device_put(common, device)), leaves  # An id must stay in use.
            return known[key][0]

        people_blocks = _placed_populations(chunk.population)[place]
        return replicate(chunk.spec, seeds, np.int32(chunk.simulator), chunk.targets, people_blocks, run)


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


def program_for(chunk: Chunk) -> CompiledBatch:
    """A chunk's programs, for the widest batch that fits its memory."""
    width = preferred_width(chunk.spec.rows)
    while (batch := CompiledBatch.of(chunk, width)).gigabytes > chunk.memory:
        if width == 1:
            raise DataError(
                f"One replicate of {chunk.spec.rows:,} rows needs {batch.gigabytes:.2g} GB, but "
                f"memory={chunk.memory:g}. Raise --memory (in Python, memory=), or use fewer rows."
            )
        width = 1 << max(int(width * chunk.memory / batch.gigabytes).bit_length() - 1, 0)
    return batch


def run_chunks(chunks: Sequence[Chunk], stop: threading.Event | None = None) -> list[ReplicateResult]:
    """The outcomes of chunks that have the same seeds. Setting ``stop`` abandons them between batches."""
    programs = [*map(program_for, chunks)]
    seeds, memory, width = chunks[0].seeds, chunks[0].memory, programs[0].width
    gigabytes, devices = sum(one.gigabytes for one in programs), jax.local_devices()
    if gigabytes > memory or any(one.width != width for one in programs):
        return [run_chunks([chunk], stop)[0] for chunk in chunks]

    def start(batch: np.ndarray, place: int) -> list[ReplicateResult]:
        placed, known = jax.device_put(batch, devices[place]), dict[Hashable, Any]()
        return [program.start(placed, place, known) for program in programs]

    numbers, place = np.unique(seeds // width, return_inverse=True)
    batches, outcomes = (numbers[:, None] * width + np.arange(width)[None, :]).astype(np.int32), []
    for first in range(0, len(batches), len(devices)):
        if stop is not None and stop.is_set():
            raise CancelledError
        with _ledger.holding(gigabytes, memory), jax.enable_x64(False):
            # Calls return at once, so every device has started before the first result is awaited.
            outcomes += jax.device_get([*map(start, batches[first:], range(len(devices)))])
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[place * width + seeds % width], *outcomes)


def together(chunks: Sequence[Chunk], slots: int) -> list[list[tuple[Chunk, ...]]]:
    """Chunks as tasks for ``run_chunks``, in one queue for each set of programs.

    Those that draw the same studies are joined, as long as each of the ``slots`` has several tasks.
    """
    most = min(max(len(chunks) // (TASKS_FOR_EACH_SLOT * slots), 1), MOST_TOGETHER)
    alike, queues = defaultdict(list), defaultdict(list)
    for chunk in chunks:
        alike[chunk.population, chunk.spec.rows, chunk.seeds.tobytes()].append(chunk)
    for own in alike.values():
        size = math.ceil(len(own) / math.ceil(len(own) / most))
        for task in (tuple(own[first : first + size]) for first in range(0, len(own), size)):
            queues[frozenset(chunk.spec for chunk in task)].append(task)
    return list(queues.values())
