"""A cluster's workers during a run: preparing them, hearing their warnings, and noticing when they are stuck."""

import os
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from uuid import uuid4

from cachetools import TTLCache, cached
from distributed import Client, WorkerPlugin, get_worker

from ..core import allocator
from ..core.errors import FORWARDERS, InputError, Notice, printable, warn
from .executor import lost_cluster
from .process import process_ready

STALL = 60.0  # seconds for which a worker may be paused while no task runs; freeing memory takes far less
_MORE_MEMORY = "give each worker 3 GB or more, or fewer threads"
_SETTINGS = " and ".join(f"{name}={value}" for name, value in allocator.ENVIRONMENT.items())
_EAGER = (
    "the cluster: has workers that give freed memory back at once, which nearly doubles their time; "
    f"start them with {_SETTINGS} in their environment"
)


class Workers:
    """A cluster's workers, present or future, as one run on `sources` uses them."""

    def __init__(
        self, client: Client, warn: Callable[[str], None], say: Callable[[str], None], sources: Collection[str]
    ) -> None:
        self.client, self._warn, self._say, self._sources = client, warn, say, sources
        self._topic = f"scales-dask-{uuid4().hex}"
        self._claimed: list[str] = []  # how the warnings begin that belong to one piece of work, and not to the run
        self._last_progress = time.monotonic()
        self._states = cached(TTLCache(1, ttl=1))(self._ask_scheduler)

    @contextmanager
    def prepared(self) -> Iterator[None]:
        """Apply `process_ready` to every worker, and hear its warnings. Undo that afterwards."""
        self.client.subscribe_topic(self._topic, self._hear)
        self.client.register_plugin(_Preparation(self._topic))
        try:
            yield
        finally:
            if self.client.status == "running":
                with suppress(OSError):
                    self.client.unregister_worker_plugin(self._topic)
                    self.client.unsubscribe_topic(self._topic)

    def threads(self) -> int:
        return sum(worker["nthreads"] for worker in self._states())

    def check(self) -> None:
        """Raise if the cluster has gone, or if its work waits for a worker that has paused and does not resume."""
        if self.client.status != "running":
            raise lost_cluster()
        workers = self._states()
        paused = [worker for worker in workers if worker.get("status") == "paused"]
        if not paused or any(worker["metrics"].get("task_counts", {}).get("executing") for worker in workers):
            self._last_progress = time.monotonic()
        if paused:
            cause = (
                f"a worker has paused, since it is near its memory limit of {paused[0]['memory_limit'] / 1e9:.2g} GB"
            )
            if time.monotonic() - self._last_progress > STALL:
                raise InputError("the cluster", f"is stuck: {cause}", f"{_MORE_MEMORY}, and run again to do the rest")
            self._warn(f"the cluster: {cause}; {_MORE_MEMORY}")

    def _ask_scheduler(self) -> list[dict[str, Any]]:
        try:
            return list(self.client.scheduler_info(n_workers=-1)["workers"].values())
        except Exception as error:  # a client that is reconnecting has no connection to ask over
            raise lost_cluster() from error

    def scheduler_for(self, sources: Iterable[str]) -> Callable[..., Any]:
        """A scheduler that gives the tasks' warnings about these files in its caller's thread, as threads do."""
        self._claimed += (own := tuple(printable(f"{source}: ") for source in sources))

        def get(*graph: Any, **options: Any) -> Any:
            results = self.client.get(*graph, **options)
            for _, (_, line, parts) in self.client.get_events(self._topic):  # they arrive before the results
                if line.startswith(own):
                    warn(Notice(*parts) if parts else line)
            return results

        return get

    def _hear(self, event: Any) -> None:
        kind, line, _ = event[1]
        # A worker that serves several runs tells them all, and each knows its own by the file that it names.
        ours = kind != "shared" or any(printable(source) in line for source in self._sources)
        if ours and not line.startswith(tuple(self._claimed)):
            (self._say if kind == "note" else self._warn)(line)


class _Preparation(WorkerPlugin):
    def __init__(self, name: str) -> None:
        self.name, self.client_pid = name, os.getpid()

    def setup(self, worker: Any) -> None:
        def forward(line: str) -> bool:
            with suppress(ValueError):  # not a task's thread: the worker may live in the user's own process
                if get_worker() is worker:
                    runs = sum(name.startswith("scales-dask-") for name in tuple(worker.plugins))
                    parts = line.__getnewargs__() if isinstance(line, Notice) else ()
                    worker.log_event(self.name, ("shared" if runs > 1 else "warning", str(line), parts))
                    return True
            return False

        self.stack = ExitStack()
        self.stack.enter_context(process_ready(lambda line: worker.log_event(self.name, ("note", line, ()))))
        if os.getpid() != self.client_pid and allocator.returns_memory_eagerly():
            worker.log_event(self.name, ("warning", _EAGER, True))
        FORWARDERS.append(forward)
        self.stack.callback(FORWARDERS.remove, forward)

    def teardown(self, worker: Any) -> None:
        self.stack.close()
