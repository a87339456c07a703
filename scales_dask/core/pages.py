"""Memory for tiles and bands. To touch new memory, small page by small page, takes longer than most steps do.

numpy asks for huge pages only from 4 MB on, and malloc hands a tile's memory back before the next exposure wants it.
"""

import math
import mmap
import weakref
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

HUGE_PAGE = 2 << 20
# Maps that no array uses any more, by the huge pages that they fill.
_SPARE: dict[int, deque[mmap.mmap]] = {pages: deque(maxlen=most) for pages, most in ((1, 4), (2, 2))}


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """As `np.empty`. An array of 2 to 6 MB lies in huge pages, which serve again once it and its views are gone."""
    count = math.prod(shape)
    pages = count * np.dtype(dtype).itemsize // HUGE_PAGE
    if pages not in _SPARE or not hasattr(mmap, "MADV_HUGEPAGE"):
        return np.empty(shape, dtype)
    try:
        memory = _SPARE[pages].pop()
    except IndexError:
        memory = mmap.mmap(-1, (pages + 1) * HUGE_PAGE, access=mmap.ACCESS_COPY)  # Linux aligns such a length
        with suppress(OSError):  # the system has none
            memory.madvise(mmap.MADV_HUGEPAGE, 0, pages * HUGE_PAGE)
    array = np.frombuffer(memory, dtype, count)  # which is the base of every view
    weakref.finalize(array, _SPARE[pages].append, memory).atexit = False
    return array.reshape(shape)
