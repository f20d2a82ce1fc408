"""Handing chunks of work to threads or workers, so that each program is compiled as seldom as can be."""

from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

Task = TypeVar("Task")


class Pool(NamedTuple):
    """Somewhere to run tasks. Each slot runs one at a time, and slots may come and go. A task whose future
    is cancelled is run again.
    """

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
            if future.cancelled():
                own[slot].appendleft(task)
            else:
                yield task, future.result()


@contextmanager
def thread_pool(threads: int) -> Iterator[Pool]:
    """Threads of this process. XLA releases the interpreter's lock while it compiles and while it runs."""
    with ThreadPoolExecutor(threads, thread_name_prefix="jaxenc-sweep") as executor:
        yield Pool(lambda: range(threads), lambda _, function, task: executor.submit(function, task))
