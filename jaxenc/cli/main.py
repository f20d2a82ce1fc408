"""The ``jaxenc`` command. It parses, calls the library, and turns what went wrong into an exit status.

No module of this package imports JAX or pandas until a command runs, so that ``--help`` is quick.
"""

import _thread
import gc
import inspect
import os
import sys
import time
from collections.abc import Sequence

from cyclopts import App, CycloptsError, Parameter

from jaxenc import __version__
from jaxenc.cache import enable_cache
from jaxenc.cli.assign import assign
from jaxenc.cli.audit import audit
from jaxenc.cli.config import Command, configure
from jaxenc.cli.console import say, showing_progress, showing_warnings
from jaxenc.cli.demo import demo
from jaxenc.cli.evaluate import evaluate
from jaxenc.cli.fit import fit
from jaxenc.cli.integers import check_flags
from jaxenc.cli.process import keep_freed_memory, suit_the_interpreter
from jaxenc.cli.scorecard import scorecard
from jaxenc.cli.sweep import sweep
from jaxenc.errors import DataError, InfeasibleError, JaxencError

DONE, FAILED, BAD_INPUT, INFEASIBLE, INTERRUPTED, CLOSED_PIPE = 0, 1, 2, 3, 130, 141

CONFIGURABLE: dict[str, Command] = {
    "fit": fit,
    "evaluate": evaluate,
    "assign": assign,
    "audit": audit,
    "scorecard": scorecard,
}
COMMANDS: dict[str, Command] = {"demo": demo, **CONFIGURABLE, "sweep": sweep}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. Given ``argv``, it leaves JAX's settings alone."""
    if argv is None:
        sys.unraisablehook = _repeat_lost_interrupt
        suit_the_interpreter()
    try:
        _run(sys.argv[1:] if argv is None else list(argv), own_process=argv is None)
        sys.stdout.flush()
    except CycloptsError as error:
        say("Error:", f"{error} See --help.", "red")
        return BAD_INPUT
    except InfeasibleError as error:
        say("Error:", error, "red")
        return INFEASIBLE
    except JaxencError as error:
        say("Error:", error, "red")
        return BAD_INPUT
    except KeyboardInterrupt:
        say("Interrupted.", "No file is left half written.")
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output again on leaving, and would complain of the same pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CLOSED_PIPE
    except Exception as error:
        if os.environ.get("JAXENC_DEBUG"):
            raise
        say("Error:", _unexpected(error), "red")
        return FAILED
    if argv is None:
        gc.freeze()  # The imports' many objects need not be gone over on the way out.
    return DONE


def _run(argv: list[str], *, own_process: bool) -> None:
    command, arguments, _ = _app().parse_args(argv, exit_on_error=False, print_error=False)
    if command not in COMMANDS.values():  # --help or --version
        command(*arguments.args, **arguments.kwargs)
        return
    with showing_warnings(), showing_progress():
        if getattr(arguments.arguments.get("run"), "config", None) is not None:
            configure(command.__name__, arguments, CONFIGURABLE)
        _check_seed(arguments)
        if own_process:
            enable_cache()
        if own_process and command is fit:
            keep_freed_memory(arguments.arguments["data"])
        command(*arguments.args, **arguments.kwargs)


def _app() -> App:
    app = App(
        name="jaxenc",
        help="Learn whom to encourage, within a budget and a limit on the gap in take-up.",
        help_epilogue="Exit status: 0 done, 2 bad input, 3 no policy meets the limits.",
        help_format="plaintext",
        version=__version__,
        config=check_flags,
        default_parameter=Parameter(
            negative_bool=(), negative_iterable=(), negative_none=(), json_list=False, json_dict=False
        ),
    )
    for place, (name, command) in enumerate(COMMANDS.items()):
        app.command(command, name=name, sort_key=place)
    return app


def _repeat_lost_interrupt(lost: "sys.UnraisableHookArgs") -> None:
    """Python discards a Ctrl-C that lands in JAX's garbage-collection callback, so send it again."""

    def repeat() -> None:
        time.sleep(0.05)
        _thread.interrupt_main()

    if issubclass(lost.exc_type, KeyboardInterrupt):
        # The threading module takes locks that the interrupted code may hold.
        _thread.start_new_thread(repeat, ())
    else:
        sys.__unraisablehook__(lost)


def _check_seed(arguments: inspect.BoundArguments) -> None:
    seed = getattr(arguments.arguments.get("run"), "seed", arguments.arguments.get("seed")) or 0
    if not 0 <= seed < 2**31:
        raise DataError(f"--seed must be a whole number from 0 to {2**31 - 1}, but it is {seed}.")


def _unexpected(error: Exception) -> str:
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "The machine ran out of memory. Use fewer rows or columns, or a larger machine."
    if isinstance(error, OSError):
        return f"The operating system refused: {error}"
    return (
        f"jaxenc failed unexpectedly ({type(error).__name__}: {error}). This is a fault in jaxenc; "
        "set JAXENC_DEBUG=1 to see where it arose."
    )
