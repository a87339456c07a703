"""Runs that share a process with each other, and with dask's other settings."""

import os
import subprocess
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import dask
import pytest
import scipy.linalg  # noqa: F401  (it has a BLAS of its own)
import threadpoolctl
import xarray as xr
from distributed import Client

import scales_dask as sd
from benchmarks.harness import until
from scales_dask.core.errors import ScalesWarning, warn
from scales_dask.measure.recipes import Recipe
from scales_dask.pipeline.executor import Executor
from scales_dask.pipeline.log import RunLog
from scales_dask.pipeline.options import Resources

from .helpers import COMMAND, assert_same_products
from .test_nights import imager_night


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    """Set from a thread that ends, as if by the environment, since threadpoolctl heeds only one living thread."""
    with ThreadPoolExecutor(1) as thread:
        limits = thread.submit(threadpoolctl.threadpool_limits, 2, "blas").result()
    yield
    with ThreadPoolExecutor(1) as thread:
        thread.submit(limits.restore_original_limits).result()


def state():
    return blas_threads(), warnings.showwarning, list(warnings.filters), dask.config.get("scheduler", None)


def warn_in_a_task(source):
    warn(f"{source}: is odd")
    return threading.current_thread().name


@pytest.mark.filterwarnings("ignore::scales_dask.core.errors.ScalesWarning")
@pytest.mark.usefixtures("two_blas_threads")
@pytest.mark.parametrize("on_a_cluster", [False, True])
def test_runs_that_overlap_keep_apart_and_leave_the_process_as_it_was(on_a_cluster, tmp_path, monkeypatch):
    """The first run begins, then the second, then the first ends, all while the second is measuring."""
    darks = {name: imager_night(tmp_path / name, seed).paths("dark")[0] for seed, name in enumerate("ab")}
    inside, go = ({name: threading.Event() for name in darks} for _ in range(2))
    threads, blas, plain = {}, {}, Recipe.measure

    def measure(recipe, reads, exposure, *more):
        name = exposure.source.split("/")[-2]
        inside[name].set()
        assert go[name].wait(120)
        threads[name], blas[name] = dask.delayed(warn_in_a_task)(str(darks[name])).compute(), blas_threads()
        return plain(recipe, reads, exposure, *more)

    def run(name):
        return sd.reduce(tmp_path / name, tmp_path / f"out-{name}", workers=None if on_a_cluster else 1)

    monkeypatch.setattr(Recipe, "measure", measure)
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    cluster = Client(processes=False, protocol="tcp", n_workers=1, **loopback) if on_a_cluster else nullcontext()
    with cluster, dask.config.set(scheduler="sync"), ThreadPoolExecutor(2) as pool:
        before, runs, summaries = state(), {}, {}
        try:
            for name in darks:
                runs[name] = pool.submit(run, name)
                until(inside[name].is_set, "the run to measure")
            with pytest.warns(ScalesWarning, match="mine"):
                assert dask.delayed(warn_in_a_task)("mine").compute() == threading.current_thread().name
            for name in darks:
                go[name].set()
                summaries[name] = runs[name].result()
        finally:
            for event in go.values():
                event.set()
        assert state() == before
    assert blas == {"a": {1}, "b": {1}}
    assert all("Dask" in thread for thread in threads.values()) if on_a_cluster else threads["a"] != threads["b"]
    for name, summary in summaries.items():
        assert (len(summary.done), summary.failed) == (1, [])
        assert [line for line in summary.warnings if "is odd" in line] == [f"{darks[name]}: is odd"]


@pytest.mark.parametrize(("count", "in_place"), [(1, False), (2, True)])
def test_items_run_their_own_tasks_only_when_there_is_one_for_each_core(count, in_place):
    together = threading.Barrier(count, timeout=60)

    def work(item, scheduler):
        together.wait()
        thread = dask.delayed(threading.get_ident, pure=False)().compute(scheduler=scheduler)
        together.wait()
        return thread == threading.get_ident()

    with Executor(Resources(2), RunLog(), []) as executor:
        assert [future.result() for _, future in executor.each(work, range(count), count)] == [in_place] * count


def test_a_night_is_the_same_with_dasks_query_planning(night, calibration, reduced, tmp_path):
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    arguments = [*COMMAND, "reduce", night.folder, "-o", tmp_path]
    run = subprocess.run(arguments, env=environment, capture_output=True, text=True)
    assert (run.returncode, "warning" in run.stderr) == (0, False), run.stderr
    assert_same_products(tmp_path, reduced)
    planned = sd.open_calibration(tmp_path)
    assert planned.variables == calibration.variables
    for name in calibration.variables:
        xr.testing.assert_allclose(planned[name], calibration[name], atol=1e-5)
