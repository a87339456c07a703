"""A scheduler and two workers on three hosts, which share nothing but an S3 server."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.harness import until

from ..servers import s3
from ..servers.network import hosts
from .helpers import COMMAND, assert_same_products

ROOT = Path(__file__).parents[2]
SCHEDULER = "tcp://10.77.0.1:8786"
NO_DASHBOARD = ("--no-dashboard", "--dashboard-address=127.0.0.1:0")

UPLOAD = """
import sys, fsspec, scales_dask as sd
store = fsspec.filesystem("s3")
store.mkdir("night")
for path in sys.argv[2:]:
    store.put_file(path, "night/raw/" + path.rpartition("/")[2])
sd.open_calibration(sys.argv[1]).save("s3://night/cal")
"""
SPREAD = """
import json, sys, numpy as np, scales_dask as sd
from distributed import Client, get_task_stream
from tests.pipeline.helpers import hold_upload
cal = sd.open_calibration("s3://night/cal")
cube = sd.extract(sd.fit_ramps(sd.open_reads(sys.argv[2]), cal), cal, block=2)
with Client(sys.argv[1]) as client:
    client.wait_for_workers(2, timeout=180)
    client.run(hold_upload, "_L1.fits", sys.argv[3])  # for the night; it also has both import the package
    with get_task_stream() as stream:
        flux = cube.flux.values
np.testing.assert_array_equal(flux, cube.flux.compute(scheduler="synchronous"))
print(json.dumps(sorted({task["worker"] for task in stream.data if "'chi2-" in str(task["key"])})))
"""
DOWNLOAD = "import sys, fsspec; fsspec.filesystem('s3').get('night/out', sys.argv[1], recursive=True)"
JOB_SCRIPT = """
import contextlib, signal, socket, dask
from scales_dask.pipeline.clusters import batch_settings
socket.sethostname("localhost")  # only in this process, which has a name of its own
dask.config.set(jobqueue__slurm__cores=1, jobqueue__slurm__memory="3GB", jobqueue__slurm__shared_temp_directory=".")
with contextlib.ExitStack() as stack:
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    settings = batch_settings("slurm", stack, print)
    assert signal.getsignal(signal.SIGINT) is on_ctrl_c
    from dask_jobqueue import SLURMCluster
    print(stack.enter_context(SLURMCluster(**settings)).job_script())
"""


def output(host, *command, **options):
    done = host.run(*command, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_two_hosts_share_an_exposure_and_a_night_survives_a_cut_link(night, reduced, tmp_path):
    pytest.importorskip("moto")
    paths, held = night.paths("science")[:2], tmp_path / "held"
    with hosts(3) as (hub, *others):
        server = hub.start(sys.executable, "-c", s3.SERVE, "10.77.0.1", stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        environment = s3.environment_for(f"http://10.77.0.1:{int(server.stdout.readline())}", tmp_path)
        environment |= {"PYTHONPATH": str(ROOT), "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s"}  # the least allowed
        for host in (hub, *others):
            host.env |= environment
        hub.start("dask", "scheduler", "--host=10.77.0.1", "--port=8786", *NO_DASHBOARD)
        for host in others:
            host.start("dask", "worker", SCHEDULER, "--interface=lan", "--nthreads=1", "--no-nanny", *NO_DASHBOARD)
        output(hub, sys.executable, "-c", UPLOAD, reduced, *paths)

        solvers = output(hub, sys.executable, "-c", SPREAD, SCHEDULER, f"s3://night/raw/{paths[0].name}", held)
        assert [address.rpartition(":")[0] for address in json.loads(solvers)] == ["tcp://10.77.0.2", "tcp://10.77.0.3"]

        arguments = ["s3://night/raw", "--calibration", "s3://night/cal", "-o", "s3://night/out"]
        run = hub.start(*COMMAND, "reduce", *arguments, "--scheduler", SCHEDULER, stderr=subprocess.PIPE)
        address = until(lambda: held.exists() and held.read_text(), "a worker to be in mid-write")
        output(hub, "ip", "link", "set", "link1" if "10.77.0.2" in address else "link2", "down")
        errors = run.communicate(timeout=300)[1]
        assert (run.returncode, "Traceback" in errors) == (0, False), errors
        output(hub, sys.executable, "-c", DOWNLOAD, tmp_path / "out")
    assert_same_products(tmp_path / "out", reduced, [path.stem for path in paths])
    assert not list(tmp_path.glob("out/**/*.partial"))


def test_workers_are_not_sent_to_loopback_when_the_hosts_name_stands_for_it(tmp_path):
    pytest.importorskip("dask_jobqueue")
    with hosts(2) as (login, _):
        script = output(
            login, "unshare", "--uts", sys.executable, "-c", JOB_SCRIPT, cwd=tmp_path, env={"PYTHONPATH": str(ROOT)}
        )
    assert " tls://10.77.0.1:" in script and "Workers are sent to 10.77.0.1, on lan" in script
