"""Hints to the system about which files to keep in memory. Where it takes none, they do nothing."""

import os
from contextlib import suppress

MOST_AHEAD = 256 << 20  # bytes of one file; long ramps that wait their turn could push out those at work
_PIECE = 512 << 10  # Linux cuts a request down to the device's own read-ahead


def read_ahead(path: str) -> None:
    """Have the disk begin to read a file that will be wanted soon. Whoever then opens it meets any error."""
    with suppress(AttributeError, OSError):
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            size = os.fstat(descriptor).st_size
            for start in range(0, size if size <= MOST_AHEAD else 0, _PIECE):
                os.posix_fadvise(descriptor, start, _PIECE, os.POSIX_FADV_WILLNEED)
        finally:
            os.close(descriptor)


def release(descriptor: int) -> None:
    """Free the memory of what is on the disk already, and begin to put the rest there."""
    with suppress(AttributeError, OSError):
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
