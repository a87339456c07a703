"""The cores of this machine, as threads and as copies of this process."""

import ctypes
import gc
import mmap
import multiprocessing
import os
import pickle
import signal
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from threading import Lock
from typing import Any

from dask.system import CPU_COUNT

from ..core.errors import InputError, Remark, collected_warnings, warn

# Graphs that run at once, which bounds the memory. A few keep the cores busy while others are built or written.
GRAPHS_AT_ONCE = 6
_PARENT_DEATH_SIGNAL = 1  # an option of Linux's prctl

_of_copy: list["Cores"] = []


class _Threads(ThreadPoolExecutor):
    """Work runs in the context of whoever submits it, so its warnings reach the right run and exposure."""

    def submit(self, work: Callable[..., Any], /, *args: Any, **named: Any) -> Future[Any]:
        return super().submit(copy_context().run, work, *args, **named)


@contextmanager
def threads(count: int = CPU_COUNT, wait: bool = True) -> Iterator[ThreadPoolExecutor]:
    """A pool that drops the work which has not begun when it is left."""
    pool = _Threads(count)
    try:
        yield pool
    finally:
        pool.shutdown(wait=wait, cancel_futures=True)


def done(work: Callable[[], Any]) -> Future[Any]:
    """The future of work that is done here and now."""
    future = Future[Any]()
    try:
        future.set_result(work())
    except Exception as error:
        future.set_exception(error)
    return future


class _State(ctypes.Structure):
    """In memory that the copies share."""

    _fields_ = (("cores", ctypes.c_int), ("at_work", ctypes.c_int), ("closed", ctypes.c_bool))


class Cores(_Threads):
    """While there are as many items at work as cores, each runs its own tasks. Fewer items share the pool.

    That saves waking two threads for each task, and keeps an exposure in one core's cache.
    """

    def __init__(self, count: int, state: _State | None = None) -> None:
        super().__init__(count)
        self.count, self.at_once, self._lock = count, min(count, GRAPHS_AT_ONCE), Lock()
        self._state = state or _State.from_buffer(mmap.mmap(-1, ctypes.sizeof(_State)))
        self._state.cores = self._state.cores or count
        self._copies: ProcessPoolExecutor | None = None
        self._killed = False

    def fork(self) -> None:
        """From now on, run items in copies of this process, which share all that it has loaded but not Python's lock.

        No other thread may be at work, or a copy could wait for ever for a lock that it holds.
        """
        copies = self.count // -(-self.count // GRAPHS_AT_ONCE)
        share = max(self.count // copies, 2)  # the last items take up the cores that the others leave
        gc.freeze()  # or each copy's collector would write to all the pages that they share
        others = set(multiprocessing.active_children())
        try:
            pool = ProcessPoolExecutor(
                copies, multiprocessing.get_context("fork"), _begin_copy, (os.getpid(), share, self._state)
            )
            pool.submit(int)  # forks them all, from a thread that will outlive them
        except (OSError, NotImplementedError):  # no semaphores, or no more processes: the threads do the work
            for copy in set(multiprocessing.active_children()) - others:
                copy.kill()
        else:
            self._copies, self.at_once = pool, copies

    def run(self, work: Callable[[Any, Any], Any], item: Any) -> Any:
        """`work(item, scheduler)`."""
        self._count(1)
        try:
            if not self._copies:
                return work(item, self)
            result, warnings = self._copies.submit(_run_in_copy, work, item).result()
        except BrokenProcessPool:
            self._killed = True
            raise
        finally:
            self._count(-1)
        for line in warnings:
            warn(line, harmless=isinstance(line, Remark))
        return result

    def check(self) -> None:
        if self._killed:
            cause = "one of its processes was killed, perhaps for lack of memory"
            raise InputError("the run", cause, "run again with fewer --workers to do the rest")

    def submit(self, work: Callable[..., Any], /, *args: Any, **named: Any) -> Future[Any]:
        if self._state.closed:
            raise CancelledError
        if self._state.at_work < self._state.cores:
            return super().submit(work, *args, **named)
        return done(partial(work, *args, **named))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._state.closed = True
        super().shutdown(wait, cancel_futures=cancel_futures)
        if self._copies and wait:
            self._copies.shutdown()

    def _count(self, more: int) -> None:
        with self._lock:
            self._state.at_work += more


def _begin_copy(parent: int, count: int, state: _State) -> None:
    """A copy leaves Ctrl-C to its parent, and dies with it, since it holds the lock on OUT too."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    ctypes.CDLL(None).prctl(_PARENT_DEATH_SIGNAL, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != parent:
        os._exit(1)
    sys.stdout = sys.stderr = os.fdopen(2, "w", buffering=1, closefd=False)  # the progress bar's thread may hold theirs
    _of_copy.append(Cores(count, state))


def _run_in_copy(work: Callable[[Any, Any], Any], item: Any) -> tuple[Any, list[str]]:
    with collected_warnings() as warnings:
        error = (future := done(partial(work, item, _of_copy[0]))).exception()
    if done(lambda: pickle.loads(pickle.dumps(error))).exception():  # such an error would end the whole pool
        raise RuntimeError(repr(error))
    return future.result(), warnings
