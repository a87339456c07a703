"""One writer at a time, writes that outlast a power cut, and finding damage."""

import json
import os
import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import Context
from pathlib import Path
from threading import Barrier
from types import SimpleNamespace

import pytest

import scales_dask as sd
from benchmarks.harness import until
from scales_dask.io import files, products
from scales_dask.pipeline import exposure, lock

from ..servers.s3 import s3, s3_server  # noqa: F401
from .helpers import assert_same_products, flip, stamps

BEAT = 0.3


@pytest.fixture(params=["disk", "s3"])
def place(request, tmp_path, monkeypatch):
    """A folder that has no `flock`."""

    def unsupported(*arguments):
        raise OSError(524, "Unknown error 524")  # as Cray's DVS answers

    monkeypatch.setattr(lock, "HEARTBEAT", BEAT)
    monkeypatch.setattr("fcntl.flock", unsupported)
    return request.getfixturevalue("s3") if request.param == "s3" else str(tmp_path / "out")


def test_a_living_lease_refuses_and_an_ended_one_gives_way(place):
    with lock.locked(place), pytest.raises(sd.InputError, match="another run"), lock.locked(place):
        pass
    with lock.locked(place):
        assert list(files.listdir(f"{place}/.leases")) == ["2"]


@pytest.mark.parametrize("first_has_flock", [True, False])
def test_of_a_run_with_flock_and_a_run_without_only_the_first_writes(tmp_path, monkeypatch, first_has_flock):
    monkeypatch.setattr(lock, "HEARTBEAT", BEAT)
    first, second = (lock.locked, lock.leased)[:: 1 if first_has_flock else -1]
    with first(str(tmp_path)):
        with pytest.raises(sd.InputError, match="another run"), second(str(tmp_path)):
            pass
        files.write_whole(tmp_path / "product", b"x")
    with second(str(tmp_path)):
        files.write_whole(tmp_path / "product", b"y")


@pytest.mark.parametrize(("host", "waits"), [(socket.gethostname(), False), ("another", True)])
def test_flock_vouches_for_the_death_of_a_run_only_on_its_own_machine(tmp_path, monkeypatch, host, waits):
    files.write_whole(tmp_path / ".leases/1", json.dumps({"host": host, "flock": True}).encode())
    monkeypatch.setattr(lock, "time", SimpleNamespace(time=time.time, sleep=(naps := []).append))
    with lock.locked(str(tmp_path)):
        assert bool(naps) == waits
    assert [path.name for path in tmp_path.iterdir()] == [".lock"]


@pytest.mark.parametrize("stale", [".leases/7", ".lease"])
def test_of_two_runs_that_find_a_dead_lease_only_one_writes(place, stale, monkeypatch):
    files.write_whole(f"{place}/{stale}", b"{}")
    wait, decided, entered = lock._wait_for_death, Barrier(2), Barrier(2)

    def late(*arguments):  # both take it for dead, and the second acts on that only when the first has the folder
        dead = wait(*arguments)
        if decided.wait(30):
            entered.wait(30)
        return dead

    def run(_):
        try:
            with lock.locked(place):
                entered.wait(30)
                time.sleep(2 * BEAT)
                files.write_whole(f"{place}/product", b"x")
                return "wrote"
        except sd.InputError as error:
            return error.cause

    monkeypatch.setattr(lock, "_wait_for_death", late)
    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(run, range(2))) == ["another run is writing here", "wrote"]


def test_a_run_that_was_taken_for_dead_writes_no_more(place, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 600)  # the first run is held up, and renews nothing
    with lock.locked(place), ExitStack() as stack:
        files.write_whole(f"{place}/product", b"first")
        time.sleep(BEAT)
        monkeypatch.setattr(lock, "HEARTBEAT", BEAT)
        rival = Context()
        monkeypatch.setattr(lock, "_wait_for_death", lambda *_: True)
        rival.run((second := lock.leased(place)).__enter__)
        stack.callback(rival.run, second.__exit__, None, None, None)
        rival.run(files.write_whole, f"{place}/product", b"second")
        for act in (lambda: files.write_whole(f"{place}/product", b"x"), lambda: files.remove(place)):
            with pytest.raises(sd.InputError, match="took it over"):
                act()
    assert files.read_bytes(f"{place}/product") == b"second"


def test_a_lease_is_renewed_again_after_the_store_was_away(place, monkeypatch):
    def away(folder):
        monkeypatch.setattr(lock, "_numbers", numbers)
        raise ValueError("no OSError, as botocore's are not")

    with lock.locked(place):
        numbers = lock._numbers
        monkeypatch.setattr(lock, "_numbers", away)
        until(lambda: lock._numbers is numbers, "the failure", 10)
        before = files.read_bytes(lease := f"{place}/.leases/1")
        until(lambda: files.read_bytes(lease) != before, "a renewal", 10)


def test_reduce_stops_when_it_loses_its_lease(place, science, command, monkeypatch):
    compute = exposure.compute_products

    def held_up(*arguments):
        Context().run(files.write_whole, f"{place}/.leases/2", b"{}")
        time.sleep(BEAT)
        return compute(*arguments)

    monkeypatch.setattr(exposure, "compute_products", held_up)
    result = command("reduce", *science, "-o", place, "--method", "none", "--workers", 1)
    assert (result.status, len(result.failures), "took it over" in result.err) == (2, 1, True)
    assert not [name for name in files.listdir(place) if name.startswith("ss")]


def test_every_file_is_on_the_disk_before_the_record_that_vouches_for_it(night, reduced, tmp_path, monkeypatch):
    path, out = night.paths("science")[0], tmp_path / "out"
    store, synced, before = out / f"{path.stem}.zarr", [], []
    fsync, replace = os.fsync, os.replace

    def renaming(source, target):
        if Path(target) == store:
            before.extend(synced)
            synced.clear()
        replace(source, target)

    monkeypatch.setattr(os, "fsync", lambda file: (fsync(file), synced.append(os.fstat(file).st_ino)))
    monkeypatch.setattr(os, "replace", renaming)
    sd.reduce(path, out, calibration=reduced)
    written = [out, *out.glob("ss*"), *store.rglob("*")]
    assert len(written) > 50 and [each for each in written if each.stat().st_ino not in before] == []
    assert out.stat().st_ino in synced


def test_a_lean_file_and_the_ledger_are_on_the_disk_before_they_have_their_names(science, tmp_path, monkeypatch):
    events, fsync, replace = [], os.fsync, os.replace
    monkeypatch.setattr(os, "fsync", lambda file: (fsync(file), events.append(os.fstat(file).st_ino)))
    monkeypatch.setattr(os, "replace", lambda source, target: (replace(source, target), events.append(Path(target))))
    sd.reduce(science[0], tmp_path, calibration=science[-1], lean=True)
    last, other, ledger = *sorted(tmp_path.glob("ss*")), tmp_path / "run.jsonl"
    named = events.index(last)
    assert {last.stat().st_ino, other.stat().st_ino} <= set(events[:named])
    assert events[named + 1] == tmp_path.stat().st_ino
    assert events[-events[::-1].index(ledger) - 2] == ledger.stat().st_ino


def test_verify_finds_damage_and_the_next_run_mends_it(night, reduced, command, tmp_path):
    out = shutil.copytree(reduced, tmp_path / "out")
    first, second, third = (path.stem for path in night.paths("science"))
    before, result = stamps(out), command("status", out, "--verify")
    assert (result.status, "No file is damaged" in result.out, stamps(out)) == (0, True, before)

    changed = [out / f"{first}_chi_L2.fits", out / f"{second}.zarr/slope/rate/c.0.0"]
    changed += out.glob("calibration.zarr/dark-*/dark/c*")
    for path in changed:
        flip(path)
    (lost := out / f"{third}.zarr" / "zarr.json").unlink()
    result = command("status", out, "--verify", "--json")
    assert (result.status, set(json.loads(result.out)["damaged"])) == (1, set(map(str, [*changed, lost])))
    assert "0 done, 0 failed, 3 pending" in command("status", out).out
    with pytest.warns(match="damaged"), pytest.raises(sd.InputError):
        sd.open_products(out)

    assert "3 done" in command("reduce", night.folder, "-o", out).out
    assert command("status", out, "--verify").status == 0
    assert_same_products(out, reduced)


def test_a_damaged_product_whose_raw_file_is_gone_is_kept_and_can_be_restored(night, reduced, command, tmp_path):
    out = shutil.copytree(reduced, tmp_path / "out")
    first, *others = night.paths("science")
    flip(damaged := out / f"{first.stem}_L1.fits")
    assert command("status", out, "--verify").status == 1
    assert command("reduce", *others, "-o", out).status == 0
    assert products.read_record(out, first.stem) is None
    shutil.copy(reduced / damaged.name, damaged)
    assert "3 done" in command("status", out, "--verify").out
