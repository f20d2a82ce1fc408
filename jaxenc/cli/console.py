"""Progress, warnings and errors, all on standard error."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxenc.errors import JaxencWarning
from jaxenc.progress import listening


def say(label: str, message: object, colour: str = "") -> None:
    """One unwrapped line on standard error, in which a label from the data can only be text."""
    from rich.console import Console
    from rich.text import Text

    text = "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in str(message))
    Console(stderr=True, soft_wrap=True).print(Text.assemble((label, f"bold {colour}"), " ", text))


@contextmanager
def showing_warnings() -> Iterator[None]:
    """Print each different warning once, without the line of source that raised it."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say("Warning:", message, "yellow")

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxencWarning)
        # A cache entry that cannot be read or written costs a compilation and nothing else.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        warnings.showwarning = show
        yield


@contextmanager
def showing_progress() -> Iterator[None]:
    """Bars on a terminal. In a log, one line as each task first starts."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    bars = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    tasks: dict[str, Any] = {}

    def log(description: str, *_: int) -> None:
        if description not in tasks:
            tasks[description] = None
            print(f"{description}...", file=sys.stderr, flush=True)

    def draw(description: str, done: int, total: int) -> None:
        if description not in tasks:
            tasks[description] = bars.add_task(description)
            bars.start()
        bars.update(tasks[description], completed=done, total=total)
        if done >= total:
            bars.remove_task(tasks.pop(description))
        # With no bar left the display must be off, or it would paint over the results.
        if not tasks:
            bars.stop()

    try:
        with listening(draw if console.is_interactive else log):
            yield
    finally:
        if console.is_interactive:
            bars.stop()
