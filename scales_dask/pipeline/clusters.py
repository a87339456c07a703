"""Starting or joining a dask cluster. Its resources come from dask's own configuration."""

import logging
import os
import signal
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from ipaddress import ip_address
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_timedelta
from distributed import Client, LocalCluster, NannyPlugin, Security, Status
from tornado.ioloop import PeriodicCallback

from ..core import allocator
from ..core.errors import InputError, remedy_for
from .options import Resources

# Schedulers and workers serve HTTP even with no dashboard, and by default to the whole network.
LOOPBACK = "127.0.0.1:0"
# Ctrl-C reaches all processes of the terminal. We close the workers ourselves, and spare the user their tracebacks.
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
# The pages need no key, and other users can reach loopback too. With no dashboard, the profiler only costs time.
_LOCAL_SETTINGS: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}
_NANNYS_THRESHOLD = "65536"  # dask's default for MALLOC_TRIM_THRESHOLD_
_BATCH_CLUSTERS = {"slurm": "SLURMCluster", "pbs": "PBSCluster"}


@contextmanager
def connected(resources: Resources, say: Callable[[str], None] = lambda line: None) -> Iterator[Client]:
    """A client of the cluster that was asked for. Leaving closes a cluster that we started, and cancels its jobs."""
    with ExitStack() as stack:
        try:
            target = resources.scheduler or _start(resources, stack, say)
            client = stack.enter_context(Client(target, set_as_default=False))
            if not resources.scheduler:
                client.register_plugin(_KeepMemory())
                _add_workers(target, resources, stack)
        except InputError:
            raise
        except Exception as error:  # each library has errors of its own, and plain ones for a bad configuration
            cause = " ".join(str(error).split()) or type(error).__name__
            if resources.scheduler:
                remedy = "check the address, and that the scheduler is running"
                raise InputError(resources.scheduler, f"cannot be reached ({cause})", remedy) from error
            remedy = remedy_for(error, "check dask's configuration against the examples in cluster/")
            raise InputError(f"--cluster {resources.cluster}", f"did not start ({cause})", remedy) from error
        yield client


class _KeepMemory(NannyPlugin):
    """Has each nanny start its worker with our settings of the allocator, unless the user has chosen others."""

    name = "keep-memory"

    def setup(self, nanny: Any) -> None:
        # A nanny leaves its threshold in this process's environment, so ours may come back alone, as if chosen.
        if nanny.pre_spawn_env.get("MALLOC_TRIM_THRESHOLD_") in (_NANNYS_THRESHOLD, str(allocator.TRIM_THRESHOLD)):
            nanny.pre_spawn_env.update(allocator.ENVIRONMENT)
            nanny.env.update(allocator.ENVIRONMENT)  # or the worker would show the old value, while using ours


def batch_settings(kind: str, stack: ExitStack, say: Callable[[str], None] = lambda line: None) -> dict[str, Any]:
    """What we pass to dask-jobqueue beyond the user's configuration: TLS, and HTTP on loopback unless they chose."""
    _library("dask_jobqueue")  # importing it loads its defaults
    config = dask.config.get(f"jobqueue.{kind}")

    def setting(key: str) -> Any:
        return dask.config.get(key, None, config=config)

    if not (setting("cores") and setting("memory")):
        cause = f"dask's configuration has no jobqueue.{kind}.cores or jobqueue.{kind}.memory"
        raise InputError(f"--cluster {kind}", cause, f"copy cluster/{kind}.yaml to ~/.config/dask/, and edit it")
    scheduler = {key.replace("-", "_"): value for key, value in (setting("scheduler-options") or {}).items()}
    if "dashboard_address" not in scheduler:
        scheduler |= {"dashboard": False, "dashboard_address": LOOPBACK}
    if not (setting("interface") or scheduler.keys() & {"interface", "host"}):
        scheduler["host"] = _reachable_address(kind, say)
    extra = list(setting("worker-extra-args") or ())
    if not any(str(argument).startswith("--dashboard") for argument in extra):
        extra += ["--no-dashboard", "--dashboard-address", LOOPBACK]
    # dask-jobqueue counts a job's workers rightly only when `processes` is an argument. This is its own default.
    cores = setting("cores")
    usual = cores if cores <= 4 else next(n for n in range(1, cores + 1) if cores % n == 0 and n * n >= cores)
    return {
        "security": stack.enter_context(_temporary_keys(setting("shared-temp-directory") or "~")),
        "scheduler_options": scheduler,
        "worker_extra_args": extra,
        "processes": setting("processes") or usual,
    }


def _reachable_address(kind: str, say: Callable[[str], None]) -> str:
    """This machine's name, unless that stands for loopback, as on Debian. Then the address of one of its networks."""
    name = socket.gethostname()
    with suppress(OSError):
        if not ip_address(socket.gethostbyname(name)).is_loopback:
            return name
    running = {interface for interface, state in psutil.net_if_stats().items() if state.isup}
    addresses = {
        interface: each.address
        for interface, own in psutil.net_if_addrs().items()
        for each in own
        if interface in running and each.family == socket.AF_INET
        if not (ip_address(each.address).is_loopback or ip_address(each.address).is_link_local)
    }
    if not addresses:  # a machine with no network, whose jobs can only run on itself
        return "127.0.0.1"
    interface = next(each for each in (*_default_routes(), *addresses) if each in addresses)
    say(f"Workers are sent to {addresses[interface]}, on {interface}. If none comes, set jobqueue.{kind}.interface.")
    return addresses[interface]


def _default_routes() -> list[str]:
    """The interfaces through which Linux reaches other networks."""
    with suppress(OSError):
        routes = [line.split() for line in Path("/proc/net/route").read_text().splitlines()[1:]]
        return [interface for interface, destination, *_ in routes if int(destination, 16) == 0]
    return []


@contextmanager
def _temporary_keys(shared: str) -> Iterator[Security]:
    """TLS keys for one run, in a folder that only their owner can read. dask-jobqueue's would outlast the run."""
    keys = Security.temporary().get_tls_config_for_role("worker")
    with TemporaryDirectory(prefix=".dask-jobqueue.", dir=Path(os.path.expandvars(shared)).expanduser()) as folder:
        paths = {kind: f"{folder}/{kind}.pem" for kind in ("cert", "key")}
        for kind, path in paths.items():
            Path(path).write_text(keys[kind])
        roles = {f"tls_{role}_{kind}": paths[kind] for role in ("client", "scheduler", "worker") for kind in paths}
        yield Security(require_encryption=True, tls_ca_file=paths["cert"], **roles)


def _start(resources: Resources, stack: ExitStack, say: Callable[[str], None]) -> Any:
    """A cluster with no workers yet."""
    if resources.cluster == "local":
        stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
        cluster = LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            memory_limit=0,  # the window bounds memory; an equal share of the machine might not hold one calibration
            host="127.0.0.1",
            security=True,  # TLS, with keys that exist only in memory
            preload=[_IGNORE_CTRL_C],
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": LOOPBACK},
            silence_logs=logging.CRITICAL,
        )
        return stack.enter_context(cluster)
    if resources.cluster == "gateway":
        gateway = stack.enter_context(_library("dask_gateway").Gateway())
        return stack.enter_context(gateway.new_cluster(shutdown_on_close=True))
    assert resources.cluster
    settings = batch_settings(resources.cluster, stack, say)
    make = getattr(_library("dask_jobqueue"), _BATCH_CLUSTERS[resources.cluster])
    return stack.enter_context(make(**settings, job_cls=_closing(make.job_cls), silence_logs=logging.CRITICAL))


def _add_workers(cluster: Any, resources: Resources, stack: ExitStack) -> None:
    count = resources.workers or (CPU_COUNT if resources.cluster == "local" else 1)
    first = 1 if resources.adaptive else count
    if resources.cluster in _BATCH_CLUSTERS:
        timer = cluster.sync(_submit_jobs, cluster, first, resources.adaptive)
        stack.callback(cluster.loop.add_callback, timer.stop)
    elif resources.cluster == "local":
        cluster.sync(_scale, cluster, first)
    else:
        cluster.scale(first)
    if resources.adaptive:
        cluster.adapt(minimum=1, maximum=count)


async def _scale(cluster: Any, count: int) -> None:
    """Start workers, or submit their jobs, and raise if that fails. `scale` alone would only log it."""
    cluster.scale(count)
    await cluster


def _closing(job_class: Any) -> Any:
    class Job(job_class):
        async def close(self) -> None:
            await super().close()
            self.status = Status.closed  # distributed asserts this as a cluster closes; dask-jobqueue never sets it

    return Job


async def _submit_jobs(cluster: Any, count: int, adaptive: bool) -> PeriodicCallback:
    """Submit jobs for `count` workers, and start a timer that replaces each job that ends.

    dask-jobqueue goes on counting a job that met its time limit.
    """
    await _scale(cluster, count)
    patience = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
    last_seen: dict[str, float] = {}

    async def replace_ended_jobs() -> None:
        now = time.monotonic()
        last_seen.update(dict.fromkeys(cluster.observed, now))
        ended = {name for name, seen in last_seen.items() if now - seen > patience}
        for name in ended:
            del last_seen[name]
        if ended := ended & cluster.plan:
            await cluster.scale_down(ended)
            if not adaptive:
                cluster.scale(count)

    timer = PeriodicCallback(replace_ended_jobs, 500)
    timer.start()
    return timer


def _library(name: str) -> Any:
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError("--cluster", f"needs {name}", "pip install dask-jobqueue dask-gateway") from error
    finally:  # importing dask-jobqueue makes Ctrl-C end the process with status 0
        if signal.getsignal(signal.SIGINT) is not on_ctrl_c:
            signal.signal(signal.SIGINT, on_ctrl_c)
