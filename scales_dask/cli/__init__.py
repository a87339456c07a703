"""The command: argument parsing and messages."""

import gc
import io
import logging
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import NoReturn

from ..core.errors import InputError, ScalesWarning, one_line, printable
from .memory import reuse_memory

_BLAS_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class Terminated(KeyboardInterrupt):
    """SIGTERM, which batch systems send at the time limit. It unwinds a run just as Ctrl-C does."""


def main() -> NoReturn:
    """The entry point of `scales-dask`."""
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))  # before numpy loads; workers and batch jobs inherit it
    reuse_memory()
    signal.signal(signal.SIGTERM, _terminate)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # as on stderr: what the locale cannot show is escaped
    if "--debug" not in sys.argv:
        logging.disable(logging.CRITICAL)  # distributed and the S3 client log tracebacks of what we report in a line
    gc.set_threshold(50_000)  # graphs make many small objects, and few cycles
    status = run(sys.argv[1:], own_process=True)
    gc.freeze()
    sys.exit(status)


def run(arguments: Sequence[str], own_process: bool = False) -> int:
    """Run the command, and return its exit status."""
    from typer.main import get_command

    from .commands import app

    debug = "--debug" in arguments
    arguments = ["--debug"] * debug + [argument for argument in arguments if argument != "--debug"]
    try:
        with warnings.catch_warnings():
            if not debug:
                warnings.showwarning = _show_only_ours
            with get_command(app).make_context("scales-dask", arguments or ["--help"], obj=own_process) as context:
                return context.command.invoke(context) or 0
    except KeyboardInterrupt as stop:
        print("Stopped. Finished work is kept, and the same command does the rest.", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + 13
    except Exception as error:
        return _report(error, debug)


def _report(error: Exception, debug: bool) -> int:
    # typer has had click's errors, and now has its own copy of them, so they are known by what they carry.
    if hasattr(error, "format_message"):
        config = getattr(getattr(error, "ctx", None), "meta", {}).get("config")
        line = f"{error.format_message()} (see --help{f', and check {config}' if config else ''})"
    elif hasattr(error, "exit_code"):
        return int(error.exit_code)
    elif isinstance(error, InputError):
        line = str(error)
    else:
        line = one_line(getattr(error, "filename", None) or "scales-dask", error)
    if debug:
        traceback.print_exception(error)
    print(f"error: {printable(line)}", file=sys.stderr)
    return 2


def _show_only_ours(message: Warning | str, category: type[Warning], *where: object, **more: object) -> None:
    if issubclass(category, ScalesWarning):
        print(f"warning: {printable(message)}", file=sys.stderr)


def _terminate(*_: object) -> NoReturn:
    raise Terminated
