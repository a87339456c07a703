"""A second pass over the exposures that reads them again.

dask runs a task once, and keeps its result for all that need it. If the second pass must wait for the whole of the
first, every exposure would stay in memory between them.
"""

from typing import Any

import xarray as xr
from dask.array.core import Array
from dask.core import flatten
from dask.task_spec import Task, TaskRef

from ..core.graphs import with_own_tasks


def with_own_reads(dataset: xr.Dataset, after: Array | None = None) -> xr.Dataset:
    """The same lazy dataset, with tasks that no other shares. They wait until `after`, if given, has been computed."""
    lazy = {name: variable for name, variable in dataset.variables.items() if variable.chunks is not None}
    if not lazy:
        return dataset
    copies = with_own_tasks({name: variable.data for name, variable in lazy.items()})
    if after is not None:
        copies = _held_back(copies, after)
    return dataset.assign({name: lazy[name].copy(data=array) for name, array in copies.items()})


def _held_back(arrays: dict[Any, Array], after: Array) -> dict[Any, Any]:
    """Arrays of one graph, whose first tasks wait. Idle workers would otherwise read every exposure early."""
    graph = dict(next(iter(arrays.values())).__dask_graph__())
    gate = Task(f"gate-{after.name}", _last, *map(TaskRef, flatten(after.__dask_keys__())), None)
    reads = {key: task for key, task in graph.items() if isinstance(task, Task) and not task.dependencies}
    graph |= {key: Task(key, _last, gate.ref(), task) for key, task in reads.items()}
    graph |= {gate.key: gate, **after.__dask_graph__()}
    return {name: Array(graph, each.name, each.chunks, each.dtype) for name, each in arrays.items()}


def _last(*values: object) -> object:
    return values[-1]
