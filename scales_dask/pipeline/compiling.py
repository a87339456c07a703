"""A machine's first run compiles the kernels on all its cores. numba alone takes one at a time, as each is called.

kernels.json has the types that each kernel usually gets, slowest first. Any others are compiled when they come.
"""

import gc
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from numba import types
from numba.core import event  # numba's documented Event API

COMPILING = "Compiling the kernels for this machine. That can take a minute, and only the first run does it."
LISTED = Path(__file__).with_name("kernels.json")
MOST_PROCESSES = 6  # each takes 0.4 GB, and more would only wait for the slowest kernel


class _FirstCompilation(event.Listener):
    """numba raises its compile event only for a kernel that is not in its cache."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self.say, self.said, self.process = say, False, os.getpid()

    def on_start(self, event: object) -> None:
        if not self.said and os.getpid() == self.process:  # a forked copy has no screen
            self.said = True
            self.say(COMPILING)

    def on_end(self, event: object) -> None:
        pass


def announcing(say: Callable[[str], None]) -> AbstractContextManager[Any]:
    """Tell the user if this process compiles a kernel."""
    return event.install_listener("numba:compile", _FirstCompilation(say))


def _uncompiled(packages: Sequence[str]) -> list[str]:
    """The listed kernels of these packages that could be in numba's cache, and are not."""
    listing = cache(os.listdir)

    def is_missing(kernel: Any) -> bool:
        folder, mark = kernel.stats.cache_path, f".{kernel.py_func.__qualname__}-"
        with suppress(OSError):
            return bool(folder) and not kernel.signatures and not any(mark in file for file in listing(folder))
        return False

    return [name for name in _listed() if name.startswith(tuple(packages)) and is_missing(_named(name))]


def compile_side_by_side(packages: Sequence[str], cores: int, say: Callable[[str], None]) -> None:
    """Fill the cache for these packages' kernels. What fails here is compiled on first use, as it would have been."""
    if cores < 2 or not sys.executable or len(names := _uncompiled(packages)) < 2:
        return
    say(COMPILING)
    with suppress(OSError), ExitStack() as stack:
        line = [sys.executable, "-P", "-m", __name__, stack.enter_context(TemporaryDirectory()), *names]
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        processes = []
        for _ in range(min(cores, len(names), MOST_PROCESSES)):
            processes.append(stack.enter_context(subprocess.Popen(line, env=environment, **quiet)))
            stack.callback(processes[-1].kill)  # if the run is stopped
        for process in processes:
            process.wait()


def type_of(described: Any) -> Any:
    """numba's type for an entry of the list: a number, an array, None, a tuple, or a named tuple by its class."""
    if isinstance(described, list):
        return types.BaseTuple.from_types([type_of(item) for item in described])
    if isinstance(described, dict):
        ((name, fields),) = described.items()
        return types.BaseTuple.from_types([type_of(field) for field in fields], _named(name))
    name, *array = described.split()
    kind = getattr(types, name)
    return types.Array(kind, int(array[0]), array[1], readonly="readonly" in array) if array else kind


@cache
def _listed() -> dict[str, list[list[Any]]]:
    return json.loads(LISTED.read_bytes())


def _named(name: str) -> Any:
    module, _, own = name.rpartition(".")
    return getattr(import_module(f"scales_dask.{module}"), own)


def _compile_unclaimed(claims: Path, names: Iterable[str]) -> None:
    """A kernel belongs to the process that makes its folder, since two that write one kernel's cache may clash."""
    for name in names:
        with suppress(FileExistsError):
            (claims / name).mkdir()
            for arguments in _listed()[name]:
                _named(name).compile(tuple(map(type_of, arguments)))


if __name__ == "__main__":
    gc.set_threshold(50_000)
    _compile_unclaimed(Path(sys.argv[1]), sys.argv[2:])
    gc.freeze()
