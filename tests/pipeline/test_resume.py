"""Second runs, and runs that die."""

import errno
import inspect
import json
import os
import shutil
import signal

import pytest
from typer.main import get_command

import scales_dask as sd
from benchmarks.harness import until
from scales_dask.cli.commands import app
from scales_dask.io import products, tiles
from scales_dask.pipeline import lock
from scales_dask.pipeline.options import Options

from .helpers import assert_same_products, copied, finish, stamps, start_command
from .test_nights import imager_night


def whole(out):
    return [name for name in products.list_exposures(out) if products.read_record(out, name)]


def test_a_run_with_nothing_to_do_reads_no_pixel_and_rewrites_nothing(night, reduced, tmp_path, monkeypatch):
    out = shutil.copytree(reduced, tmp_path / "out")
    before = stamps(out)

    def refuse(*arguments):
        raise AssertionError("pixels were read")

    monkeypatch.setattr(tiles.Section, "read", refuse)
    monkeypatch.setattr("scales_dask.calibration.parts.CalibrationPart.load", refuse)
    summary = sd.reduce(night.folder, out)
    assert (len(summary.current), summary.done, summary.failed) == (3, [], [])
    assert {name for name, time in stamps(out).items() if before[name] != time} <= {"run.log", "run.jsonl", ".lock"}
    with pytest.warns(match="pixels were read"):
        assert sd.reduce(night.paths("science"), out, overwrite=True).failed


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (["--bins", 10], "--bins changed"),
        (["--bounds", "none"], "--bounds changed"),
        (["--shift", 0, 0], "--shift changed"),
        (["--set", "PAOFFSET=1"], "--set changed"),
        (["--skip", "hum", "--skip", "drift"], "--skip changed"),
        (["--method", "none", "--skip", "drift"], None),
        (["--method", "BOTH", "--bounds", "PAPER"], None),
        (["--overwrite"], "--overwrite"),
        (["--method", "optimal", "--bounds", "none"], None),
        (["--method", "none", "--bins", 10], None),
    ],
)
def test_only_an_option_that_touches_the_products_makes_them_stale(night, reduced, command, options, reason):
    plan = command("reduce", night.folder, "-o", reduced, "--dry-run", *options).out
    assert plan.count(f"reduce: {reason}") == 3 if reason else "3 up to date" in plan


def test_a_second_run_does_what_is_stale_and_says_why(command, tmp_path):
    night = imager_night(tmp_path / "raw", 1)
    first, second, third = (frame.path for frame in (night.frames[-1], *night.science(count=2)))
    out = tmp_path / "out"

    def redone():
        before = stamps(out, "*_L1.fits") if out.exists() else {}
        result = command("reduce", night.folder, "-o", out)
        assert result.status == 0
        return sum(before.get(name) != time for name, time in stamps(out, "*_L1.fits").items()), result.err

    assert redone()[0] == 3
    copied([first], tmp_path, OBJECT="renamed")[0].replace(first)
    os.truncate(out / f"{second.stem}_L1.fits", 2880)
    listing = json.loads(command("status", out, "--json").out)
    assert [each["source"] for each in listing["pending"]] == [str(second)]
    assert [each["name"] for each in listing["done"]] == [first.stem, third.stem]
    count, said = redone()
    assert (count, "1 again, because the input changed" in said, "because it has no whole" in said) == (2, True, True)

    night.paths("flat")[0].unlink()
    count, said = redone()
    assert (count, "because the calibration changed (response, noise, dark, flat)" in said) == (3, True)
    assert len(list(out.glob("calibration.zarr/*-*"))) == 5


@pytest.mark.parametrize(
    ("fault", "pattern", "status", "finished"),
    [
        ("SIGKILL", "calibration.zarr/zarr.json", -signal.SIGKILL, 0),
        ("SIGKILL", "dark-*/dark_variance/c.*", -signal.SIGKILL, 0),
        ("SIGKILL", "*40.zarr/optimal/flux/c.*", -signal.SIGKILL, 1),
        ("SIGKILL", "*41_chi_L2.fits", -signal.SIGKILL, 2),
        ("SIGKILL", "*41.zarr/zarr.json", -signal.SIGKILL, 2),
        ("SIGKILL", "out/*41.zarr", -signal.SIGKILL, 2),
        ("SIGKILL", "report.html", -signal.SIGKILL, 3),
        ("SIGINT", "*40.zarr/zarr.json", 130, 1),
        ("SIGTERM", "*40.zarr/zarr.json", 143, 1),
        ("full disk", "*40_L1.fits", 2, 1),
        ("full disk", "dark-*/dark/c.*", 2, 0),
    ],
)
def test_after_a_fault_the_next_run_ends_as_a_clean_one(
    night, reduced, command, tmp_path, fault, pattern, status, finished
):
    out = tmp_path / "out"
    arguments = ["reduce", night.folder, "-o", out, "--calibration", reduced, "--workers", 1]
    earlier = [out / f"{path.stem}.zarr/zarr.json" for path in night.paths("science")[:finished]]
    code, errors = finish(start_command(arguments, fault, pattern, after=earlier))
    assert code == status, errors
    assert "Traceback" not in errors
    assert fault != "full disk" or "File too large" in errors

    survivors = whole(out)
    assert survivors == products.list_exposures(out)
    assert len(survivors) == finished or (status > 128 and len(survivors) == finished + 1)
    if survivors:
        assert_same_products(out, reduced, survivors)
        assert command("status", out).out.splitlines()[-1].startswith(f"{len(survivors)} done")
    kept = {name: time for name, time in stamps(out).items() if name.startswith(tuple(survivors))}

    assert command(*arguments).status == 0
    assert_same_products(out, reduced)
    assert stamps(out).keys() == stamps(reduced).keys()
    assert kept.items() <= stamps(out).items()


def test_a_second_run_is_refused_while_the_first_lives(science, command, tmp_path):
    arguments = ["reduce", *science, "-o", tmp_path / "out", "--method", "none", "--workers", 1]
    first = start_command(arguments, "hang", "*40_L1.fits", tmp_path / "hanging")
    try:
        until((tmp_path / "hanging").exists, "the first run")
        until(lambda: whole(tmp_path / "out"), "the first exposure")
        second = command(*arguments)
        assert (second.status, "another run is writing here" in second.err) == (2, True)
        assert "1 done, 0 failed, 2 pending" in command("status", tmp_path / "out").out
    finally:
        first.kill()
        finish(first)
    assert "2 done, 1 up to date" in command(*arguments).out


def test_a_disk_without_locks_gets_a_lease(tmp_path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    monkeypatch.setattr(lock, "HEARTBEAT", 0.3)
    with lock.locked(str(tmp_path)), pytest.raises(sd.InputError, match="another run"), lock.locked(str(tmp_path)):
        pass
    assert not (tmp_path / ".lease").exists()


def test_a_steps_option_has_one_name_from_the_flag_to_the_step():
    flags = {option.name for option in get_command(app).commands["reduce"].params}
    declared = {step: Options().of_step(step.__name__) for step in (sd.fit_ramps, sd.extract)}
    for step, options in declared.items():
        for name, default in options.items():
            stated = inspect.signature(step).parameters[name].default
            assert getattr(Options(**{name: stated}), name) == default
            assert name == "estimator" or (name in flags and name in inspect.signature(sd.reduce).parameters)
            assert name in Options().recorded(["slope", "optimal", "chi2"])


def test_a_headers_warning_is_told_for_calibration_frames_and_in_a_dry_run(command, tmp_path):
    night = imager_night(tmp_path / "raw", 1)
    paths = [night.paths(kind)[0] for kind in ("dark", "science")]
    for path in paths:
        copied([path], tmp_path, AIRMASS="high")[0].replace(path)
    said = command("reduce", night.folder, "-o", tmp_path / "out", "--dry-run").err
    assert [f"warning: {path}: AIRMASS 'high'" in said for path in paths] == [True, True]
