"""How the command's process takes memory from the system. A user's own Python session is left as it is."""

import ctypes
import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

from ..core import allocator

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # the parameters of glibc's mallopt


def reuse_memory() -> None:
    """Have glibc keep what one exposure frees for the next, in heaps that a few threads share.

    By default each thread has a heap of its own, whose pages are given back and cleared again for every exposure.
    """
    is_chosen = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if not is_chosen and allocator.has_glibc():
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_ARENA_MAX, -(-(os.cpu_count() or 1) // 4))
        mallopt(_MMAP_THRESHOLD, allocator.MMAP_THRESHOLD)
        mallopt(_TRIM_THRESHOLD, allocator.TRIM_THRESHOLD)


@contextmanager
def lasting(own_process: bool) -> Iterator[None]:
    """For imports: the libraries make a million objects that stay, and searching those for cycles is serial time."""
    if own_process:
        gc.disable()
    try:
        yield
    finally:
        if own_process:
            gc.freeze()
            gc.enable()
