"""Blocks of memory that serve again."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from scales_dask.core import memory

SHAPE = (300, 1000)


@pytest.fixture(autouse=True)
def _nothing_spare(monkeypatch):
    monkeypatch.setattr(memory, "_spare", {})


@pytest.mark.parametrize("view", [lambda a: a[5:7].T, lambda a: a.view(np.uint8).ravel(), memoryview])
def test_a_block_serves_again_only_when_its_last_view_is_gone(view):
    first = memory.empty(SHAPE, np.float32)
    address, kept = first.ctypes.data, view(first)
    del first
    second = memory.empty(SHAPE, np.float32)
    assert not np.shares_memory(second, kept)
    del kept
    assert memory.empty(SHAPE, np.float32).ctypes.data == address


def test_threads_never_share_a_block():
    def intact(number):
        array = memory.empty(SHAPE, np.int32)[1:]
        array[:] = number
        return (array == number).all()

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(intact, range(400)))


def test_what_waits_unused_is_bounded():
    tracemalloc.start()
    arrays = [memory.empty((rows, 1000), np.float32) for rows in range(500, 700)]
    assert tracemalloc.get_traced_memory()[0] > 4 * memory.SPARE_BYTES
    del arrays
    left = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert left < 1.01 * memory.SPARE_BYTES
