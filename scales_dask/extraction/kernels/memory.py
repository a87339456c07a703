"""float32 arrays that begin on a cache line. In numpy's own, every other vector would straddle two."""

import math

import numpy as np

LINE = 16  # values


def zeros(shape: tuple[int, ...]) -> np.ndarray:
    return _aligned(np.zeros(math.prod(shape) + LINE, np.float32), shape)


def empty(shape: tuple[int, ...]) -> np.ndarray:
    return _aligned(np.empty(math.prod(shape) + LINE, np.float32), shape)


def aligned(values: np.ndarray) -> np.ndarray:
    (copy := empty(values.shape))[...] = values
    return copy


def _aligned(memory: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return memory[-memory.ctypes.data // memory.itemsize % LINE :][: math.prod(shape)].reshape(shape)
