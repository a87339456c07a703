"""Telling the user why a machine's first run is slow."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from numba.core import event  # numba's documented Event API

COMPILING = "Compiling the kernels for this machine. That can take a minute, and only the first run does it."


class _FirstCompilation(event.Listener):
    """numba raises its compile event only for a kernel that is not in its cache."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self.say, self.said = say, False

    def on_start(self, event: object) -> None:
        if not self.said:
            self.said = True
            self.say(COMPILING)

    def on_end(self, event: object) -> None:
        pass


def announcing(say: Callable[[str], None]) -> AbstractContextManager[Any]:
    """Tell the user if this process compiles a kernel."""
    return event.install_listener("numba:compile", _FirstCompilation(say))
