"""One run at a time in a folder. A lock that a dead run left never blocks the next.

Every run takes a lease, which works on any storage. Where it can, it also takes the kernel's lock, which answers at
once and ends with the process. That alone would not do: another machine may mount the folder without such locks.

A run that was only held up, and has lost its lease, ends before its next write. Only a single write that was already
under way can still arrive, and `status --verify` finds a product that it changed.
"""

import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import filelock

from ..core.errors import InputError
from ..io import files

HEARTBEAT = 3.0  # seconds between renewals of a lease
SILENT_BEATS = 5  # after which its holder is taken for dead
_LEASES, _FIRST_RELEASE, _ENDED = ".leases", ".lease", b"ended"

_confirmed: dict[str, float] = {}  # when each run last saw that its lease held


@contextmanager
def locked(folder: str) -> Iterator[None]:
    """Hold the folder, or raise an InputError if a living run has it."""
    with ExitStack() as stack:
        has_flock = files.is_local(folder) and _take_flock(folder, stack)
        stack.enter_context(leased(folder, has_flock))
        yield


def _take_flock(folder: str, stack: ExitStack) -> bool:
    """Take the kernel's lock, and return whether this file system has one."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    try:
        stack.enter_context(filelock.FileLock(Path(folder) / ".lock", blocking=False, fallback_to_soft=False))
    except filelock.Timeout:
        raise _busy(folder) from None
    except (OSError, NotImplementedError):  # each has its own way to say no; a real fault stops the lease too
        return False
    return True


@contextmanager
def leased(folder: str, has_flock: bool = False) -> Iterator[None]:
    """Numbered files, of which the highest holds while its run keeps rewriting it.

    Each run creates the next number, which only one rival can do, and then makes sure that no other lease has come
    to life meanwhile. A run that was taken for dead finds that its file is not the highest, and may write no more.
    """
    run, host = uuid4().hex, socket.gethostname()
    holder = {"run": run, "host": host, "pid": os.getpid(), "flock": has_flock}

    def lease() -> bytes:
        return json.dumps({**holder, "time": time.time()}).encode()

    numbers, old = _numbers(folder), files.join(folder, _FIRST_RELEASE)
    number = max(numbers, default=0) + 1
    found = {url: _read(url) for url in (old, *(_url(folder, each) for each in numbers))}
    # A run on this machine that had the kernel's lock has ended, since we have that lock.
    unsure = {url: content for url, content in found.items() if not (has_flock and _had_flock(content, host))}
    taken_over = _wait_for_death(folder, unsure)
    _create(folder, url := _url(folder, number), lease())
    leaving, fence = threading.Event(), partial(_confirm, folder, number, run)

    def renew() -> None:
        while not leaving.wait(HEARTBEAT):
            with suppress(Exception):  # a store that is away has errors of its own; a lost lease stays lost
                fence()
                files.write_whole(url, lease())

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    token = None
    try:
        others = [_url(folder, each) for each in _numbers(folder) if each != number]
        if not _is_of(run, url) or any(_read(other) not in (None, found.get(other)) for other in others):
            raise _busy(folder)
        for other in (old, *others):
            files.remove(other)
        token = files.FENCE.set(fence)
        if taken_over:  # for so long the other run may trust its last look
            time.sleep(HEARTBEAT)
        yield
    finally:
        leaving.set()
        renewer.join()
        if token:
            files.FENCE.reset(token)
        with suppress(Exception):
            if _is_of(run, url):
                # Without the kernel's lock the file stays, so that rivals contend for one next number.
                files.write_whole(url, _ENDED) if token and not has_flock else files.remove(url)
            if has_flock:
                Path(folder, _LEASES).rmdir()


def _holder(content: bytes | None) -> dict[str, Any]:
    with suppress(ValueError, TypeError):
        return dict(json.loads(content or b""))
    return {}


def _had_flock(content: bytes | None, host: str) -> bool:
    return bool(_holder(content).get("flock")) and _holder(content).get("host") == host


def _is_of(run: str, url: str) -> bool:
    return _holder(_read(url)).get("run") == run


def _wait_for_death(folder: str, found: dict[str, bytes | None]) -> bool:
    """Whether a lease was left that stays silent. Watching for a change needs no agreement between clocks."""
    for _ in range(SILENT_BEATS if any(found.values()) else 0):
        time.sleep(HEARTBEAT)
        now = {url: _read(url) for url in found}
        if not any(now.values()):
            return False
        if now != found:
            raise _busy(folder)
    return any(found.values())


def _create(folder: str, url: str, content: bytes) -> None:
    """Write a file that must not be there yet. Of two rivals, one loses."""
    filesystem, path = files.filesystem(url)
    try:
        if not filesystem.async_impl:
            filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
        if files.is_local(url):  # fsspec would look first, and then write
            with Path(path).open("xb") as file:
                file.write(content)
        else:
            filesystem.pipe_file(path, content, mode="create")
    except FileExistsError:
        raise _busy(folder) from None
    except OSError:  # s3fs knows only Amazon's way to say that a rival was first, so we look
        if not files.is_local(url) and not files.is_gone(url):
            raise _busy(folder) from None
        raise


def _confirm(folder: str, number: int, run: str) -> None:
    """Raise if the lease has passed to another run. It looks at most once in a heartbeat."""
    url, now = _url(folder, number), time.time()  # a monotonic clock would miss a laptop's sleep
    if not 0 <= now - _confirmed.get(run, 0) < HEARTBEAT:
        is_highest = max(_numbers(folder), default=0) == number and _is_of(run, url)
        if not is_highest or _read(files.join(folder, _FIRST_RELEASE)):
            raise InputError(folder, "another run took it over while this one was held up", "let that run finish")
        _confirmed[run] = now


def _numbers(folder: str) -> list[int]:
    return [int(name) for name in files.listdir(files.join(folder, _LEASES)) if name.isdecimal()]


def _url(folder: str, number: int) -> str:
    return files.join(folder, _LEASES, str(number))


def _read(url: str) -> bytes | None:
    """A lease that has not ended. One that is being created is empty for a moment."""
    try:
        return None if (content := files.read_bytes(url)) == _ENDED else content or b"new"
    except FileNotFoundError:
        return None


def _busy(folder: str) -> InputError:
    return InputError(folder, "another run is writing here", "wait for it to end, or give another -o")
