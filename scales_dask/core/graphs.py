"""The one way in which steps build their graphs: task by task for one exposure, and only when it is asked for.

This is the only file that leans on parts of dask which it does not promise to keep. tests/core/test_dask_internals.py
names each of them.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from functools import cached_property, partial
from itertools import accumulate, pairwise, product
from operator import getitem
from typing import Any
from uuid import uuid4

import dask
import numpy as np
from dask import threaded
from dask._task_spec import convert_legacy_graph
from dask.array.core import Array  # `dask.array.Array` takes no graph when `array.query-planning` is on
from dask.array.core import normalize_chunks as normalize_chunks
from dask.base import clone_key, is_dask_collection, tokenize
from dask.callbacks import Callback
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef

Chunks = tuple[tuple[int, ...], ...]


class _Output(Task):
    """dask would fuse this with the task that takes the chunk, and running such a pair costs more than both."""

    block_fusion = True


class Graph:
    """The tasks of one exposure, which lies at `index` along the leading dimensions."""

    def __init__(self, index: tuple[int, ...], outputs: Mapping[str, str]) -> None:
        self.index, self._outputs = index, outputs
        self.tasks: dict[Any, GraphNode] = {}

    def add(self, name: str, index: tuple[int, ...], function: Callable[..., Any], *args: Any) -> TaskRef:
        """A task. Its name holds a token of all that it depends on, so that steps which share work share its key."""
        key: Any = (name, *self.index, *index)
        self.tasks[key] = Task(key, function, *(List(*arg) if isinstance(arg, list) else arg for arg in args))
        return TaskRef(key)

    def data(self, name: str, value: object) -> TaskRef:
        """A value that enters the graph once, however many tasks and exposures use it."""
        self.tasks[name] = DataNode(name, value)
        return TaskRef(name)

    def output(self, variable: str, index: tuple[int, ...], task: TaskRef | Task, item: Any) -> None:
        """Make one item of a task's result the variable's chunk at this index."""
        key: Any = (self._outputs[variable], *self.index, *index)
        self.tasks[key] = _Output(key, _chunk, task, item, len(self.index))

    def region(self, array: Any, *picks: slice | np.ndarray, at: tuple[int, ...] | None = None) -> GraphNode:
        """Values of this exposure, or of the one `at`, as a task's argument: a slice or rising indices for each axis.

        An array that lies in a file is read by the task that uses it. As tasks of their own the reads would be free to
        run at once, and a whole ramp could wait in memory.
        """
        at = self.index if at is None else at
        index = (*at, *picks)
        if not is_dask_collection(array):
            return DataNode(None, array[(*at, ...)][(*picks, ...)])
        if hasattr(array, "reading_task") and (task := array.reading_task(index)):
            return task
        axes = [_pieces(chunks, pick) for chunks, pick in zip(array.chunks, index, strict=True)]
        name = _first_key(array)[0]
        pieces = [
            Task(None, getitem, TaskRef((name, *(chunk for chunk, _ in piece))), tuple(pick for _, pick in piece))
            for piece in product(*axes)
        ]
        return Task(None, _joined, List(*pieces), [len(axis) for axis in axes], len(at))


def lazy_arrays(
    build: Callable[[Graph], None],
    outputs: Mapping[str, tuple[Chunks, Any]],
    token: str,
    inputs: Iterable[Any] = (),
    leading: tuple[int, ...] = (),
    subclass: type[Array] = Array,
) -> dict[str, Array]:
    """An array for each output, given by its chunks and type for one exposure, with the leading dimensions in front.

    `build` adds one exposure's tasks, which may take regions of the `inputs`. It is called when that exposure is
    computed, perhaps on a cluster's scheduler, so it must be quick and read nothing.
    """
    names = {variable: f"{variable}-{token}" for variable in outputs}
    chunks = {names[variable]: (*((1,) * n for n in leading), *own) for variable, (own, _) in outputs.items()}
    layer = _ExposureLayer(build, names, chunks, leading)
    below = [array for array in inputs if is_dask_collection(array)]
    below = [array if isinstance(array, Array) else _classic(array) for array in below]
    return {
        variable: subclass(
            HighLevelGraph.from_collections(name, layer, below),
            name,
            chunks[name],
            meta=np.empty((0,) * len(chunks[name]), outputs[variable][1]),
        )
        for variable, name in names.items()
    }


def with_own_tasks(arrays: Mapping[Any, Any], after: Any = None) -> dict[Any, Any]:
    """The same lazy arrays, with tasks that only they share, and that wait until any array `after` is computed.

    dask's own `clone` does not rename the keys inside a task.
    """
    classic = {name: array if isinstance(array, Array) else _classic(array) for name, array in arrays.items()}
    wanted = {key for array in classic.values() for key in flatten(array.__dask_keys__())}
    merged = HighLevelGraph.merge(*(array.__dask_graph__() for array in classic.values()))
    tasks, seed = convert_legacy_graph(dict(merged.cull(wanted))), tokenize(sorted(map(str, wanted)), after)
    keys = {key: clone_key(key, seed) for key in tasks}
    graph = {
        keys[key]: task.substitute({each: keys[each] for each in task.dependencies}, keys[key])
        for key, task in tasks.items()
    }
    if after is not None:
        gate = Task(f"gate-{seed}", _last, *map(TaskRef, flatten(after.__dask_keys__())), None)
        roots = {key: task for key, task in graph.items() if isinstance(task, Task) and not task.dependencies}
        graph |= {key: Task(key, _last, gate.ref(), task) for key, task in roots.items()}
        graph |= {gate.key: gate, **after.__dask_graph__()}
    return {name: Array(graph, clone_key(each.name, seed), each.chunks, each.dtype) for name, each in classic.items()}


def name_of(array: Any) -> str:
    """What stands for an input in a token. Hashing an array in memory would take longer than most steps."""
    return str(array.name) if is_dask_collection(array) else uuid4().hex


def spans(sizes: Iterable[int]) -> list[slice]:
    """Where each chunk lies along one axis."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def local_scheduler(pool: Executor | None, before_each_task: Callable[..., None]) -> Callable[..., Any]:
    """dask's scheduler on a pool, or with none in its caller's thread. `Callback` would act on all threads' graphs."""
    callbacks = [*Callback.active, (None, None, before_each_task, None, None)]
    return partial(threaded.get, pool=pool, callbacks=callbacks) if pool else partial(dask.get, callbacks=callbacks)


class _ExposureLayer(Layer):
    """All tasks of a step. Culling builds only the exposures that are wanted, so one of a thousand costs one."""

    has_legacy_tasks = False
    _last: tuple[list[tuple[int, ...]], dict[Any, GraphNode]] = [], {}

    def __init__(
        self, build: Callable[[Graph], None], names: dict[str, str], chunks: dict[str, Chunks], leading: tuple[int, ...]
    ) -> None:
        super().__init__()
        self.build, self.names, self.chunks, self.leading = build, names, chunks, leading

    def _tasks_of(self, exposures: list[tuple[int, ...]]) -> dict[Any, GraphNode]:
        """The last answer is kept, since dask culls the layer once for each of its variables."""
        asked, tasks = self._last
        if exposures and exposures != asked:
            tasks = {}
            for index in exposures:
                self.build(graph := Graph(index, self.names))
                tasks.update(graph.tasks)
            self._last = exposures, tasks
        return tasks

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_last", "_tasks")}

    @cached_property
    def _tasks(self) -> dict[Any, GraphNode]:
        return self._tasks_of(list(np.ndindex(self.leading)))

    def cull(self, keys: set[Any], all_hlg_keys: Collection[Any]) -> Any:
        wanted = [key for key in keys if isinstance(key, tuple) and key[0] in self.chunks]
        if not wanted:  # dask asks once for each variable, and the first answer served them all
            return MaterializedLayer({}), {}
        exposures = sorted({key[1 : 1 + len(self.leading)] for key in wanted})
        tasks, kept = self._tasks_of(exposures), set()
        while wanted:
            if (key := wanted.pop()) in tasks and key not in kept:
                kept.add(key)
                wanted += tasks[key].dependencies
        tasks = {key: task for key, task in tasks.items() if key in kept}
        dependencies = {key: set(task.dependencies) for key, task in tasks.items()}
        return MaterializedLayer(tasks, self.annotations), dependencies

    def is_materialized(self) -> bool:
        return "_tasks" in vars(self)

    def get_output_keys(self) -> set[Any]:
        return {(name, *at) for name, axes in self.chunks.items() for at in product(*(range(len(a)) for a in axes))}

    def __getitem__(self, key: Any) -> GraphNode:
        return self._tasks[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)


def _first_key(array: Any) -> tuple[Any, ...]:
    return (array.name,) if isinstance(array, Array) else np.array(array.__dask_keys__(), object).ravel()[:1].tolist()


def _classic(array: Any) -> Array:
    """An array of dask's query planner, as a plain graph."""
    return Array(dict(array.__dask_graph__()), _first_key(array)[0], array.chunks, dtype=array.dtype)


def _pieces(chunks: tuple[int, ...], pick: int | slice | np.ndarray) -> list[tuple[int, Any]]:
    """The chunks along one axis that hold some of these indices, each with those that it holds."""
    ends = list(accumulate(chunks, initial=0))
    if isinstance(pick, np.ndarray):
        owner = np.searchsorted(ends, pick, "right") - 1
        return [(int(chunk), pick[owner == chunk] - ends[chunk]) for chunk in np.unique(owner)]
    start, stop = pick.indices(ends[-1])[:2] if isinstance(pick, slice) else (pick, pick + 1)
    held = range(bisect_right(ends, start) - 1, bisect_left(ends, stop))
    return [(chunk, slice(int(max(start - ends[chunk], 0)), int(stop - ends[chunk]))) for chunk in held]


def _joined(pieces: list[np.ndarray], grid: list[int], leading: int) -> np.ndarray:
    for axis, count in reversed(list(enumerate(grid))):
        if count > 1:
            pieces = [np.concatenate(pieces[at : at + count], axis) for at in range(0, len(pieces), count)]
    return pieces[0].reshape(pieces[0].shape[leading:])


def _last(*values: object) -> object:
    return values[-1]


def _chunk(result: Any, item: Any, leading: int) -> np.ndarray:
    values = np.asarray(result[item])
    return values.reshape((1,) * leading + values.shape)
