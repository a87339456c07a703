"""Memory for results that are kept. The first touch of each small page of new memory costs more than most steps."""

import math
import mmap
from contextlib import suppress
from typing import Any

import numpy as np

HUGE_PAGE = 2 << 20


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """As `np.empty`, but in huge pages as far as it fills them. numpy asks for those only from 4 MB on."""
    count = math.prod(shape)
    whole = count * np.dtype(dtype).itemsize // HUGE_PAGE * HUGE_PAGE
    if whole and hasattr(mmap, "MADV_HUGEPAGE"):
        with suppress(OSError):  # the system has none
            memory = mmap.mmap(-1, whole + HUGE_PAGE, access=mmap.ACCESS_COPY)  # Linux aligns a map of whole pages
            memory.madvise(mmap.MADV_HUGEPAGE, 0, whole)
            return np.frombuffer(memory, dtype, count).reshape(shape)
    return np.empty(shape, dtype)
