"""Handing chunks of work to threads or Dask workers, so that each program is compiled as seldom as can be."""

import logging
import os
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, TypeVar

from jaxenc.errors import DataError

Task = TypeVar("Task")
CONNECTION_TIMEOUT = 30  # seconds


class Pool(NamedTuple):
    """Somewhere to run tasks. Each slot runs one at a time, and slots may come and go."""

    slots: Callable[[], Sequence[Hashable]]
    submit: Callable[[Any, Callable, Any], Future]  # slot, function, task


def dispatch(
    pool: Pool, function: Callable[[Task], Any], queues: Sequence[Sequence[Task]]
) -> Iterator[tuple[Task, Any]]:
    """Each task with its result, as they finish. The tasks of one queue share a compiled program.

    A slot stays with its queue until it is empty and then starts a new one, so slots compile different
    programs side by side. Only when every queue is started does it help with the longest.
    """
    waiting = [deque(queue) for queue in queues if queue]
    unstarted = deque(waiting)
    own: dict[Hashable, deque[Task]] = {}
    running: dict[Hashable, tuple[Task, Future]] = {}
    while running or any(waiting):
        for slot in pool.slots():
            if slot not in running and any(waiting):
                if not own.get(slot):
                    own[slot] = unstarted.popleft() if unstarted else max(waiting, key=len)
                task = own[slot].popleft()
                running[slot] = task, pool.submit(slot, function, task)
        # The timeout lets workers that join a cluster be put to use while long tasks run.
        wait([future for _, future in running.values()], timeout=2, return_when=FIRST_COMPLETED)
        for slot in [slot for slot, (_, future) in running.items() if future.done()]:
            task, future = running.pop(slot)
            yield task, future.result()


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def thread_pool(threads: int) -> Iterator[Pool]:
    """Threads of this process. XLA releases the interpreter's lock while it compiles and while it runs."""
    with ThreadPoolExecutor(threads, thread_name_prefix="jaxenc-sweep") as executor:
        yield Pool(lambda: range(threads), lambda _, function, task: executor.submit(function, task))


@contextmanager
def dask_pool(
    scheduler: str | None, workers: int | None, versions: Callable[[], dict[str, str]]
) -> Iterator[Pool]:
    """The cluster at ``scheduler``, or else ``workers`` new processes that listen on loopback alone."""
    try:
        import distributed
    except ImportError:
        raise DataError(
            "scheduler and workers need Dask. Install it with: pip install 'jaxenc[dask]'"
        ) from None

    with ExitStack() as stack:
        cluster = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                # Without an address the scheduler still serves HTTP, on a port that others may hold.
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.ERROR,
            )
        )
        try:
            client = distributed.Client(cluster, timeout=CONNECTION_TIMEOUT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise DataError(
                f"No Dask scheduler answered at {scheduler!r} ({error}). "
                "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
            ) from None
        stack.enter_context(client)
        _require_same_versions(client, versions)

        def slots() -> list[Hashable]:
            threads = [(worker, i) for worker, count in client.nthreads().items() for i in range(count)]
            # A cluster that scales with demand starts workers only once a task is waiting.
            return [*threads] or [(None, 0)]

        def submit(slot: tuple[str | None, int], function: Callable, task: Any) -> Future:
            # The worker is a preference, so the scheduler moves the task if that worker is lost.
            preference = {"workers": [slot[0]], "allow_other_workers": True} if slot[0] else {}
            return client.get_executor(pure=False, **preference).submit(function, task)

        try:
            yield Pool(slots, submit)
        except distributed.KilledWorker:
            raise DataError(
                "One chunk brought down every worker that tried it, most likely for lack of memory. "
                "Lower memory, or give the workers more, and run again to resume."
            ) from None


def _require_same_versions(client: Any, versions: Callable[[], dict[str, str]]) -> None:
    here = versions()
    for worker, there in client.run(versions, on_error="return").items():
        if there != here:
            raise DataError(
                f"Dask worker {worker} reports {there!r}, but this process has {here}. "
                "Install the same versions on every worker."
            )
