"""Each private part of dask that we lean on. A failure here names the one that changed."""

import inspect
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import dask.array
import numpy as np
import pytest
from dask.highlevelgraph import Layer, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef

import scales_dask
from scales_dask.core import graphs

PRIVATE = re.compile(r"dask\.(array\.core|highlevelgraph|core|local|_)|__dask_(graph|keys|postcompute|layers)__")


def test_only_the_graph_layer_uses_them():
    package = Path(scales_dask.__file__).parent
    users = [path.relative_to(package).as_posix() for path in package.rglob("*.py") if PRIVATE.search(path.read_text())]
    assert users == ["core/graphs.py"]


@pytest.mark.parametrize(
    ("owner", "name"),
    [(Task, "block_fusion"), (Task, "dependencies"), (DataNode, "dependencies"), (Layer, "has_legacy_tasks")],
)
def test_dask_still_has(owner, name):
    assert hasattr(owner, name)


def test_a_layer_needs_the_methods_that_ours_has():
    assert Layer.__abstractmethods__ == {"is_materialized", "get_output_keys", "__getitem__", "__iter__", "__len__"}


def test_layer_cull_takes_two_sets_of_keys_and_gives_a_layer_and_its_dependencies():
    assert list(inspect.signature(Layer.cull).parameters) == ["self", "keys", "all_hlg_keys"]
    tasks = {"a": DataNode("a", 1), "b": Task("b", abs, TaskRef("a")), "c": DataNode("c", 2)}
    layer, dependencies = MaterializedLayer(tasks).cull({"b"}, set(tasks))
    assert (set(layer), set(dependencies["b"])) == ({"a", "b"}, {"a"})


def test_array_takes_a_graph_a_name_and_chunks():
    assert list(inspect.signature(graphs.Array.__new__).parameters)[1:6] == ["dask", "name", "chunks", "dtype", "meta"]
    assert graphs.normalize_chunks((2, -1), (3, 4)) == ((2, 1), (4,))


def test_dask_culls_a_layer_before_it_lists_its_tasks():
    built = []

    def build(graph):
        built.append(graph.index)
        graph.output("x", (0,), Task(None, np.ones, 2), ...)

    array = graphs.lazy_arrays(build, {"x": (((2,),), float)}, "culled", leading=(1000,))["x"]
    assert (array[7].compute(scheduler="synchronous").tolist(), built) == ([1, 1], [(7,)])


def test_convert_legacy_graph_clone_key_and_substitute_give_tasks_of_their_own():
    ran = []
    array = dask.array.from_delayed(dask.delayed(lambda: ran.append(1) or np.ones(2))(), (2,), float)
    copies = graphs.with_own_tasks({"double": 2 * array, "triple": 3 * array})
    total = (array + copies["double"] + copies["triple"]).compute(scheduler="synchronous")
    assert (total.tolist(), len(ran)) == ([6, 6], 2)


@pytest.mark.parametrize("threaded", [False, True])
def test_the_third_callback_of_a_local_scheduler_comes_before_each_task(threaded):
    events = []
    with ThreadPoolExecutor(1) as pool:
        scheduler = graphs.local_scheduler(pool if threaded else None, lambda *task: events.append("before"))
        dask.delayed(lambda: events.append("task"))().compute(scheduler=scheduler)
    assert events == ["before", "task"]
