"""Memory for tiles and bands, which serves again.

malloc hands it back to the system after each exposure, and to touch new pages takes longer than most steps do.
"""

import math
import weakref
from contextlib import suppress
from typing import Any

import numpy as np

SPARE_BYTES = 80 << 20  # the most that waits unused: the bands of one frame, and a few tiles
_STEP, _LARGEST = 128 << 10, 8 << 20  # of a block's size, in bytes

_spare: dict[int, list[memoryview]] = {}


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """As `np.empty`, in a block that is used again once the array and all its views are gone."""
    count = math.prod(shape)
    size = count * np.dtype(dtype).itemsize
    if not _STEP <= size <= _LARGEST:
        return np.empty(shape, dtype)
    block = _take(size + -size % _STEP)
    array = np.frombuffer(block, dtype, count)  # a view's base is this array, since the block is none
    weakref.finalize(array, _give_back, block).atexit = False
    return array.reshape(shape)


def _take(size: int) -> memoryview:
    with suppress(KeyError, IndexError):
        return _spare[size].pop()
    return np.empty(size, np.uint8).data


def _give_back(block: memoryview) -> None:
    """Any thread may call this at any time, so it takes no lock. A race can only misjudge the limit a little."""
    if sum(size * len(blocks) for size, blocks in _spare.copy().items()) + len(block) > SPARE_BYTES:
        _spare.clear()  # they may be of sizes that are no longer wanted
    _spare.setdefault(len(block), []).append(block)
