"""What real clusters and machines do to a run."""

import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import scales_dask as sd
from benchmarks.harness import until
from scales_dask.io import files
from scales_dask.pipeline import executor, lock, workers
from scales_dask.pipeline.executor import Executor
from scales_dask.pipeline.log import Listener, RunLog
from scales_dask.pipeline.options import Resources
from tests.sequence.observer import Observer

from ..servers.s3 import s3, s3_server  # noqa: F401
from .helpers import COMMAND, assert_same_products, copied, meet, stamps

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


def test_a_worker_that_wakes_after_the_run_touches_nothing(science, reduced, command, tmp_path, monkeypatch):
    """These workers also have the nanny's own settings of the allocator, of which the user is warned."""
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    out, marker = tmp_path / "out", tmp_path / "stopped"
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=0, **LOOPBACK)
    with cluster, Client(cluster, set_as_default=False) as client, ThreadPoolExecutor(1) as thread:
        processes = {address: psutil.Process(pid) for address, pid in client.run(os.getpid).items()}
        client.run(meet, "SIGSTOP", "*_opt_L2.fits", str(marker))
        run = thread.submit(command, "reduce", *science, "-o", out, "--scheduler", cluster.scheduler_address)
        (address,) = until(lambda: [each for each in processes if processes[each].status() == "stopped"], "the stop")
        try:
            cluster.sync(cluster.scheduler.remove_worker, address, stimulus_id="silent for too long", close=False)
            assert (run.result().status, run.result().err.count("MALLOC_TRIM_THRESHOLD_=536870912")) == (0, 1)
            before = stamps(out)
        finally:
            processes[address].send_signal(signal.SIGCONT)
        processes[address].wait(120)  # it finds that the scheduler has given it up
    assert stamps(out) == before
    assert_same_products(out, reduced)


@pytest.fixture
def paused():
    """A cluster whose one worker is over its memory limit from the start."""
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp", "memory_limit": "50MB"}
    impatient = dask.config.set({"distributed.comm.timeouts.connect": "3s"})
    with impatient, LocalCluster(**options, **LOOPBACK) as cluster:
        until(lambda: not cluster.scheduler.running, "the worker to pause")
        yield cluster


def test_a_worker_that_pauses_is_told_of_and_the_run_does_not_wait_for_ever(
    science, paused, command, tmp_path, monkeypatch
):
    monkeypatch.setattr(workers, "STALL", 1)
    result = command("reduce", *science, "-o", tmp_path, "--scheduler", paused.scheduler_address)
    told = [line.partition(":")[0] for line in result.err.splitlines() if "give each worker 3 GB" in line]
    assert (result.status, told) == (2, ["warning", "error"])


@pytest.fixture
def sequence(tmp_path):
    Observer(edges=np.geomspace(3.4, 4.0, 4)).sequence(2).write(tmp_path / "out")
    return tmp_path / "out"


def test_combine_says_in_one_line_that_it_has_lost_its_scheduler(sequence, paused, command, tmp_path):
    arguments = [sequence, "-o", tmp_path / "cube.fits", "--target", "star", "--scheduler", paused.scheduler_address]
    with ThreadPoolExecutor(1) as thread:
        run = thread.submit(command, "combine", *arguments)
        until(lambda: paused.scheduler.tasks or run.done(), "the graph")
        paused.sync(paused.scheduler.close)
        result = run.result()
    assert (result.status, result.failures) == (2, [f"error: {executor.lost_cluster()}"])


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_latin_1_file_name_is_reduced_and_combined(night, reduced, command, tmp_path, on_cluster):
    raw = tmp_path / os.fsdecode(b"\xe9t\xe9")
    for n, path in enumerate(copied(night.paths("science")[:2], raw)):
        path.rename(raw / os.fsdecode(b"b\xeata %d.fits" % n))
    out, cube = raw / "out", raw / os.fsdecode(b"b\xeata.fits")
    with LocalCluster(n_workers=int(on_cluster), processes=False, protocol="tcp", **LOOPBACK) as cluster:
        where = ["--scheduler", cluster.scheduler_address] * on_cluster
        for arguments in (["reduce", raw, "-o", out, "--calibration", reduced], ["combine", out, "-o", cube]):
            result = command(*arguments, *where)
            assert result.status == 0, result.err
    assert cube.exists()


def test_too_few_open_files_get_their_own_remedy(science, tmp_path):
    line = ["sh", "-c", 'ulimit -n 16 && exec "$@"', "sh", *COMMAND, "reduce", *map(str, science), "-o", tmp_path]
    run = subprocess.run(line, capture_output=True, text=True)
    failures = [line for line in run.stderr.splitlines() if line.startswith(("failed:", "error:"))]
    assert "Traceback" not in run.stderr and bool(failures) == bool(run.returncode)
    assert [line for line in failures if "ulimit -n" not in line] == []


def test_a_lost_race_for_the_lease_says_that_another_run_writes(s3, monkeypatch):  # noqa: F811
    monkeypatch.setattr(lock, "_numbers", lambda folder: [])  # it looked just before its rival wrote
    files.write_whole(f"{s3}/.leases/1", b"{}")
    with pytest.raises(sd.InputError, match="another run is writing here"), lock.locked(s3):
        pass


def process_of(item, scheduler):
    return os.getpid()


@pytest.mark.parametrize(
    ("resources", "count", "starts"),
    [
        (Resources(2, may_start_processes=True), executor.PROCESSES_PAY_FROM, True),
        (Resources(2, may_start_processes=True), executor.PROCESSES_PAY_FROM - 1, False),
        (Resources(1, may_start_processes=True), 10_000, False),
        (Resources(2), 10_000, False),
    ],
)
def test_the_command_starts_processes_where_that_pays_and_says_so(resources, count, starts, monkeypatch):
    monkeypatch.setattr(executor, "WORKER_BYTES", 1)
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")  # the nanny's default
    listener, said = Listener(), []
    listener.say = lambda level, line: said.append(line)
    with Executor(resources, RunLog(listener), []) as running:
        running.expect(count)
        processes = {future.result() for _, future in running.each(process_of, range(8), 8)}
    assert (os.getpid() not in processes, ["Starting 2 dask workers" in line for line in said]) == (
        starts,
        [True] * starts,
    )
