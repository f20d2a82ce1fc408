"""A Dask cluster as a place to run chunks, watched so that a sweep never waits for it in silence."""

import logging
import os
import time
import uuid
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from jaxenc.errors import DataError, emit
from jaxenc.sweeps.dispatch import Pool
from jaxenc.sweeps.programs import release_memory
from jaxenc.wording.sentences import say

PATIENCE = 120.0
"""Seconds for which a sweep waits while no worker can take a chunk, or the scheduler does not answer."""
CONNECTION_TIMEOUT = 30.0
QUIET = 5.0
"""A shorter wait for workers is not remarked on."""
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_KEPT = "The chunks that are done are saved, so the same command resumes."


@contextmanager
def sharing_accelerators() -> Iterator[None]:
    """Processes that start JAX within this take a GPU's memory as they need it, and not 75% at once."""
    stated = _PREALLOCATE in os.environ
    os.environ.setdefault(_PREALLOCATE, "false")
    try:
        yield
    finally:
        if not stated:
            del os.environ[_PREALLOCATE]


class _Cluster:
    """The slots of the workers that can work. A paused worker's chunks are taken back."""

    def __init__(self, client: Any, versions: Callable[[], dict[str, str]], patience: float) -> None:
        self._client, self._versions, self._patience = client, versions, patience
        self._address = client.scheduler.address
        self._futures: dict[str, Future] = {}
        self._checked: set[str] = set()
        self._paused: set[str] = set()
        self._idle_since: float | None = None
        self._remarked = False

    def _ask(self, question: Callable[[Any], Any]) -> Any:
        """The answer to a call on the scheduler."""

        async def asked() -> Any:
            return await question(self._client.scheduler)

        try:
            if self._client.status == "running":
                return self._client.sync(asked, callback_timeout=self._patience)
        except (OSError, RuntimeError, AttributeError, CancelledError):
            pass
        raise self.lost()

    def lost(self) -> DataError:
        return DataError(f"The Dask scheduler at {self._address} stopped answering. Start it again. {_KEPT}")

    def _run_on(self, workers: set[str], function: Callable[[], Any]) -> dict[str, Any]:
        """What a function gives on each of these workers that is still there."""

        async def asked() -> Any:
            return await self._client.run(function, workers=list(workers), on_error="return")

        with suppress(OSError):
            answers = self._client.sync(asked, callback_timeout=self._patience) if workers else {}
            return {worker: one for worker, one in answers.items() if not isinstance(one, OSError)}
        return {}

    def _require_same_versions(self, workers: set[str]) -> None:
        here = self._versions()
        for worker, there in self._run_on(workers - self._checked, self._versions).items():
            if there != here:
                raise DataError(
                    f"Dask worker {worker} reports {there!r}, but this process has {here}. "
                    "Install the same versions on every worker."
                )
        self._checked |= workers

    def slots(self) -> list[Hashable]:
        workers = self._ask(lambda scheduler: scheduler.identity())["workers"]
        self._require_same_versions(set(workers))
        paused = {name for name, one in workers.items() if one["status"] == "paused"}
        # A paused worker finishes what it has begun, and starts nothing more.
        stalled = {name for name in paused if not workers[name]["metrics"]["task_counts"].get("executing")}
        if stalled:
            held = self._ask(lambda scheduler: scheduler.processing())
            for key in {key for name in stalled for key in held.get(name, ())} & self._futures.keys():
                self._futures[key].cancel()
        if newly := stalled - self._paused:
            emit([say("workers-paused", workers=sorted(newly))])
            self._run_on(newly, release_memory)
        self._paused = self._paused & paused | stalled
        self._wait(len(workers), len(stalled))
        able = workers.keys() - paused
        # A cluster that scales with demand starts workers only once a task is waiting.
        return [(name, i) for name in sorted(able) for i in range(workers[name]["nthreads"])] or [(None, 0)]

    def _wait(self, workers: int, stalled: int) -> None:
        """Count the time for which no worker can work. Say so, and in the end give up."""
        if workers > stalled:
            self._idle_since, self._remarked = None, False
            return
        self._idle_since = self._idle_since or time.monotonic()
        waited = time.monotonic() - self._idle_since
        if waited > self._patience:
            cause = (
                "Every Dask worker has been paused at its memory threshold"
                if workers
                else f"The Dask cluster at {self._address} has had no workers"
            )
            remedy = (
                "Give them more with `dask worker --memory-limit`, or lower --memory (in Python, memory=)."
                if workers
                else "Start some with `dask worker`, or wait longer with --patience (in Python, patience=)."
            )
            raise DataError(f"{cause} for {waited:.0f} s. {remedy} {_KEPT}")
        if waited >= min(QUIET, self._patience / 2) and not self._remarked:
            self._remarked = True
            emit([say("waiting-for-workers", address=self._address, paused=workers, patience=self._patience)])

    def submit(self, slot: tuple[str | None, int], function: Callable, task: Any) -> Future:
        # The worker is a preference, so the scheduler moves the task if that worker is lost.
        preference = {"workers": [slot[0]], "allow_other_workers": True} if slot[0] else {}
        self._futures = {key: one for key, one in self._futures.items() if not one.done()}
        key = f"chunk-{uuid.uuid4().hex}"
        self._futures[key] = self._client.get_executor(**preference).submit(function, task, key=key)
        return self._futures[key]


@contextmanager
def dask_pool(
    scheduler: str | None,
    workers: int | None,
    versions: Callable[[], dict[str, str]],
    patience: float = PATIENCE,
) -> Iterator[Pool]:
    """The cluster at ``scheduler``, or else ``workers`` new processes that listen on loopback alone."""
    try:
        import distributed
    except ImportError:
        raise DataError(
            "scheduler and workers need Dask. Install it with: pip install 'jaxenc[dask]'"
        ) from None

    with ExitStack() as stack:
        address = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                # Dask would pause a worker at its share of the memory, though it has nothing to spill.
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address=None,
                # Without an address the scheduler still serves HTTP, on a port that others may hold.
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.ERROR,
            )
        )
        try:
            timeout = min(CONNECTION_TIMEOUT, max(patience, QUIET))
            client = distributed.Client(address, timeout=timeout, set_as_default=False)
        except (OSError, ValueError) as error:
            raise DataError(
                f"No Dask scheduler answered at {scheduler!r} ({error}). "
                "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
            ) from None
        stack.callback(_close, client)
        cluster = _Cluster(client, versions, patience)
        cluster.slots()
        try:
            yield Pool(cluster.slots, cluster.submit)
        except distributed.KilledWorker:
            raise DataError(
                "One chunk brought down every worker that tried it, most likely for lack of memory. "
                f"Lower memory, or give the workers more. {_KEPT}"
            ) from None
        except Exception as error:
            # Whichever call first meets a lost scheduler fails in its own way.
            if isinstance(error, DataError) or (
                client.status == "running" and not isinstance(error, CancelledError)
            ):
                raise
            raise cluster.lost() from None


def _close(client: Any) -> None:
    with suppress(OSError, CancelledError):
        client.close(timeout=QUIET)
