"""A private network with only loopback in it, so that servers can take their usual ports and reach nothing else."""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
import pytest

# Without a second address, a resolver that is asked for configured addresses only cannot find `localhost`.
_HOLD = "ip link set lo up && ip addr add 127.0.0.2/8 dev lo && echo ready && exec cat"


def need(*programs, packages):
    if missing := [program for program in programs if not shutil.which(program, path=search_path())]:
        pytest.skip(f"{', '.join(missing)} not found; install {packages}")


def search_path():
    return os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin", "/sbin"])


class Network:
    """Runs programs inside the network, and ends them when it closes."""

    def __init__(self, holder, stack):
        as_user = ["--user", "--preserve-credentials"] if os.geteuid() else []
        self.enter, self._stack = ["nsenter", f"--target={holder.pid}", "--net", *as_user], stack
        self.pid = holder.pid
        self.env = {"PATH": search_path(), "NO_PROXY": "*", "no_proxy": "*"}

    def start(self, *command, env=(), **options):
        environment = {**os.environ, **self.env, **dict(env)}
        process = subprocess.Popen([*self.enter, *map(str, command)], env=environment, text=True, **options)
        self._stack.callback(_end, process)
        return process

    def run(self, *command, **options):
        process = self.start(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options)
        output = process.communicate(timeout=400)
        return subprocess.CompletedProcess(command, process.returncode, *output)

    def listening(self):
        """The address and port of each listening TCP socket."""
        return [line.split()[3] for line in self.run("ss", "-ltnH").stdout.splitlines()]


def _end(process):
    if process.poll() is not None:
        return
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    process.terminate()
    psutil.wait_procs(family[:1], timeout=10)
    for member in psutil.wait_procs(family, timeout=1)[1]:
        member.kill()


@contextmanager
def private_network():
    need("unshare", "nsenter", "ip", "ss", packages="util-linux and iproute2, on Linux")
    command = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else []), "sh", "-c", _HOLD]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env={"PATH": search_path()}, text=True, **pipes) as holder, ExitStack() as stack:
        if holder.stdout.readline().strip() != "ready":
            pytest.skip(f"this machine allows no private network: {holder.stderr.read().strip()}")
        yield Network(holder, stack)


@contextmanager
def hosts(count):
    """Private networks on one bridge, as separate machines are. Host n is 10.77.0.n+1, and host 0 holds the bridge.

    On host 0, `link<n>` is the cable to host n. Nothing joins them to this machine's own network.
    """
    if os.geteuid():
        pytest.skip("only root can join network namespaces")

    def configure(network, *commands):
        done = network.run("sh", "-ec", "\n".join(f"ip {command}" for command in commands))
        assert done.returncode == 0, done.stderr

    with ExitStack() as stack:
        hub, *others = (stack.enter_context(private_network()) for _ in range(count))
        configure(hub, "link add lan type bridge", "addr add 10.77.0.1/24 dev lan", "link set lan up")
        for n, host in enumerate(others, 1):
            configure(
                hub, f"link add link{n} type veth peer name lan netns {host.pid}", f"link set link{n} master lan up"
            )
            configure(host, f"addr add 10.77.0.{n + 1}/24 dev lan", "link set lan up")
        yield hub, *others
