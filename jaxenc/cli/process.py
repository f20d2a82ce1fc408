"""Settings of a command's own process. A library must leave these alone, and no result depends on them."""

import ctypes
import gc
import importlib
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

MEGABYTE = 2**20
_GLIBC = {-1: 1024 * MEGABYTE, -4: 0, -8: 1}
"""``mallopt``'s M_TRIM_THRESHOLD, M_MMAP_MAX and M_ARENA_MAX: one heap holds arrays of every size."""
LARGE_FILE = 20 * MEGABYTE


def suit_the_interpreter() -> None:
    """Collect garbage seldom, and hand over the interpreter's lock promptly."""
    # Importing and tracing make a million lasting objects, which the default would keep going over.
    gc.set_threshold(100_000)
    # By default a thread that works on arrays waits 5 ms after each step for one that runs Python.
    sys.setswitchinterval(2e-4)


def _is_large(path: str) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) > LARGE_FILE


def keep_freed_memory(path: str) -> None:
    """For a large file, have glibc reuse freed arrays, which the system would have to clear again."""
    if sys.platform == "linux" and _is_large(path):
        with suppress(OSError, AttributeError):
            for setting in _GLIBC.items():
                ctypes.CDLL(None).mallopt(*setting)


@contextmanager
def importing_while_reading(path: str, *modules: str) -> Iterator[None]:
    """Import ``modules`` on another thread during the block, if the file that it reads is large."""
    with ThreadPoolExecutor(1) as thread:
        try:
            if _is_large(path):
                # Two threads must not import one package, so what reading needs comes first.
                importlib.import_module("jaxenc.study.study")
                for module in modules:
                    thread.submit(importlib.import_module, module)
            yield
        except BaseException:
            thread.shutdown(wait=False, cancel_futures=True)
            raise
