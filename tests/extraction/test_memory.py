"""Arrays that begin on a cache line."""

from scales_dask.extraction.kernels.memory import empty, zeros


def test_arrays_begin_on_a_cache_line():
    assert [each.ctypes.data % 64 for each in (empty((5, 1000)), zeros((3, 7)), zeros((1 << 20,)))] == [0, 0, 0]
