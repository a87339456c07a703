"""Running many pieces of work in a moving window, on threads or on a cluster."""

import time
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from itertools import islice
from threading import Event, Semaphore
from typing import TYPE_CHECKING, Any, TypeVar

from cachetools import TTLCache, cached
from dask.system import CPU_COUNT

from ..core.errors import InputError
from ..io import files
from .options import Resources
from .process import current_client

if TYPE_CHECKING:
    from .log import RunLog

Item = TypeVar("Item")

# Graphs that this process runs at once. A few keep the cores busy while others are built or written.
GRAPHS_AT_ONCE = 6
LOOKUPS_AT_ONCE = 8
PATIENCE = 0.02  # seconds lost to slow storage, after which look-ups go side by side

_TURN: ContextVar[ExitStack] = ContextVar("turn")


class Executor(ExitStack):
    """Runs the work on `sources`. Nothing is started until there is some, so an idle run submits no batch job."""

    def __init__(self, resources: Resources, log: "RunLog", sources: Collection[str]) -> None:
        super().__init__()
        self._resources, self._log, self._sources = resources, log, sources
        self._scheduler: Any = None

    def start(self) -> Any:
        """A pool of threads or a client, either of which `dask.compute` takes as its scheduler."""
        if self._scheduler is None:
            self._scheduler = self._connect()
        return self._scheduler

    def check(self) -> None:
        """Raise if the cluster has gone, which is then the cause of any failure."""
        if getattr(self._scheduler, "status", "running") != "running":
            raise _lost()

    def ahead(self, work: Callable[[], object]) -> None:
        """Let a spare thread here begin what the next items will need. They do it themselves if it fails."""
        if isinstance(pool := self.start(), _Cores) and pool.count > 1:
            pool.submit(work)

    def each(
        self,
        work: Callable[[Item, Any], Any],
        items: Iterable[Item],
        count: int,
        sources_of: Callable[[Item], Iterable[str]] = lambda item: (),
    ) -> Generator[tuple[Item, Future[Any]], None, None]:
        """Run `work(item, scheduler)` for `count` items, and give each with its future as it ends.

        On a cluster each item goes whole to one thread, so that no pixel crosses the network and the scheduler sees
        one task for it. But a few items would leave threads idle, so each one's graph is then spread over all.
        Either way, its work hears the warnings that its tasks give about `sources_of(item)`.
        """
        if not count:
            return
        scheduler, size = self.start(), cached(TTLCache(1, ttl=1))(self._threads)
        local = isinstance(scheduler, _Cores)
        if local or count < min(size(), GRAPHS_AT_ONCE + 1):
            at_once = min(GRAPHS_AT_ONCE, size())
            turns, stopped = Semaphore(at_once), Event()

            def drive(item: Item) -> Any:
                with ExitStack() as turn:
                    turn.enter_context(turns)
                    if stopped.is_set():
                        raise CancelledError
                    _TURN.set(turn)
                    if not local:
                        return work(item, self._workers.scheduler_for(sources_of(item)))
                    turn.enter_context(scheduler.working())
                    return work(item, scheduler)

            with threads(2 * at_once, wait=local) as drivers:
                try:
                    yield from self._checked(windowed(drivers, drive, items, lambda: 2 * at_once))
                except BaseException:
                    stopped.set()
                    if local:  # or Ctrl-C would wait for whole graphs
                        scheduler.shutdown(wait=False, cancel_futures=True)
                    raise
        else:
            workers, work = scheduler.get_executor(pure=False), partial(_fenced, files.FENCE.get(), work)
            yield from self._checked(windowed(workers, work, items, lambda: 2 * size(), "synchronous"))

    def _checked(self, ended: Iterator[tuple[Item, Future[Any]]]) -> Iterator[tuple[Item, Future[Any]]]:
        for item, future in ended:
            if future.cancelled():
                raise _lost()
            if future.exception():
                self.check()
                files.FENCE.get()()  # a run that has lost its lease ends, instead of failing every item
            yield item, future

    def _threads(self) -> int:
        """How many tasks can run at once, or could when the workers that we asked for have come."""
        if isinstance(self._scheduler, _Cores):
            return self._scheduler.count
        asked = self._resources.workers if self._resources.cluster else None
        return max(asked or 1, sum(self._scheduler.nthreads().values()))

    def _connect(self) -> Any:
        resources = self._resources
        client = None if resources.workers else current_client()
        if not (client or resources.scheduler or resources.cluster):
            cores = _Cores(resources.workers or CPU_COUNT)
            self.callback(cores.shutdown, cancel_futures=True)
            return cores

        from . import clusters

        if resources.scheduler or resources.cluster:
            client = self.enter_context(clusters.connected(resources))
        assert client
        self._workers = clusters.Workers(client, self._log.warn, self._log.note, self._sources)
        self.enter_context(self._workers.prepared())
        if not client.nthreads():
            self._log.note("Waiting for the cluster's first worker.")
        return client


class _Threads(ThreadPoolExecutor):
    """Work runs in the context of whoever submits it, so its warnings reach the right run and exposure."""

    def submit(self, work: Callable[..., Any], /, *args: Any, **named: Any) -> Future[Any]:
        return super().submit(copy_context().run, work, *args, **named)


class _Cores(_Threads):
    """While there are as many items at work as cores, each runs its own tasks. Fewer items share the pool.

    That saves waking two threads for each task, and keeps an exposure in one core's cache.
    """

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self.count, self._at_work, self._open = count, list[None](), True

    @contextmanager
    def working(self) -> Iterator[None]:
        self._at_work.append(None)
        try:
            yield
        finally:
            self._at_work.pop()

    def submit(self, work: Callable[..., Any], /, *args: Any, **named: Any) -> Future[Any]:
        if not self._open:
            raise CancelledError
        if len(self._at_work) < self.count:
            return super().submit(work, *args, **named)
        return _done(partial(work, *args, **named))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._open = False
        super().shutdown(wait, cancel_futures=cancel_futures)


def _done(work: Callable[[], Any]) -> Future[Any]:
    future = Future[Any]()
    try:
        future.set_result(work())
    except Exception as error:
        future.set_exception(error)
    return future


def give_way() -> None:
    """For the work of `Executor.each`, when it has only to wait for the disk: let the next item have its core."""
    _TURN.get(ExitStack()).close()


@contextmanager
def threads(count: int = CPU_COUNT, wait: bool = True) -> Iterator[ThreadPoolExecutor]:
    """A pool that drops the work which has not begun when it is left."""
    pool = _Threads(count)
    try:
        yield pool
    finally:
        pool.shutdown(wait=wait, cancel_futures=True)


def windowed(
    pool: Any, work: Callable[..., Any], items: Iterable[Item], width: Callable[[], int], *more: Any
) -> Iterator[tuple[Item, Future[Any]]]:
    """Submit `work(item, *more)`, at most `width()` at a time, and give each item with its future as it ends."""
    waiting = iter(items)
    running: dict[Future[Any], Item] = {}
    try:
        while True:
            for item in islice(waiting, max(0, width() - len(running))):
                running[pool.submit(work, item, *more)] = item
            if not running:
                return
            # Waking now and then lets the window widen as workers join.
            for future in wait(running, timeout=5, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future
    finally:
        for future in running:
            future.cancel()


def looked_up(look: Callable[[Item], Any], items: Iterable[Item]) -> Iterator[tuple[Item, Future[Any]]]:
    """Each item, in order, with the future of `look(item)`: a small read.

    Threads help only while the storage keeps us waiting. Otherwise they fight for Python's lock, and double the time.
    """
    waiting, idle = iter(items), 0.0
    with threads(LOOKUPS_AT_ONCE) as pool:
        for item in waiting:
            start, used = time.perf_counter(), time.thread_time()
            future = _done(partial(look, item))
            idle = max(idle + time.perf_counter() - start - 2 * (time.thread_time() - used), 0)  # waiting, less working
            yield item, future
            if idle > PATIENCE:
                yield from [(each, pool.submit(look, each)) for each in islice(waiting, 16 * LOOKUPS_AT_ONCE)]
                idle = PATIENCE


def _fenced(fence: Callable[[], None], work: Callable[..., Any], *arguments: Any) -> Any:
    """Work on another machine writes only while its run may."""
    token = files.FENCE.set(fence)
    try:
        return work(*arguments)
    finally:
        files.FENCE.reset(token)


def _lost() -> InputError:
    return InputError("the cluster", "has closed or cannot be reached", "run again to do the rest")
