"""Sharing the host's independent jobs among the cores. NumPy and scikit-learn release the GIL as they
work."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import islice
from typing import Any, TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")
MOST_THREADS = 8
"""Each job holds its own copy of some rows, so more threads would cost memory for little gain."""
FEWEST_ROWS, ROWS_AT_ONCE = 50_000, 10_000_000

in_worker: ContextVar[bool] = ContextVar("in_worker", default=False)
_blas_before: ContextVar[int | None] = ContextVar("blas_before", default=None)


@cache
def _libraries(api: str) -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api=api)


def one_thread(api: str) -> Any:
    """A context that keeps "blas" or "openmp" to one thread, in the libraries imported by its first use."""
    return _libraries(api).limit(limits=1)


@contextmanager
def serial_blas() -> Iterator[None]:
    """A context, or a decorator, that keeps BLAS to one thread for a whole analysis.

    Its products are too small to share, so more threads would only spin on the cores that ``in_parallel`` and
    XLA need. They would also make its rounding depend on the number of cores.
    """
    with one_thread("blas") as limit:
        token = _blas_before.set(_blas_before.get() or limit.get_original_num_threads().get("blas"))
        try:
            yield
        finally:
            _blas_before.reset(token)


def blas_as_before() -> Any:
    """A context that lifts ``serial_blas``, for large products and for the user's own models."""
    before = _blas_before.get()
    return nullcontext() if before is None or in_worker.get() else _libraries("blas").limit(limits=before)


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cores() -> int:
    """Those that ``in_parallel`` uses. ``OMP_NUM_THREADS`` lowers it."""
    count = cores()
    stated = os.environ.get("OMP_NUM_THREADS", "")
    return min(count, MOST_THREADS, int(stated) if stated.isdigit() and int(stated) else count)


def in_parallel(
    function: Callable[[Item], Answer], items: Iterable[Item], rows: int | None = None
) -> list[Answer]:
    """``function`` of each item, in order. Jobs that a job starts run in turn.

    So do jobs that each pass over so many ``rows``, if those are too few to repay a thread or too many to
    hold twice.
    """
    items = list(items)
    most = len(items) if rows is None else 1 if rows < FEWEST_ROWS else ROWS_AT_ONCE // rows
    if (threads := min(_cores(), len(items), most)) < 2 or in_worker.get():
        return [function(item) for item in items]

    def job(item: Item) -> Answer:
        in_worker.set(True)
        return function(item)

    pool = ThreadPoolExecutor(threads)
    # Libraries swap the process's warning filters as they work, and two threads can leave the wrong ones.
    with one_thread("blas"), warnings.catch_warnings():
        try:
            return [
                future.result() for future in [pool.submit(copy_context().run, job, item) for item in items]
            ]
        finally:
            pool.shutdown(cancel_futures=True)


def ahead(items: Iterable[Item]) -> Iterator[Item]:
    """The items, each made on another thread while the one before it is being used."""
    remaining, context = iter(items), copy_context()
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(context.run, lambda: list(islice(remaining, 1)))
        while made := coming.result():
            coming = pool.submit(context.run, lambda: list(islice(remaining, 1)))
            yield made.pop()
