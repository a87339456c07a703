"""A second pass over the exposures that reads them again.

dask runs a task once, and keeps its result for all that need it. If the second pass must wait for the whole of the
first, every exposure would stay in memory between them. dask's own `clone` does not rename the keys inside a task.
"""

from typing import Any

import xarray as xr
from dask._task_spec import convert_legacy_graph
from dask.array.core import Array
from dask.base import clone_key, tokenize
from dask.core import flatten
from dask.task_spec import Task, TaskRef


def with_own_reads(dataset: xr.Dataset, after: Array | None = None) -> xr.Dataset:
    """The same lazy dataset, with tasks that no other shares. They wait until `after`, if given, has been computed."""
    lazy = {name: variable for name, variable in dataset.variables.items() if isinstance(variable.data, Array)}
    if not lazy:
        return dataset
    wanted = set(flatten(dataset.__dask_keys__()))
    tasks, seed = (
        convert_legacy_graph(dict(dataset.__dask_graph__().cull(wanted))),
        tokenize(sorted(map(str, wanted)), after),
    )
    keys = {key: clone_key(key, seed) for key in tasks}
    graph = {
        keys[key]: task.substitute({each: keys[each] for each in task.dependencies}, keys[key])
        for key, task in tasks.items()
    }
    if after is not None:  # or idle workers would read every exposure while they wait for it
        gate = Task(f"gate-{seed}", _last, *map(TaskRef, flatten(after.__dask_keys__())), None)
        reads = {key: task for key, task in graph.items() if isinstance(task, Task) and not task.dependencies}
        graph |= {key: Task(key, _last, gate.ref(), task) for key, task in reads.items()}
        graph |= {gate.key: gate, **after.__dask_graph__()}
    copies: dict[Any, Any] = {
        name: Array(graph, clone_key(each.data.name, seed), each.chunks, each.dtype) for name, each in lazy.items()
    }
    return dataset.assign({name: lazy[name].copy(data=array) for name, array in copies.items()})


def _last(*values: object) -> object:
    return values[-1]
