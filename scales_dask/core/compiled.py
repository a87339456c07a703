"""How every numba kernel is compiled."""

import sys
from collections.abc import Callable
from functools import cache
from hashlib import blake2b
from inspect import ismodule
from pathlib import Path
from typing import Any

import numba as nb
from numba.extending import register_jitable

from .kernel_cache import with_cache

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use: serial, free of the GIL, with NaN intact, and cached if any folder allows it.

    numba's cache notices changes to the kernel's own file only, so its name says what that file builds on.
    """
    function.__qualname__ += "_" + _fingerprint(function.__module__)
    return with_cache(nb.njit(**_OPTIONS)(function), function)


@cache
def _fingerprint(name: str) -> str:
    """A hash of the source of one of our modules, and of those that it has imported from so far."""
    package = __name__.partition(".")[0]
    if not str(name).startswith(f"{package}."):
        return ""
    module = sys.modules[name]
    origins = {v.__name__ if ismodule(v) else getattr(v, "__module__", None) for v in vars(module).values()}
    source = Path(str(module.__file__)).read_bytes()
    return blake2b(source + "".join(sorted(map(_fingerprint, origins - {name}))).encode(), digest_size=4).hexdigest()


def inner(function: Callable[..., Any]) -> Any:
    """A function that only kernels call. It may not allocate, and so counts no references to its arrays."""
    return register_jitable(_nrt=False, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """As `inner`, for a function so small that a call would cost more than its work."""
    return register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function)


@inner
def median_of_first(values: Any, count: int) -> Any:
    """For kernels: the median of the first few values, which it sorts. None may be NaN."""
    for end in range(1, count):
        value = values[end]
        for k in range(end):  # an insertion sort with no branch to mispredict
            values[k], value = min(values[k], value), max(values[k], value)
        values[end] = value
    return (values[(count - 1) // 2] + values[count // 2]) / 2
