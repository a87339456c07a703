"""Whatever was whole before a fault is whole after it, in its old form or its new one."""

import builtins
import errno
import io
import itertools
import os
import random
import shutil
import threading
from contextlib import contextmanager, suppress

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from distributed import KilledWorker

import scales_dask as sd
from scales_dask.calibration import store
from scales_dask.io import files, products, staging
from scales_dask.io.sources import find_inputs
from scales_dask.io.zarr.ingest import ingest_file
from scales_dask.pipeline import calibrate
from scales_dask.pipeline.log import RunLog
from scales_dask.simulate import Detector, Imager, Night, Scene
from tests.io.samples import cube, ramp, write_raw

from ..servers.s3 import s3, s3_server  # noqa: F401
from .helpers import assert_same_products, copied, finish, stamps, start_command

_CALLS = ("open", "replace", "unlink", "mkdir", "scandir", "stat", "lstat")


class Faults:
    """Counts the calls to the storage, and fails the one at `at`; if `lasting`, all that follow too."""

    def __init__(self, at=-1, lasting=False):
        self.at, self.lasting, self.calls, self._lock = at, lasting, [], threading.Lock()

    def meet(self, what):
        with self._lock:
            number = len(self.calls)
            self.calls.append(what)
        if number == self.at or (self.lasting and number > self.at):
            raise OSError(errno.EIO, "Input/output error")

    @contextmanager
    def below(self, folder):
        """On a disk, every call with a path in the folder. For a URL, every request to S3."""

        def failing(name, function):
            def call(path, *arguments, **options):
                if str(path).startswith(str(folder)):
                    self.meet((name, str(path)))
                return function(path, *arguments, **options)

            return call

        with pytest.MonkeyPatch.context() as patch:
            if files.is_local(folder):
                for module, name in (*((os, name) for name in _CALLS), (builtins, "open"), (io, "open")):
                    patch.setattr(module, name, failing(name, getattr(module, name)))
            else:
                fs = files.filesystem(folder)[0]
                client = type(fs.s3)
                request = client._make_api_call

                async def call(own, operation, parameters):
                    self.meet((operation, parameters.get("Key")))
                    return await request(own, operation, parameters)

                patch.setattr(client, "_make_api_call", call)
            yield self


def small_night(folder):
    night = Night(folder, Imager((24, 32), "Lp"), Detector((24, 32)))
    night.bias(3)
    night.science(Scene(sky=60.0, star=0))
    return night


@pytest.mark.filterwarnings("ignore::scales_dask.core.errors.ScalesWarning")
def test_a_run_loses_nothing_whichever_read_write_or_rename_fails(tmp_path, monkeypatch):
    """The second run has a changed frame, so it replaces the calibration, the exposure and the ledger."""
    monkeypatch.setattr(os, "fsync", lambda file: None)
    monkeypatch.setattr(RunLog, "report", lambda *arguments: True)  # one file, and slow to draw
    night, first, out = small_night(tmp_path / "disk/raw"), tmp_path / "first", tmp_path / "disk/out"
    name = night.frames[-1].path.stem
    sd.reduce(night.folder, first)
    fits.setval(night.paths("bias")[0], "AIRMASS", value=2.0, do_not_scale_image_data=True)

    def second_run(faults):
        shutil.rmtree(out, ignore_errors=True)
        shutil.copytree(first, out)
        with faults.below(tmp_path / "disk"), suppress(sd.InputError, OSError):
            sd.reduce(night.folder, out, workers=1)
        return faults.calls

    def parts(folder):
        return {part.identity: part for part in store.read_parts(str(folder / "calibration.zarr"))}

    calls, old = second_run(Faults()), parts(first)
    whole = {products.read_record(each, name)["work"] for each in (first, out)}
    assert len(whole) == 2 and not old.keys() & parts(out).keys()
    # Of calls that are much alike, a seeded few are enough: mere looks, a new store's arrays, and a file's tiles.
    looks = [at for at, (call, _) in enumerate(calls) if call in ("stat", "lstat", "mkdir")]
    arrays = [at for at, (_, path) in enumerate(calls) if path.partition(".partial/")[2].count("/") > 1]
    repeats = [at for at, call in enumerate(calls) if calls[:at].count(call) >= 4]
    alike = sorted({*looks, *arrays, *repeats})
    chosen = {*range(len(calls))} - {*alike} | {*random.Random(0).sample(alike, 25)}
    found = set()
    for at in sorted(chosen):
        second_run(Faults(at, lasting=random.Random(at).random() < 0.5))
        assert products.list_exposures(out) == [name], calls[at]
        assert products.damaged_files(out, name) == [], calls[at]
        found.add(products.read_record(out, name)["work"])
        left = parts(out).values()
        assert {part.kind for part in left} == {part.kind for part in old.values()}, calls[at]
        assert {len(part.attrs["inputs"]) for part in left} == {3}, calls[at]
    assert found >= whole  # there is also one from a new bias and the old noise


def replacements(kind, folder, scratch):
    """For a kind of work: how to write version 0 or 1 of it, and how to tell which one is there and whole."""
    if kind == "ingested":
        raws = [write_raw(scratch / f"{n}/a.fits", ramp(seed=n)) for n in range(2)]
        os.utime(raws[1], ns=(0, 12345))

        def ingested():
            (source,) = find_inputs(folder)
            return [np.array_equal(sd.open_reads(source), ramp(seed=n)) for n in range(2)].index(True)

        return lambda n: ingest_file(raws[n], folder), ingested
    if kind == "part":
        attrs, made = {"kind": "bias", "identity": "0" * 16}, store.CalibrationPart

        def write_part(n):
            store.create(folder)
            store.write_part(folder, made(attrs, xr.Dataset({"bias": ("x", [float(n)])})))

        return write_part, lambda: int(store.read_parts(folder)[0].origin().bias.item())
    lean = [word == "lean" for word in kind.split(" to ")]
    small = [cube(n)[["flux", "variance", "dq"]] for n in range(2)]

    def exposure():
        assert products.list_exposures(folder) == ["a"] and products.damaged_files(folder, "a") == []
        n = products.read_record(folder, "a")["n"]
        np.testing.assert_array_equal(sd.open_products(folder).flux[0], small[n].flux)
        return n

    def write(n):
        made = {"optimal": small[n], "chi2": small[n]} if lean[n] else {"chi2": small[n]}
        products.write_exposure(folder, "a", made, {"n": n}, lean[n])

    return write, exposure


@pytest.mark.parametrize(
    ("kind", "where"),
    [
        *itertools.product(
            ["full to full", "full to lean", "lean to full", "lean to lean", "part", "ingested"], ["disk"]
        ),
        *itertools.product(["full to full", "lean to lean", "part"], ["s3"]),
    ],
)
def test_a_replacement_that_is_cut_short_leaves_one_whole_version(kind, where, tmp_path, request, monkeypatch):
    """Each step of the move fails in turn, for good. S3 is slow, so there a seeded few do."""
    monkeypatch.setattr(os, "fsync", lambda file: None)
    root = request.getfixturevalue("s3") if where == "s3" else str(tmp_path)
    write, version = replacements(kind, folder := f"{root}/out", tmp_path)
    install = staging.Staged.install

    def replace(faults):
        def failing(staged):
            with faults.below(folder):
                install(staged)

        write(0)
        with monkeypatch.context() as patch, suppress(sd.InputError, OSError):
            patch.setattr(staging.Staged, "install", failing)
            write(1)
        return faults.calls

    steps = range(len(calls := replace(Faults())))
    clean, found = {1: files.sizes(folder)}, []
    write(0)
    clean[0] = files.sizes(folder)
    changes = [at for at in steps if not calls[at][0].startswith(("stat", "Head", "List", "Get"))]
    for at in [0, *random.Random(0).sample(changes[1:], 2)] if where == "s3" else changes:
        replace(Faults(at, lasting=True))
        found.append(version())
        staging.tidy(folder)
        assert (version(), files.sizes(folder)) == (found[-1], clean[found[-1]]), calls[at]
    assert set(found) == {0, 1}


def test_a_journal_cannot_lead_out_of_its_own_work(tmp_path):
    (tmp_path / "precious").touch()
    (tmp_path / (attempt := files.partial_name()) / "a").mkdir(parents=True)
    (tmp_path / ".a.moving").write_text(f'{{"attempt": "{attempt}", "new": ["a"], "obsolete": ["precious"]}}')
    with pytest.raises(sd.InputError, match="is damaged"):
        staging.tidy(str(tmp_path))
    assert (tmp_path / "precious").exists()


def work_in(out):
    return stamps(out, "ss*") | stamps(out, "*.zarr/**/*")


def test_frames_that_cannot_be_read_cost_no_master_and_no_cube(night, command, tmp_path):
    raw, out = tmp_path / "raw", tmp_path / "out"
    copied(night.paths(), raw)
    assert command("reduce", raw, "-o", out).status == 0
    before = work_in(out)
    for lost in (night.paths("dark", "scan"), night.paths("dark")[:1], night.paths("bias", "flat", "lensflat")):
        for path in lost:
            (raw / path.name).rename(tmp_path / path.name)
            (raw / path.name).symlink_to(tmp_path / "a disk that is away" / path.name)
        result = command("reduce", raw, "-o", out)
        assert (result.status, len(result.failures), work_in(out)) == (1, len(lost), before)
        assert "3 up to date" in result.out and "so the stored one is used" in result.err
        for path in lost:
            (tmp_path / path.name).replace(raw / path.name)
    assert (command("reduce", raw, "-o", out).status, work_in(out)) == (0, before)


def test_a_set_that_was_meant_for_one_file_costs_no_master(night, reduced, command, tmp_path):
    out = shutil.copytree(reduced, tmp_path / "out")
    before = stamps(out, "calibration.zarr/**/*")
    result = command("reduce", night.folder, "-o", out, "--set", "IMTYPE=OBJECT")
    assert (result.status, stamps(out, "calibration.zarr/**/*")) == (1, before)
    assert "give only the files that need it" in result.err
    assert_same_products(out, reduced)


def test_workers_that_die_in_a_calibration_with_overwrite_cost_nothing(night, reduced, command, tmp_path, monkeypatch):
    def die(work, scheduler):
        raise KilledWorker("measure_part", type("Worker", (), {"address": "tls://127.0.0.1:1"}), 3)

    out = shutil.copytree(reduced, tmp_path / "out")
    monkeypatch.setattr(calibrate, "measure_part", die)
    result = command("reduce", night.folder, "-o", out, "--overwrite")
    assert (result.status, "each worker that took it died" in result.failures[0]) == (1, True)
    assert stamps(out, "calibration.zarr/**/*") == stamps(reduced, "calibration.zarr/**/*")
    assert_same_products(out, reduced)


def test_a_slope_alone_never_takes_the_place_of_cubes_that_were_asked_for(night, reduced, command, tmp_path):
    out = shutil.copytree(reduced, tmp_path / "out")
    shutil.rmtree(next(out.glob("calibration.zarr/optics-*")))
    before = work_in(out)
    result = command("reduce", *night.paths("science"), "-o", out, "--overwrite")
    assert (result.status, work_in(out)) == (1, before)
    assert ["its earlier products are kept" in line for line in result.failures] == [True] * 3


def test_a_full_disk_ends_a_second_reduction_at_once_and_keeps_the_first(night, reduced, command, tmp_path):
    out = shutil.copytree(reduced, tmp_path / "out")
    before = work_in(out) | stamps(out, "report.html")
    arguments = ["reduce", night.folder, "-o", out, "--bins", 10, "--workers", 1]
    status, errors = finish(start_command(arguments, "full disk", "*39.zarr/slope/rate/c.*"))
    (line,) = [line for line in errors.splitlines() if line.startswith(("failed:", "error:"))]
    assert (status, "File too large" in line, "ulimit -f" in line, ".partial" in line) == (2, True, True, False)
    assert work_in(out) | stamps(out, "report.html") == before


def test_what_a_killed_run_of_the_last_release_left_is_taken_up(night, reduced, command, tmp_path):
    """That release wrote in place, so it could leave stores with no mark, and files that had no name yet."""
    out = shutil.copytree(reduced, tmp_path / "out")
    kept, *others = (path.stem for path in night.paths("science"))
    (out / f"{others[0]}.zarr/zarr.json").rename(out / f"{others[0]}.zarr" / files.partial_name())
    (out / f"{others[0]}_chi_L2.fits").rename(out / files.partial_name())
    (out / f"{others[1]}.zarr/zarr.json").unlink()
    shutil.rmtree(out / f"{others[1]}.zarr/chi2")
    files.write_whole(out / f"calibration.zarr/dark-{'0' * 16}/dark/c.0.0", b"half")
    before = stamps(out, f"{kept}*")
    assert "2 done, 1 up to date" in command("reduce", night.folder, "-o", out).out
    assert (stamps(out).keys(), stamps(out, f"{kept}*")) == (stamps(reduced).keys(), before)
    assert_same_products(out, reduced)


def test_products_that_the_user_has_changed_give_way_only_to_overwrite(science, command, tmp_path):
    products.write_exposure(tmp_path, name := science[0].stem, {"chi2": cube()}, {"changed": "by hand"})
    arguments = ["reduce", science[0], *science[-2:], "-o", tmp_path]
    assert "that you have changed" in command(*arguments).failures[0]
    assert "changed" in products.read_record(tmp_path, name)
    assert command(*arguments, "--overwrite").status == 0
