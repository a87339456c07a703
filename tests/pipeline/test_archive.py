"""An archive on a cluster: nights side by side, and workers that share no disk."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from threading import Barrier

import fsspec
import pytest
from distributed import Client, LocalCluster

import scales_dask as sd
from scales_dask.calibration.calibration import parts_of
from scales_dask.core.identity import VERSIONS
from scales_dask.io import products
from scales_dask.measure.recipes import Recipe
from scales_dask.simulate import Detector, Imager, Night, Scene

from ..servers.network import need
from ..servers.s3 import s3, s3_server  # noqa: F401
from .helpers import assert_same_products, die_at_upload

pytestmark = pytest.mark.filterwarnings("ignore::scales_dask.core.errors.ScalesWarning")  # the nights have no flats

ROOT = Path(__file__).parents[2]
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


@pytest.fixture(scope="session")
def tree(once):
    """A folder with two nights of the imager in `raw`, and in `out` what one thread makes of them."""

    def make(folder):
        for seed, date in enumerate(("2027-01-05", "2027-01-09")):
            night = Night(folder / "raw" / date, Imager((32, 32)), Detector((32, 32)), date, seed)
            night.bias(2), night.darks(2, reads=4), night.science(Scene(sky=60, star=0), reads=4)
        sd.reduce(folder / "raw", folder / "out", workers=1)
        return folder

    return once("tree", make)


@pytest.mark.parametrize("on_cluster", [False, True])
def test_nights_are_calibrated_side_by_side(tree, tmp_path, monkeypatch, on_cluster):
    measure, both = Recipe.measure, Barrier(2)
    monkeypatch.setattr(Recipe, "measure", lambda *arguments: (both.wait(60), measure(*arguments))[1])
    with ExitStack() as stack:
        if on_cluster:
            cluster = LocalCluster(n_workers=2, threads_per_worker=1, processes=False, protocol="tcp", **LOOPBACK)
            stack.enter_context(Client(stack.enter_context(cluster)))
        summary = sd.reduce(tree / "raw", tmp_path, workers=None if on_cluster else 2)
        assert not on_cluster or cluster.scheduler.n_tasks == 2 * 3 + 2  # one for each part and each exposure
    assert (len(summary.done), summary.failed) == (2, [])
    assert [part.identity for part in parts_of(tmp_path)] == [part.identity for part in parts_of(tree / "out")]
    assert_same_products(tmp_path, tree / "out")


def test_a_worker_with_other_algorithms_makes_nothing(tree, tmp_path, monkeypatch):
    monkeypatch.setattr("scales_dask.core.identity.VERSIONS", VERSIONS | {"chi2": 0})
    with pytest.warns(match="a worker has another version"):
        summary = sd.reduce(sorted(tree.glob("raw/*/*"))[-1], tmp_path, calibration=tree / "out")
    assert (summary.done, len(summary.failed)) == ([], 1)


@pytest.fixture
def isolated(s3, tmp_path, tmp_path_factory):  # noqa: F811
    """A client, and two worker processes that each see an empty disk of their own in place of the tests' files."""
    need("unshare", "mount", packages="util-linux, on Linux")
    hidden = tmp_path_factory.getbasetemp()
    hidden = hidden.parent if "PYTEST_XDIST_WORKER" in os.environ else hidden
    private = ["unshare", "--mount", *(["--map-root-user"] if os.geteuid() else []), "sh", "-c"]
    private += ['mount -t tmpfs none "$0" && cd "$0" && TMPDIR="$0" exec "$@"', str(hidden)]
    if (trial := subprocess.run([*private, "true"], capture_output=True, text=True)).returncode:
        pytest.skip(f"this machine allows no private mounts: {trial.stderr.strip()}")
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster, Client(cluster) as client, ExitStack() as stack:
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--nthreads=1"]
        worker += ["--no-nanny", "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        processes = []
        for _ in range(2):
            process = subprocess.Popen([*private, *worker], env={**os.environ, "PYTHONPATH": str(ROOT)})
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        client.wait_for_workers(2, timeout=120)
        yield client, processes


def test_workers_that_share_only_s3_lose_nothing_though_one_is_killed(isolated, s3, tree, night, reduced):  # noqa: F811
    client, processes = isolated
    first, second = client.nthreads()
    client.run(lambda: Path("own").touch(), workers=[first])
    assert client.run(lambda: Path("own").exists()) == {first: True, second: False}
    assert set(client.run(os.path.exists, tree).values()) == {False}

    store = fsspec.filesystem("s3")
    store.pipe(
        {f"{s3}/raw/{path.name}": path.read_bytes() for path in (*tree.glob("raw/*/*"), night.paths("science")[0])}
    )
    sd.open_calibration(reduced).save(f"{s3}/cal")
    client.run(die_at_upload, "_L1.fits", workers=[first])  # when that exposure's zarr groups are there already
    summary = sd.reduce(f"{s3}/raw", out := f"{s3}/out", calibration=f"{s3}/cal")

    assert (len(summary.done), summary.failed) == (3, [])
    assert {process.poll() for process in processes} == {None, -signal.SIGKILL}
    assert_same_products(out, reduced, products.list_exposures(reduced)[:1], among_others=True)
    assert_same_products(out, tree / "out", among_others=True)
    assert [path for name in products.list_exposures(out) for path in products.damaged_files(out, name)] == []
