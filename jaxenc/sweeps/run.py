"""``sweep``: run a grid of simulated studies, and measure every learned policy against the truth."""

import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from numbers import Integral, Real
from typing import Any

import jax
import pandas as pd

from jaxenc.datasets.simulator import Simulator
from jaxenc.errors import DataError, checked_number, emit
from jaxenc.files.output import PathLike
from jaxenc.progress import track
from jaxenc.sweeps.batches import Chunk, preferred_width, run_chunks, together
from jaxenc.sweeps.cluster import PATIENCE, dask_pool, sharing_accelerators
from jaxenc.sweeps.config import read_config
from jaxenc.sweeps.dispatch import dispatch, thread_pool
from jaxenc.sweeps.grid import Grid, named_limits
from jaxenc.sweeps.store import Store, versions
from jaxenc.sweeps.tidy import Tidier
from jaxenc.threads import cores
from jaxenc.wording.sentences import say

CHUNK = 128
MOST_WORKERS = 256
GROWN_CLUSTER = 64
"""A cluster may gain workers, so its tasks are made small enough for at least this many."""
POPULATION_RATIO = 25
"""With this many people for each row of a study, the truth's error is a fifth of the study's."""


def sweep(
    config: PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    simulators: Sequence[Simulator] = (),
    policies: Mapping[str, Any] | None = None,
    constraints: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    threads: int | None = None,
    memory: float = 2.0,
    chunk: int | None = None,
    patience: float = PATIENCE,
) -> pd.DataFrame:
    """Run every combination of simulator, size, method, policy class, limit and seed. One row comes of each.

    Results are saved in ``out`` as they come. Calling again with the same config resumes, and a different
    config is refused.

    Args:
        config: A TOML file, or a dictionary with the same keys.
        out: The folder for the results.
        simulators: The user's own, which the config may then name.
        policies: The user's own models by name, each as ``learn`` takes it.
        constraints: The user's own subclasses of ``Constraint`` by name, which [limits] may then set.
        workers: Start this many Dask workers on this machine.
        scheduler: The address of a Dask cluster to join.
        threads: Chunks to run at once without Dask. By default, one more than the cores.
        memory: Gigabytes that the replicates in flight may use on each device.
        chunk: Replicates in each saved file.
        patience: Seconds to wait while a cluster has no worker that can work, or does not answer.
    """
    _check_resources(workers, scheduler, threads, memory, chunk)
    patience = checked_number("patience", patience, 1, math.inf, "Give a number of seconds, at least 1.")
    named = named_limits(constraints)
    with sharing_accelerators() if workers else nullcontext():
        grid = Grid(read_config(config, named), simulators, policies, named)
        store = Store(out, grid.config, grid.probes)
        emit(tuple(grid.cautions))
        if chunk is None:
            chunk = (
                CHUNK if scheduler or workers else max(CHUNK, jax.local_device_count() * preferred_width(1))
            )
        if chunks := grid.pending(store.read(), chunk, memory):
            store.require_resumable()
            _run(grid, store, chunks, workers, scheduler, threads, patience)
    results = store.finish()
    emit(tuple(_cautions(grid, results)))
    return results


def _run(
    grid: Grid,
    store: Store,
    chunks: list[Chunk],
    workers: int | None,
    scheduler: str | None,
    threads: int | None,
    patience: float,
) -> None:
    with ExitStack() as stack:
        if scheduler or workers:
            pool, run = stack.enter_context(dask_pool(scheduler, workers, versions, patience)), run_chunks
            slots = max(len(pool.slots()), workers or GROWN_CLUSTER)
        else:
            busy = max(cores() // jax.local_device_count(), 1) if jax.default_backend() == "cpu" else 1
            # One more thread traces and compiles the next program while the others run theirs.
            slots, stop = threads or busy + 1, threading.Event()
            pool, run = stack.enter_context(thread_pool(slots)), partial(run_chunks, stop=stop)
            stack.callback(stop.set)
        tidy, tasks = Tidier(grid), dispatch(pool, run, together(chunks, slots))
        finished = (pair for task, outcomes in tasks for pair in zip(task, outcomes, strict=True))
        for _ in track(range(len(chunks)), "Running chunks of replicates"):
            store.add(tidy(*next(finished)))


def _check_resources(workers: Any, scheduler: Any, threads: Any, memory: Any, chunk: Any) -> None:
    counts = ("workers", workers, MOST_WORKERS), ("threads", threads, MOST_WORKERS), ("chunk", chunk, 10**6)
    for name, value, most in counts:
        if value is not None and not (isinstance(value, Integral) and 1 <= int(value) <= most):
            raise DataError(f"{name} is {value!r}. Give a whole number from 1 to {most:,}.")
    if not (isinstance(memory, Real) and 0 < float(memory) < math.inf):
        raise DataError(f"memory is {memory!r}. Give a number of gigabytes above 0.")
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler):
        raise DataError(f"scheduler is {scheduler!r}. Give an address, such as tcp://127.0.0.1:8786.")
    places = {"workers": workers, "scheduler": scheduler, "threads": threads}
    given = [name for name, value in places.items() if value is not None]
    if len(given) > 1:
        raise DataError(f"{' and '.join(given)} each say where to run. Give only one.")


def _cautions(grid: Grid, results: pd.DataFrame) -> Iterator[str]:
    people, rows = grid.config.population, max(grid.config.rows)
    if people < POPULATION_RATIO * rows:
        yield say("small-population", people=people, rows=rows, least=POPULATION_RATIO * rows)
    for simulator, cells in results[results.best_gain.isna()].groupby("simulator"):
        yield say(
            "cells-infeasible",
            simulator=simulator,
            count=cells.cell.nunique(),
            example=grid.cell_limits(grid.cells[cells.cell.iloc[0]]),
        )
    if failed := int((results.status == "failed").sum()):
        yield say("replicates-failed", failed=failed, count=len(results))
