"""The command's `reduce` on several cores, where it goes on as copies of its process."""

import multiprocessing
import os
import signal
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil
import pytest

import scales_dask as sd
from benchmarks.harness import until
from scales_dask.core.errors import InputError, Remark, collected_warnings, warn
from scales_dask.io import files, products
from scales_dask.pipeline.executor import Executor, Waiting
from scales_dask.pipeline.log import RunLog
from scales_dask.pipeline.options import Resources

from .helpers import assert_same_products, finish, stamps, start_command

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture
def arguments(science, tmp_path):
    return ["reduce", *science, "-o", tmp_path / "out", "--workers", 2]


@pytest.mark.parametrize("lean", [[], ["--lean"]])
def test_the_products_are_those_of_threads(arguments, reduced, command, tmp_path, lean):
    assert finish(start_command(arguments + lean, "hang", "nothing"))[0] == 0
    ours, theirs = (sd.open_products(out, "chi2").flux for out in (tmp_path / "out", reduced))
    np.testing.assert_array_equal(ours, theirs)
    assert command("status", tmp_path / "out", "--verify").status == 0
    assert "3 up to date" in command(*arguments, *lean).out


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [
        ("SIGKILL", 2, "one of its processes was killed"),
        ("SIGINT to all", 130, "Stopped."),
        ("SIGTERM to all", 143, "Stopped."),
        ("full disk", 1, "File too large"),
    ],
)
def test_after_a_fault_in_a_copy_the_next_run_ends_as_a_clean_one(
    arguments, reduced, command, tmp_path, fault, status, words
):
    code, errors = finish(start_command(arguments, fault, "*40_L1.fits"))
    assert (code, words in errors, "Traceback" in errors) == (status, True, False), errors
    if survivors := products.list_exposures(out := tmp_path / "out"):
        assert_same_products(out, reduced, survivors)
    assert command(*arguments).status == 0
    assert_same_products(out, reduced)
    assert not [name for name in stamps(out) if name.endswith(".partial")]


def test_the_copies_die_with_the_command_and_leave_no_lock(arguments, command, tmp_path):
    first = start_command(arguments, "hang", "*40_L1.fits", tmp_path / "hanging")
    try:
        until((tmp_path / "hanging").exists, "the first run")
        assert len(psutil.Process(first.pid).children()) == 2
    finally:
        first.kill()
    assert finish(first)[0] == -signal.SIGKILL  # the pipe ends only when no copy holds it
    assert command(*arguments).status == 0


class Awkward(Exception):
    def __init__(self, first, second):
        super().__init__(first + second)


def work(item, scheduler):
    warn(f"{item}: is odd", harmless=item == "remark")
    if item == "refused":
        raise InputError(item, "is refused", "mend it")
    if item == "awkward":
        raise Awkward("cannot be ", "unpickled")
    return Waiting(os.getpid) if item == "waiting" else os.getpid()


def refuse():
    raise BlockingIOError


def outcomes(items, hindrance=None):
    """The process's own id, each item's result or error, and the warnings."""
    files.CONNECTED.clear()
    if hindrance == "remote":
        files.filesystem("memory://folder")
    if hindrance == "no second process":
        forks = [refuse, os.fork]
        os.fork = lambda: forks.pop()()
    with collected_warnings() as lines, Executor(Resources(2, may_fork=True), RunLog(), []) as executor:
        executor.prepare(len(items), [lambda: 1 / 0])
        ended = {item: each.exception() or each.result() for item, each in executor.each(work, items, len(items))}
    return os.getpid(), {item: each if isinstance(each, int) else str(each) for item, each in ended.items()}, lines


def in_a_new_process(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(outcomes, *arguments).result()


def test_results_errors_and_warnings_come_back_and_the_parent_waits_for_the_disk():
    parent, ended, lines = in_a_new_process(["plain", "remark", "refused", "awkward", "waiting"])
    assert ended["plain"] != parent == ended["waiting"]
    assert ended["refused"] == "refused: is refused; mend it"
    assert "cannot be unpickled" in ended["awkward"]
    assert {line: isinstance(line, Remark) for line in lines}.items() >= {
        ("plain: is odd", False),
        ("remark: is odd", True),
    }


@pytest.mark.parametrize(("items", "hindrance"), [("ab", None), ("abc", "remote"), ("abc", "no second process")])
def test_few_items_or_a_hindrance_keep_the_work_on_threads(items, hindrance):
    parent, ended, _ = in_a_new_process(items, hindrance)
    assert set(ended.values()) == {parent}
