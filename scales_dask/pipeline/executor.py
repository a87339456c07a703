"""Running many pieces of work in a moving window of futures, on this machine's threads or on a dask cluster."""

import time
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager
from contextvars import copy_context
from dataclasses import replace
from itertools import islice
from threading import Event
from typing import TYPE_CHECKING, Any, TypeVar

import psutil
from dask.system import CPU_COUNT

from ..core.errors import InputError, lack_of_room, remedy_for
from ..core.graphs import local_scheduler
from ..io import files
from .options import Resources
from .process import current_client

if TYPE_CHECKING:
    from .log import RunLog
    from .workers import Workers

Item = TypeVar("Item")

# Graphs that this process runs at once, which bounds its memory. A few keep the cores busy while others are written.
GRAPHS_AT_ONCE = 6
# Threads wait for each other in Python, and the more there are the longer. Processes take some seconds to start, which
# they win back once the exposures, times the cores beyond the first, are this many.
PROCESSES_PAY_FROM = 100
WORKER_BYTES = 3e9  # the memory that a worker needs for full frames
LOOKUPS_AT_ONCE = 8
PATIENCE = 0.02  # seconds lost to slow storage, after which look-ups go side by side
_WAKE_EVERY = 2.0  # seconds between looks at the cluster while nothing ends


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


class Executor(ExitStack):
    """Runs the work on `sources`. Nothing is started until there is some, so an idle run submits no batch job."""

    def __init__(self, resources: Resources, log: "RunLog", sources: Collection[str]) -> None:
        super().__init__()
        self._resources, self._log, self._sources = resources, log, sources
        self._cores = resources.workers or CPU_COUNT
        self._pool: ThreadPoolExecutor | None = None
        self._workers: Workers | None = None

    def start(self) -> Any:
        """A pool of threads or a client, either of which `dask.compute` takes as its scheduler."""
        if not (self._pool or self._workers):
            client = None if self._resources.workers else current_client()
            if client or self._resources.scheduler or self._resources.cluster:
                self._connect(self._resources, client)
            else:
                self._pool = self.enter_context(threads(self._cores))
        return self._workers.client if self._workers else self._pool

    def expect(self, count: int) -> None:
        """Go on with a cluster on this machine, if the choice is ours and that pays for so many exposures."""
        resources = self._resources
        if not resources.may_start_processes or resources.scheduler or resources.cluster:
            return
        if not _processes_pay(self._cores, count):
            return
        from distributed.system import MEMORY_LIMIT  # a batch job's or a container's; the import takes a second

        memory = min(MEMORY_LIMIT, psutil.virtual_memory().available)
        if not _processes_pay(processes := min(self._cores, count, int(memory // WORKER_BYTES)), count):
            return
        self._log.note(f"Starting {processes} dask workers on this machine, which beat threads for {count} exposures.")
        try:
            self._connect(replace(resources, cluster="local", workers=processes))
        except InputError as error:
            self._log.note(f"Going on with threads, since the cluster {error.cause}.")

    def check(self) -> None:
        """Raise if the cluster has gone or is stuck, which is then the cause of any failure."""
        if self._workers:
            self._workers.check()

    def compute(self, lazy: Any) -> Any:
        """`lazy.compute()`, spread over all threads or workers. If the cluster is lost or stuck, the user is told."""
        scheduler = self.start()
        if not self._workers:
            return lazy.compute(scheduler=scheduler)
        with threads(1, wait=False) as driver:
            future = driver.submit(lazy.compute, scheduler=scheduler)
            list(self._checked(windowed(lambda _: future, [lazy], lambda: 1, self.check)))
        return future.result()

    def each(
        self,
        work: Callable[[Item, Any], Any],
        items: Iterable[Item],
        count: int,
        install: Callable[[Any], Any] = lambda result: result,
        sources_of: Callable[[Item], Iterable[str]] = lambda item: (),
    ) -> Generator[tuple[Item, Future[Any]], None, None]:
        """Run `install(work(item, scheduler))` for `count` items, and give each with its future as it ends.

        `work` may run on any worker, and more than once. `install` runs once, in this process, which holds the lock.

        As a rule each item goes whole to one thread, so that no pixel crosses the network and the scheduler sees one
        task for it. If that would leave threads idle, each item's graph is spread over all of them. Either way, its
        work hears the warnings that its tasks give about `sources_of(item)`.
        """
        if not count:
            return
        self.start()
        workers, stopped = self._workers, Event()
        size = self._threads()
        with ExitStack() as stack:
            installers = stack.enter_context(threads(LOOKUPS_AT_ONCE))
            if workers and count >= min(size, GRAPHS_AT_ONCE + 1):
                pool = workers.client.get_executor(pure=False)

                def submit(item: Item) -> Future[Any]:
                    return pool.submit(work, item, "synchronous")
            else:
                drivers = stack.enter_context(threads(min(size, GRAPHS_AT_ONCE), wait=not workers))
                here = _local_scheduler(None if size <= min(count, GRAPHS_AT_ONCE) else self._pool, stopped)

                def submit(item: Item) -> Future[Any]:
                    return drivers.submit(work, item, workers.scheduler_for(sources_of(item)) if workers else here)

            stack.callback(stopped.set)  # or Ctrl-C would wait for whole graphs

            def then(result: Any) -> Future[Any]:
                return installers.submit(install, result)

            window = windowed(submit, items, lambda: 2 * self._threads(), self.check, then)
            yield from self._checked(stack.enter_context(closing(window)))

    def _checked(self, ended: Iterator[tuple[Item, Future[Any]]]) -> Iterator[tuple[Item, Future[Any]]]:
        """End the run at a failure that every other item would meet too."""
        for item, future in ended:
            if future.cancelled() or isinstance(future.exception(), CancelledError):
                raise lost_cluster()
            if error := future.exception():
                self.check()
                files.FENCE.get()()
                if full := lack_of_room(error):
                    cause = f"there is no room to write ({full.strerror}), so the run ends with its finished work kept"
                    raise InputError(full.filename or "the run", cause, remedy_for(full, "")) from error
            yield item, future

    def _threads(self) -> int:
        """How many tasks can run at once, or could when the workers that we asked for have come."""
        if not self._workers:
            return self._cores
        asked = self._resources.workers if self._resources.cluster else None
        return max(asked or 1, self._workers.threads())

    def _connect(self, resources: Resources, client: Any = None) -> None:
        from . import clusters
        from .workers import Workers

        if resources.scheduler or resources.cluster:
            client = self.enter_context(clusters.connected(resources, self._log.note))
        workers = Workers(client, self._log.warn, self._log.note, self._sources)
        self.enter_context(workers.prepared())
        self._resources, self._workers = resources, workers
        if not workers.threads() and resources.cluster != "local":
            self._log.note("Waiting for the cluster's first worker.")


def _processes_pay(processes: int, exposures: int) -> bool:
    return exposures > GRAPHS_AT_ONCE and exposures * (processes - 1) >= PROCESSES_PAY_FROM


def lost_cluster() -> InputError:
    return InputError("the cluster", "has closed or cannot be reached", "run again to do the rest")


def _local_scheduler(pool: ThreadPoolExecutor | None, stopped: Event) -> Callable[..., Any]:
    """dask's scheduler on a pool, or with none in its caller's thread. It begins no task once the run has `stopped`."""

    def give_up(*task: object) -> None:
        if stopped.is_set():
            raise CancelledError

    return local_scheduler(pool, before_each_task=give_up)


def windowed(
    submit: Callable[[Item], Future[Any]],
    items: Iterable[Item],
    width: Callable[[], int],
    check: Callable[[], None] = lambda: None,
    then: Callable[[Any], Future[Any]] | None = None,
) -> Generator[tuple[Item, Future[Any]], None, None]:
    """Submit the items, at most `width()` at a time, and give each with its future as it ends.

    The result of one that succeeds is first submitted to `then`. `check` is called now and then, and may raise.
    """
    waiting = iter(items)
    running: dict[Future[Any], tuple[Item, bool]] = {}  # each item, and whether it has reached `then`
    try:
        while True:
            for item in islice(waiting, max(0, width() - len(running))):
                running[submit(item)] = item, False
            if not running:
                return
            check()
            for future in wait(running, _WAKE_EVERY, FIRST_COMPLETED).done:
                item, is_last_step = running.pop(future)
                if not then or is_last_step or future.cancelled() or future.exception():
                    yield item, future
                else:
                    running[then(future.result())] = item, True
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
            future = Future[Any]()
            try:
                future.set_result(look(item))
            except Exception as error:
                future.set_exception(error)
            idle = max(idle + time.perf_counter() - start - 2 * (time.thread_time() - used), 0)  # waiting, less working
            yield item, future
            if idle > PATIENCE:
                yield from [(each, pool.submit(look, each)) for each in islice(waiting, 16 * LOOKUPS_AT_ONCE)]
                idle = PATIENCE
