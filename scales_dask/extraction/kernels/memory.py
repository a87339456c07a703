"""float32 arrays that begin on a cache line. In numpy's own, every other vector would straddle two."""

import math
import weakref
from contextlib import suppress

import numpy as np

LINE = 16  # values
MOST_KEPT = 1 << 27  # bytes, of one array

_returned: list[np.ndarray] = []


def zeros(shape: tuple[int, ...]) -> np.ndarray:
    return _aligned(np.zeros(math.prod(shape) + LINE, np.float32), shape)


def empty(shape: tuple[int, ...]) -> np.ndarray:
    return _aligned(np.empty(math.prod(shape) + LINE, np.float32), shape)


def aligned(values: np.ndarray) -> np.ndarray:
    (copy := empty(values.shape))[...] = values
    return copy


def borrowed(shape: tuple[int, ...]) -> np.ndarray:
    """A large array to fill. When its last view goes, its memory waits for the next call, on any thread.

    The system clears new memory page by page, which for a block's columns takes half as long as drawing them.
    """
    size, memory = math.prod(shape) + LINE, np.empty(0, np.float32)
    with suppress(IndexError):
        memory = _returned.pop()
    if len(memory) < size:
        memory = np.empty(size, np.float32)
    loan = np.asarray(memory.data)  # through a buffer, so that views keep this alive and not only `memory`
    if memory.nbytes <= MOST_KEPT:
        weakref.finalize(loan, _returned.append, memory)
    return _aligned(loan, shape)


def _aligned(memory: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return memory[-memory.ctypes.data // memory.itemsize % LINE :][: math.prod(shape)].reshape(shape)
