"""Progress of long loops. The library announces it; whoever listens decides how to show it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Listener = Callable[[str, int, int], None]
"""Called with the task's description, the steps done and the steps in all."""

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send the progress of every loop inside the block to ``listener``."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def track(items: Sequence[Item], description: str) -> Iterator[Item]:
    """Iterate over ``items``, announcing each step."""
    listener = _listener.get() or (lambda *_: None)
    for done, item in enumerate(items):
        listener(description, done, len(items))
        yield item
    listener(description, len(items), len(items))
