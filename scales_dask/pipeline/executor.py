"""Running many pieces of work in a moving window, on this machine or on a cluster."""

import time
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import ExitStack
from functools import partial
from itertools import islice
from threading import Event, Semaphore
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from cachetools import TTLCache, cached
from dask.system import CPU_COUNT

from ..core.errors import InputError, warnings_to
from ..io import files, page_cache
from .cores import GRAPHS_AT_ONCE, Cores, done, threads
from .options import Resources
from .process import current_client

if TYPE_CHECKING:
    from .log import RunLog

Item = TypeVar("Item")

LOOKUPS_AT_ONCE = 8
PATIENCE = 0.02  # seconds lost to slow storage, after which look-ups go side by side


class Waiting(NamedTuple):
    """What work may return in place of its result, when the rest only waits for the disk and needs no core."""

    rest: Callable[[], Any]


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
        """Raise if the cluster or a process has gone, which is then the cause of any failure."""
        if isinstance(self._scheduler, Cores):
            self._scheduler.check()
        elif getattr(self._scheduler, "status", "running") != "running":
            raise _lost()

    def prepare(self, count: int, needs: Iterable[Callable[[], object]]) -> None:
        """Get ready for `count` items, which have these `needs` in common. They meet for themselves any that fails.

        With more items than cores, a process that is all ours goes on as several. Connections do not survive that.
        """
        if isinstance(cores := self.start(), Cores) and cores.count > 1:
            with warnings_to(lambda line: None):  # each item gives its own
                wait([cores.submit(need) for need in needs])
            if self._resources.may_fork and count > cores.count and not files.CONNECTED.is_set():
                cores.fork()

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
        On this machine, those files are read from the disk while the item waits for its turn.
        """
        if not count:
            return
        scheduler, size = self.start(), cached(TTLCache(1, ttl=1))(self._threads)
        local = isinstance(scheduler, Cores)
        if local or count < min(size(), GRAPHS_AT_ONCE + 1):
            at_once = scheduler.at_once if local else min(GRAPHS_AT_ONCE, size())
            turns, stopped = Semaphore(at_once), Event()

            def drive(item: Item) -> Any:
                with turns:
                    if stopped.is_set():
                        raise CancelledError
                    if local:
                        result = scheduler.run(work, item)
                    else:
                        result = work(item, self._workers.scheduler_for(sources_of(item)))
                return _ended(result)

            with threads(2 * at_once, wait=local) as drivers, threads(1, wait=False) as reader:
                items = _reading_ahead(items, sources_of, reader) if local else items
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
        if isinstance(self._scheduler, Cores):
            return self._scheduler.count
        asked = self._resources.workers if self._resources.cluster else None
        return max(asked or 1, sum(self._scheduler.nthreads().values()))

    def _connect(self) -> Any:
        resources = self._resources
        client = None if resources.workers else current_client()
        if not (client or resources.scheduler or resources.cluster):
            cores = Cores(resources.workers or CPU_COUNT)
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


def _reading_ahead(items: Iterable[Item], sources_of: Callable[[Item], Iterable[str]], reader: Any) -> Iterator[Item]:
    """The items, whose files the `reader`'s thread asks the disk for, so that no item is held up or overtaken."""
    for item in items:
        for source in filter(files.is_local, sources_of(item)):
            reader.submit(page_cache.read_ahead, source)
        yield item


def _ended(result: Any) -> Any:
    return result.rest() if isinstance(result, Waiting) else result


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
            future = done(partial(look, item))
            idle = max(idle + time.perf_counter() - start - 2 * (time.thread_time() - used), 0)  # waiting, less working
            yield item, future
            if idle > PATIENCE:
                yield from [(each, pool.submit(look, each)) for each in islice(waiting, 16 * LOOKUPS_AT_ONCE)]
                idle = PATIENCE


def _fenced(fence: Callable[[], None], work: Callable[..., Any], *arguments: Any) -> Any:
    """Work on another machine writes only while its run may."""
    token = files.FENCE.set(fence)
    try:
        return _ended(work(*arguments))
    finally:
        files.FENCE.reset(token)


def _lost() -> InputError:
    return InputError("the cluster", "has closed or cannot be reached", "run again to do the rest")
