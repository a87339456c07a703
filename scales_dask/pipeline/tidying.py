"""Clearing up after killed runs and dead workers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from ..io import files


@contextmanager
def tidied(folder: str, tidy: Callable[[str], None]) -> Iterator[None]:
    """Tidy a folder that this run holds, before its work and after it, however that ends."""
    with files.writing(folder):
        tidy(folder)
    try:
        yield
    finally:
        with suppress(Exception):  # nothing is lost, and the next run tries again
            tidy(folder)
