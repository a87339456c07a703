"""A real S3 server, moto's, on loopback. Import both fixtures, and ask for `s3`.

It answers in two ways as MinIO of 2024 does, which is stricter than Amazon.
"""

import subprocess
import sys
import uuid
from urllib.parse import urlsplit

import fsspec
import pytest

# The server picks a free port and says which. It ends when its input closes, even if the tests are killed.
SERVE = """
import logging, sys, threading
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug import Request, Response
from werkzeug.serving import make_server

moto = DomainDispatcherApplication(create_backend_app)

def refusal(status, code):
    return Response(f"<Error><Code>{code}</Code><Message>{code}</Message></Error>", status, mimetype="application/xml")

@Request.application
def like_minio(request):
    if request.method == "POST" and "delete" in request.args and "Content-MD5" not in request.headers:
        return refusal(400, "MissingContentMD5")
    if request.method == "PUT" and "If-None-Match" in request.headers:
        response = Response.from_app(moto, request.environ, buffered=True)
        return refusal(412, "PreconditionFailed") if response.status_code == 412 else response  # with no Condition
    return moto

logging.getLogger("werkzeug").setLevel(logging.ERROR)
server = make_server(sys.argv[1], 0, like_minio, threaded=True)
threading.Thread(target=server.serve_forever, daemon=True).start()
print(server.port, flush=True)
sys.stdin.read()
"""


@pytest.fixture(scope="session")
def s3_server():
    """The server's address."""
    for module in ("moto", "s3fs"):
        pytest.importorskip(module, reason=f"{module} is not installed; it is in the dev group")
    with subprocess.Popen(
        [sys.executable, "-c", SERVE, "127.0.0.1"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as server:
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.terminate()


def environment_for(server, folder):
    """With these variables a process reaches only our server, with made-up keys."""
    host = urlsplit(server).hostname
    return {
        "FSSPEC_S3_ENDPOINT_URL": server,
        "FSSPEC_S3_KEY": "made-up",
        "FSSPEC_S3_SECRET": "made-up",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(folder / "no-aws-config"),
        "AWS_SHARED_CREDENTIALS_FILE": str(folder / "no-aws-keys"),
        "NO_PROXY": host,
        "no_proxy": host,
    }


@pytest.fixture
def s3(s3_server, monkeypatch, tmp_path):
    """The URL of a new, empty bucket. This process and those it starts reach only our server, with made-up keys."""
    options = {"endpoint_url": s3_server, "key": "made-up", "secret": "made-up"}
    monkeypatch.setitem(fsspec.config.conf, "s3", options)
    for name, value in environment_for(s3_server, tmp_path).items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("AWS_PROFILE", raising=False)
    bucket = f"test-{uuid.uuid4().hex[:12]}"
    fsspec.filesystem("s3").mkdir(bucket)
    return f"s3://{bucket}"
