"""A real S3 server, moto's, on loopback. Import both fixtures, and ask for `s3`."""

import subprocess
import sys
import uuid

import fsspec
import pytest

# The server picks a free port and says which. It ends when its input closes, even if the tests are killed.
_SERVE = """
import logging, sys
from moto.server import ThreadedMotoServer
logging.getLogger("werkzeug").setLevel(logging.ERROR)
server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
server.start()
print(server.get_host_and_port()[1], flush=True)
sys.stdin.read()
server.stop()
"""


@pytest.fixture(scope="session")
def s3_server():
    """The server's address."""
    for module in ("moto", "s3fs"):
        pytest.importorskip(module, reason=f"{module} is not installed; it is in the dev group")
    with subprocess.Popen([sys.executable, "-c", _SERVE], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.terminate()


@pytest.fixture
def s3(s3_server, monkeypatch, tmp_path):
    """The URL of a new, empty bucket. This process and those it starts reach only our server, with made-up keys."""
    options = {"endpoint_url": s3_server, "key": "made-up", "secret": "made-up"}
    monkeypatch.setitem(fsspec.config.conf, "s3", options)
    environment = {
        **{f"FSSPEC_S3_{name.upper()}": value for name, value in options.items()},
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "no-aws-config"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "no-aws-keys"),
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("AWS_PROFILE", raising=False)
    bucket = f"test-{uuid.uuid4().hex[:12]}"
    fsspec.filesystem("s3").mkdir(bucket)
    return f"s3://{bucket}"
