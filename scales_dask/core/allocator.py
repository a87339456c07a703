"""The settings with which glibc keeps the memory that one exposure frees, for the next.

By default, and far more so under dask's nanny, it gives freed pages back to the system, which must clear them again.
That nearly doubles the time of an exposure on a worker.
"""

import os
import platform

MMAP_THRESHOLD = 32 << 20  # bytes; a smaller array, such as a whole frame, comes from the heap
TRIM_THRESHOLD = 512 << 20  # bytes of free heap that are kept
ENVIRONMENT = {"MALLOC_MMAP_THRESHOLD_": str(MMAP_THRESHOLD), "MALLOC_TRIM_THRESHOLD_": str(TRIM_THRESHOLD)}


def has_glibc() -> bool:
    return platform.libc_ver()[0] == "glibc"


def returns_memory_eagerly() -> bool:
    """Whether this process was started without those settings, or larger ones, where they would matter."""
    if not has_glibc() or "malloc" in os.environ.get("LD_PRELOAD", ""):  # another allocator ignores them
        return False
    given = {name: os.environ.get(name, "") for name in ENVIRONMENT}
    return not all(value.isdecimal() and int(value) >= int(ENVIRONMENT[name]) for name, value in given.items())
