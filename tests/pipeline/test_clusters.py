"""The same products from threads, distributed, Slurm, Dask Gateway and S3."""

import os
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import dask
import fsspec
import numpy as np
import psutil
import pytest
import threadpoolctl
import yaml
from astropy.io import fits
from distributed import Client, LocalCluster

import scales_dask as sd
from benchmarks.harness import until
from scales_dask.core import allocator
from scales_dask.core.errors import warn
from scales_dask.pipeline import clusters, workers
from scales_dask.pipeline.executor import windowed
from scales_dask.pipeline.options import Resources

from ..servers.gateway import gateway  # noqa: F401
from ..servers.s3 import s3, s3_server  # noqa: F401
from ..servers.slurm import jobs, slurm  # noqa: F401
from .helpers import COMMAND, assert_same_products, meet, stamps

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def cluster():
    """A user's own cluster of two processes."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with pytest.MonkeyPatch.context() as patch:
        for name, value in allocator.ENVIRONMENT.items():
            patch.setenv(name, value)
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=0, **options)
    with cluster:
        yield cluster


def use_two_blas_threads():
    import scipy.linalg  # noqa: F401

    threadpoolctl.threadpool_limits(2)


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}


def test_the_window_bounds_what_is_submitted():
    drawn, ended = [], []
    with ThreadPoolExecutor(2) as pool:
        for item, future in windowed(
            lambda n: pool.submit(pow, n, 2), (drawn.append(n) or n for n in range(50)), lambda: 4
        ):
            assert len(drawn) - len(ended) <= 4
            ended.append((item, future.result()))
    assert sorted(ended) == [(n, n**2) for n in range(50)]


def test_the_current_client_gives_the_products_of_threads(night, reduced, cluster, tmp_path):
    with Client(cluster) as client:
        sd.reduce(night.folder, tmp_path / "out")
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(counts) == 2
    assert min(counts.values()) > 10
    assert_same_products(tmp_path / "out", reduced)


def test_one_exposure_is_spread_over_the_workers(night, reduced, cluster, command, tmp_path):
    path = night.paths("science")[0]
    before = cluster.scheduler.n_tasks
    assert (
        command(
            "reduce", path, "--calibration", reduced, "-o", tmp_path, "--scheduler", cluster.scheduler_address
        ).status
        == 0
    )
    assert cluster.scheduler.n_tasks - before > 5
    assert_same_products(tmp_path, reduced, [path.stem])


def test_a_warning_from_a_task_on_another_worker_reaches_its_exposures_verdict(night, reduced, cluster, tmp_path):
    reads, header = fits.getdata(night.paths("science")[0], header=True)
    reads[:, 50, 50] = np.linspace(30000, 36000, len(reads))
    header.remove("BZERO")
    fits.writeto(tmp_path / "wrapped.fits", np.minimum(reads, 36000).astype(np.int16), header)
    with Client(cluster), pytest.warns(match="wrap round"):
        summary = sd.reduce(tmp_path / "wrapped.fits", tmp_path / "out", calibration=reduced, method="none")
    assert (summary.warnings, len(summary.done[0].warnings), summary.done[0].verdict) == ([], 1, "doubtful")


def test_workers_use_one_blas_thread_and_send_their_warnings(cluster):
    heard = []
    with Client(cluster, set_as_default=False) as client:
        client.run(use_two_blas_threads)
        with workers.Workers(client, heard.append, heard.append, ()).prepared():
            assert client.submit(blas_threads, pure=False).result() == {1}
            client.submit(warn, "x.fits: odd", pure=False).result()
            assert until(lambda: heard, "the warning") == ["x.fits: odd"]
        assert client.submit(blas_threads, pure=False).result() == {2}


def test_a_worker_that_is_killed_in_mid_write_loses_nothing(science, reduced, cluster, command, tmp_path):
    with Client(cluster, set_as_default=False) as client:
        client.run(meet, "SIGKILL", "*_opt_L2.fits", str(tmp_path / "killed"))
    result = command("reduce", *science, "-o", tmp_path / "out", "--scheduler", cluster.scheduler_address)
    assert (result.status, (tmp_path / "killed").exists()) == (0, True)
    assert_same_products(tmp_path / "out", reduced)
    assert stamps(tmp_path / "out", "ss*/**/*").keys() == stamps(reduced, "ss*/**/*").keys()
    assert not stamps(tmp_path / "out", "**/*.partial")


def test_a_local_cluster_has_tls_on_loopback_keeps_memory_and_leaves_ctrl_c_to_us(monkeypatch):
    def listening():
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        return {each.laddr for one in family for each in one.net_connections() if each.status == "LISTEN"}

    for name in allocator.ENVIRONMENT:  # earlier nannies have left theirs
        monkeypatch.setenv(name, "")
        monkeypatch.delenv(name)
    before = listening()
    with clusters.connected(Resources(workers=1, cluster="local")) as client:
        assert list(client.run(signal.getsignal, signal.SIGINT).values()) == [signal.SIG_IGN]
        assert list(client.run(os.getenv, "MALLOC_TRIM_THRESHOLD_").values()) == [str(512 << 20)]
        assert {address[:6] for address in (client.scheduler.address, *client.nthreads())} == {"tls://"}
        assert {address.ip for address in listening() - before} == {"127.0.0.1"}
    assert listening() <= before


def test_a_scheduler_that_is_not_there_is_status_2(science, command, tmp_path):
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        unused.bind(("127.0.0.1", 0))
        result = command("reduce", *science, "-o", tmp_path, "--scheduler", "tcp://{}:{}".format(*unused.getsockname()))
    assert (result.status, "cannot be reached" in result.failures[0]) == (2, True)


def batch_config(kind, folder, **changes):
    """The example configuration, for one small job on loopback."""
    config = yaml.safe_load((ROOT / "cluster" / f"{kind}.yaml").read_text())
    local = {"local-directory": str(folder), "shared-temp-directory": str(folder), "log-directory": str(folder / "log")}
    config["jobqueue"][kind] |= {"interface": "lo", "cores": 2, "processes": 2, "memory": "6GB", **local, **changes}
    return config


def test_the_pbs_job_script(tmp_path):
    jobqueue = pytest.importorskip("dask_jobqueue")
    settings = {f"jobqueue.pbs.{key}": value for key, value in batch_config("pbs", tmp_path)["jobqueue"]["pbs"].items()}
    with dask.config.set(settings), ExitStack() as stack:
        script = stack.enter_context(jobqueue.PBSCluster(**clusters.batch_settings("pbs", stack))).job_script()
        assert [folder.stat().st_mode & 0o777 for folder in tmp_path.glob(".dask-jobqueue*")] == [0o700]
    assert not list(tmp_path.glob(".dask-jobqueue*"))
    for wanted in ("#PBS -N scales-dask", "#PBS -l select=1:ncpus=2:mem=5723MB", "#PBS -l walltime=04:00:00"):
        assert wanted in script.splitlines()
    for wanted in (" tls://127.0.0.1:", "--nthreads 1", "--nworkers 2", "--lifetime 230m", f"--tls-key {tmp_path}/"):
        assert wanted in script
    assert "--no-dashboard --dashboard-address 127.0.0.1:0" in script
    assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0


def test_a_cluster_with_no_configuration_says_what_to_copy(science, command, tmp_path):
    pytest.importorskip("dask_jobqueue")
    with dask.config.set({"jobqueue.pbs.cores": None}):
        result = command("reduce", *science, "-o", tmp_path, "--cluster", "pbs")
    assert (result.status, "copy cluster/pbs.yaml" in result.failures[0]) == (2, True)


def start_on_slurm(network, science, folder, **changes):
    """Start `reduce --cluster slurm`. The first worker to write an optimal cube hangs there, and leaves a mark."""
    preload = folder / "hang.py"
    preload.write_text(
        f"import sys; sys.path.append({str(ROOT)!r})\nfrom tests.pipeline.helpers import meet\n"
        f"meet('hang', '*_opt_L2.fits', {str(folder / 'hanging')!r})\n"
    )
    config = batch_config("slurm", folder, **changes)
    config["distributed"] = {"deploy": {"lost-worker-timeout": "1s"}, "worker": {"preload": [str(preload)]}}
    (folder / "dask.yaml").write_text(yaml.safe_dump(config))
    arguments = ["reduce", *science, "-o", folder / "out", "--cluster", "slurm"]
    return network.start(*COMMAND, *arguments, env={"DASK_CONFIG": str(folder / "dask.yaml")}, stderr=subprocess.PIPE)


def wait_for_hang(run, folder):
    until(lambda: (folder / "hanging").exists() or run.poll() is not None, "a worker")
    assert run.poll() is None, run.stderr.read()


def test_slurm_gives_the_same_products_though_a_job_ends_early(slurm, science, reduced, tmp_path):  # noqa: F811
    idle = set(slurm.listening())
    run = start_on_slurm(slurm, science, tmp_path)
    wait_for_hang(run, tmp_path)
    (job,) = jobs(slurm)
    assert " tls://127.0.0.1:" in slurm.run("scontrol", "write", "batch_script", job, "-").stdout
    assert {address.rpartition(":")[0] for address in set(slurm.listening()) - idle} == {"127.0.0.1"}

    slurm.run("scancel", job)  # as the time limit would
    errors = run.communicate(timeout=300)[1]
    assert (run.returncode, "Traceback" in errors, "MALLOC" in errors) == (0, False, False), errors
    assert_same_products(tmp_path / "out", reduced)
    assert not stamps(tmp_path, "**/*.partial")
    assert not list(tmp_path.glob(".dask-jobqueue*"))
    until(lambda: not jobs(slurm), "the jobs to end")


def test_sigterm_cancels_the_slurm_jobs(slurm, science, tmp_path):  # noqa: F811
    run = start_on_slurm(slurm, science, tmp_path, cores=1, processes=1)
    wait_for_hang(run, tmp_path)
    (job,) = jobs(slurm)
    run.send_signal(signal.SIGTERM)
    errors = run.communicate(timeout=120)[1]
    assert (run.returncode, "Traceback" in errors) == (143, False), errors
    until(lambda: not jobs(slurm), "the job to end")
    assert "JobState=CANCELLED" in slurm.run("scontrol", "show", "job", job).stdout


def test_a_job_that_slurm_refuses_is_status_2(slurm, science, tmp_path):  # noqa: F811
    run = start_on_slurm(slurm, science, tmp_path, queue="absent")
    errors = run.communicate(timeout=120)[1]
    assert (run.returncode, "invalid partition" in errors.splitlines()[-1].lower()) == (2, True), errors


def test_the_job_array_script_reduces_a_night(slurm, night, reduced, tmp_path):  # noqa: F811
    (tmp_path / "night 1").symlink_to(night.folder)
    (tmp_path / "nights.txt").write_text("another\nnight 1\n")
    script = [ROOT / "cluster" / "nights.sbatch", "nights.txt", "out", "--calibration", reduced]
    slurm.run("sbatch", "--array=2", "--cpus-per-task=1", "--output=job.log", *script, cwd=tmp_path)
    until(lambda: not jobs(slurm), "the job")
    assert "3 done" in (tmp_path / "job.log").read_text()
    assert_same_products(tmp_path / "out" / "night 1", reduced)


def test_dask_gateway_gives_the_same_products(gateway, science, reduced, tmp_path):  # noqa: F811
    run = gateway.run(
        *COMMAND, "reduce", *science, "-o", tmp_path / "out", "--cluster", "gateway", "--workers", 2, "--adaptive"
    )
    assert (run.returncode, "MALLOC" in run.stderr) == (0, False), run.stderr
    assert_same_products(tmp_path / "out", reduced)
    until(lambda: "stopped" in (tmp_path / "gateway.log").read_text().lower(), "the cluster to stop")


def test_s3_to_s3_past_a_page_of_the_listing(s3, night, reduced, command):  # noqa: F811
    store = fsspec.filesystem("s3")
    store.pipe({f"{s3}/raw/note{n:04d}.txt": b"x" for n in range(1005)})  # these come first in the listing
    path = night.paths("science")[0]
    store.pipe(f"{s3}/raw/{path.name}", path.read_bytes())
    arguments = ["reduce", f"{s3}/raw", "--calibration", reduced, "-o", f"{s3}/out"]
    result = command(*arguments)
    assert "1 done, 0 failed, 1005 skipped" in result.out
    assert len(result.err.splitlines()) < 30
    assert_same_products(f"{s3}/out", reduced, [path.stem])
    assert command("status", f"{s3}/out", "--verify").status == 0
    assert "1 up to date" in command(*arguments).out
    assert store.cat(f"{s3}/out/run.log").count(b"began") == 2
    assert list(store.cat(f"{s3}/out/.leases/*").values()) == [b"ended"]
