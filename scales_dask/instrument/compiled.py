"""How every numba kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba as nb
from numba.extending import register_jitable

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use: serial, free of the GIL, with NaN intact, and cached if any folder allows it.

    The cache notices changes to the kernel's own file only, so kernels that call each other share a file.
    """
    try:
        return nb.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # the install and the home folder are both read-only
        return nb.njit(**_OPTIONS)(function)


def inner(function: Callable[..., Any]) -> Any:
    """A function that only kernels call. It may not allocate, and so counts no references to its arrays."""
    return register_jitable(_nrt=False, **_OPTIONS)(function)
