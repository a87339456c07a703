"""numba's cache of compiled kernels, made safe to share. This file holds all that leans on numba's private parts.

numba writes a kernel's index and its code as two files, with no lock. Two processes that compile at once can leave an
index that names the other's code, which may be for other types or another CPU. So the code carries what it was
compiled for, and a checksum. Whatever does not match, or cannot be read or written, is simply compiled again.
"""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import caching, serialize


class _CheckedFiles(caching.IndexDataCacheFile):
    """A `key` holds the arguments' types, the CPU with its features, and a hash of the function."""

    def save(self, key: Any, data: Any) -> None:
        code = serialize.dumps(data)
        super().save(key, ((numba.__version__, key, zlib.crc32(code)), code))

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # no entry, or a torn one, for which pickle may raise anything
            label, code = super().load(key)
            if label == (numba.__version__, key, zlib.crc32(code)):
                return pickle.loads(code)
        return None

    def _load_index(self) -> Any:
        with suppress(Exception):
            return super()._load_index()
        return {}


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # the disk is full
            super().save_overload(signature, compiled)


def with_cache(kernel: Any, function: Callable[..., Any]) -> Any:
    """Give the cache to the kernel that numba has made of this function, if any folder can hold it."""
    with suppress(RuntimeError):  # the install and the home folder are both read-only
        kernel._cache = _Cache(function)
    return kernel
