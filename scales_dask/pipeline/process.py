"""The little that a run must change for its whole process. Runs that overlap share it, and the last restores it.

BLAS is limited to one thread for as long as any run lasts. Each run keeps its own scheduler and its own warnings.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from threading import Lock
from typing import Any

import dask
from dask.base import get_scheduler
from threadpoolctl import threadpool_info, threadpool_limits

from .compiling import announcing

_scheduler: ContextVar[Any] = ContextVar("scheduler", default=None)


class _Shared:
    """A context that the first of its users enters and the last one leaves, in whichever threads they are."""

    def __init__(self, make: Callable[[], AbstractContextManager[Any]]) -> None:
        self._make, self._users, self._lock, self._stack = make, 0, Lock(), ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._make())
            self._users += 1

    def __exit__(self, *error: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """threadpoolctl lets one living thread set OpenBLAS's limit, so we use threads that end at once."""
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, and only a loaded library can be limited)

    with ThreadPoolExecutor(1) as thread:
        limits = thread.submit(threadpool_limits, 1, "blas").result()
    try:
        yield
    finally:
        with ThreadPoolExecutor(1) as thread:
            thread.submit(limits.restore_original_limits).result()


def current_client() -> Any:
    """The user's `distributed.Client`, if there is one. Importing distributed to ask would take a second."""
    try:
        return sys.modules["distributed"].Client.current()
    except (KeyError, AttributeError, ValueError):
        return None


def _dispatch(configured: Any, graph: Any, keys: Any, **options: Any) -> Any:
    """dask's scheduler while some run has a default: that run's own, and for all other code what it was before."""
    scheduler = _scheduler.get() or configured or current_client() or "threads"
    return get_scheduler(scheduler=scheduler)(graph, keys, **options)


_ONE_BLAS_THREAD = _Shared(_one_blas_thread)
# Libraries change the filters for a moment, and on several threads at once they put back each other's.
_WARNING_FILTERS = _Shared(warnings.catch_warnings)
_DISPATCHING = _Shared(lambda: dask.config.set(scheduler=partial(_dispatch, dask.config.get("scheduler", None))))


@contextmanager
def default_scheduler(scheduler: Any) -> Iterator[None]:
    """Make this the scheduler of any `dask.compute` in this thread that names none."""
    token = _scheduler.set(scheduler)
    try:
        with _DISPATCHING:
            yield
    finally:
        _scheduler.reset(token)


@contextmanager
def process_ready(say: Callable[[str], None]) -> Iterator[None]:
    """Set up a process that runs our tasks: dask owns the threads, and the user hears of any compilation."""
    with _WARNING_FILTERS, _ONE_BLAS_THREAD, ExitStack() as stack:
        if any(pool["user_api"] == "blas" and pool["num_threads"] > 1 for pool in threadpool_info()):
            stack.enter_context(threadpool_limits(1, "blas"))  # this thread has set a limit, which only it may change
        stack.enter_context(announcing(say))
        yield
