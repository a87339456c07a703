"""A real Dask Gateway server with its local back end, in a private network."""

import subprocess

import pytest

from benchmarks.harness import until

from .network import private_network

_CONFIGURATION = """
c.DaskGateway.address = "127.0.0.1:8001"
c.Proxy.address = "127.0.0.1:8000"
c.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
c.LocalBackend.clusters_directory = {folder!r}
c.LocalBackend.inherited_environment = ["PATH", "PYTHONPATH", "LANG", "NUMBA_CACHE_DIR"]
c.LocalBackend.inherited_environment += ["OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"]
c.ClusterConfig.scheduler_cmd = ["dask", "scheduler"]
c.ClusterConfig.worker_cmd = ["dask", "worker", "--interface", "lo"]
c.ClusterConfig.worker_memory = "3G"
"""


@pytest.fixture
def gateway(tmp_path):
    """The network in which it runs, whose environment points dask at it."""
    pytest.importorskip("dask_gateway_server")
    (tmp_path / "clusters").mkdir()
    (tmp_path / "gateway.py").write_text(_CONFIGURATION.format(folder=str(tmp_path / "clusters")))
    with private_network() as network, (tmp_path / "gateway.log").open("w") as log:
        network.start("dask-gateway-server", "--config", tmp_path / "gateway.py", stdout=log, stderr=subprocess.STDOUT)
        until(lambda: "server started" in (tmp_path / "gateway.log").read_text().lower(), "Dask Gateway")
        network.env |= {"DASK_GATEWAY__ADDRESS": "http://127.0.0.1:8000", "DASK_GATEWAY__AUTH__TYPE": "basic"}
        yield network
