import gzip
import os
import shutil
import time

import numpy as np
import pytest
from astropy.io import fits

import scales_dask as sd
from benchmarks.browser import quicklook
from benchmarks.harness import until
from scales_dask.display.catalogue import Catalogue
from scales_dask.io.fits.products import read_fits
from scales_dask.pipeline import watch as watching
from scales_dask.pipeline.watch import LEDGER, NO_CALIBRATION, Watcher


@pytest.fixture(autouse=True)
def no_rest(monkeypatch):
    monkeypatch.setattr(watching, "REST", 0)


@pytest.fixture
def watch(telescope, calibration, tmp_path):
    """Starts a watcher, and lets it catch up. `done` lists what it announces."""

    def start(calibration=calibration, out=tmp_path / "out", patience=0, **options):
        done = []
        watcher = Watcher(
            str(telescope.folder), str(out), calibration, announce=done.append, patience=patience, **options
        )
        watcher.done = done
        return catch_up(watcher)

    return start


def catch_up(watcher):
    while watcher.step():
        pass
    return watcher


def names(watcher):
    return [entry.name[-1] for entry in watcher.done]


def test_the_files_hold_the_steps_result_and_the_scene(telescope, scene, calibration, watch):
    frame = telescope.science(scene, shift=(0.3, 0))[0]
    watcher = watch()
    slope, cube = (read_fits(watcher.out / f"{frame.path.stem}{end}.fits") for end in ("_ql", "_ql_cube"))
    expected = sd.fit_ramps(sd.open_reads(frame.path), calibration)
    np.testing.assert_array_equal(slope.rate, expected.rate)
    np.testing.assert_array_equal(cube.flux, sd.extract(expected, calibration, "optimal").flux)
    truth = frame.optics.cube(scene, cube.wavelength_low, cube.wavelength_high)
    assert np.nanmedian(cube.flux / truth) == pytest.approx(1, abs=0.02)
    (entry,) = watcher.done
    assert (entry.target, entry.mode, entry.time, entry.notes) == (
        "Simulated star",
        "LowRes-L",
        "2026-12-21 05:00:30",
        (),
    )
    assert entry.flexure == pytest.approx(0.3 * np.cos(np.radians(18)), abs=0.02)
    assert entry.metrics["sky"] == pytest.approx(np.median(truth.mean(axis=0)), rel=0.03)


def test_the_newest_goes_first_even_while_catching_up(telescope, scene, calibration, tmp_path):
    for age, frame in zip((20, 30, 10), telescope.science(scene, 3), strict=True):
        os.utime(frame.path, (0, time.time() - age))
    done = []
    watcher = Watcher(str(telescope.folder), str(tmp_path / "out"), calibration, announce=done.append)
    watcher.step()
    telescope.science(scene)
    catch_up(watcher)
    assert [entry.name[-1] for entry in done] == ["3", "4", "1", "2"]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_is_left_until_it_is_whole(pack, telescope, scene, watch):
    path = telescope.science(scene)[0].path
    content = pack(path.read_bytes())
    path = path.rename(path.with_suffix(".fits" if pack is bytes else ".fits.gz"))
    path.write_bytes(b"")
    watcher = watch(patience=1000)
    for size in (1, 100, 2880, len(content) // 2, len(content) - 3000):
        path.write_bytes(content[:size])
        assert not watcher.step() and not watcher.entries and "waiting for" in watcher.status
    path.write_bytes(content)
    assert watcher.step() and not watcher.done[0].failure


def test_a_file_that_gains_reads_is_left_until_it_has_all(telescope, scene, watch):
    path = telescope.science(scene)[0].path
    reads, header = fits.getdata(path, header=True, memmap=False)
    fits.writeto(path, reads[:4], header, overwrite=True)
    watcher = watch(patience=1000)
    assert not watcher.entries
    fits.writeto(path, reads, header, overwrite=True)
    assert watcher.step()


def test_bad_files_are_named_and_the_rest_are_done(telescope, scene, watch):
    cut, _ = telescope.science(scene, 2)
    whole = cut.path.read_bytes()
    cut.path.write_bytes(whole[:100_000])
    telescope.science(scene, header={"IMTYPE": None})
    telescope.science(scene, header={"MCLOCK": "9.0 MHz"})
    telescope.science(scene, header={"INSTRUME": "NIRC2"})
    (telescope.folder / "notes.txt").write_text("cirrus")
    watcher = watch()
    failures = {entry.name[-1]: entry.failure for entry in watcher.done}
    assert failures.keys() == set("12345") and not failures["2"]
    assert [entry.name[-1] for entry in watcher.done if entry.state == "skipped"] == ["5"]
    assert "cut short" in failures["1"] and "IMTYPE" in failures["3"] and "9.0 MHz" in failures["4"]
    assert len(list(watcher.out.glob("*.fits"))) == 2
    cut.path.write_bytes(whole)
    assert not catch_up(watcher).entries[cut.path.stem].failure


def test_a_restart_does_only_what_is_missing_or_changed(telescope, scene, watch):
    frames = telescope.science(scene, 4)
    first = watch()
    (first.out / f"{frames[0].path.stem}_ql_cube.fits").unlink()
    os.utime(frames[1].path, (0, 1e9))
    ledger = first.out / LEDGER
    ledger.write_bytes(ledger.read_bytes() + b'\n{"name": "cut by a cra')
    telescope.science(scene)
    second = watch()
    assert sorted(names(second)) == ["1", "2", "5"]
    kept = second.entries[frames[2].path.stem]
    assert kept == first.entries[kept.name]
    np.testing.assert_array_equal(second.products(kept)["optimal"].flux, first.products(kept)["optimal"].flux)
    assert names(watch()) == []
    assert len(names(watch(calibration=None))) == 5 and not list(first.out.glob("*_cube.fits"))


def test_with_no_calibration_there_are_slopes_and_a_note(telescope, scene, watch):
    frame = telescope.science(scene)[0]
    watcher = watch(calibration=None)
    assert watcher.done[0].notes == (NO_CALIBRATION,)
    (slope,) = watcher.products(watcher.done[0]).values()
    lit = (truth := frame.optics.image(scene)) > 20
    assert np.median(slope.rate.values[lit] / truth[lit]) == pytest.approx(1, abs=0.03)


def test_a_mode_with_no_scan_and_a_dark_get_their_slopes(telescope, scene, watch):
    telescope.science(scene, header={"IFSMODE": "LowRes-M", "DSPRSNAM": "M-Prism"})
    telescope.darks(1)
    other, dark = sorted(watch().done, key=lambda entry: entry.name)
    assert not other.failure and "no cube" in other.notes[0] and "LowRes-M" in other.notes[0]
    assert (dark.target, dark.failure) == ("dark", "") and abs(dark.metrics["sky"]) < 0.05


def test_products_and_copies_in_the_folder_are_not_taken_for_exposures(telescope, scene, watch):
    path = telescope.science(scene)[0].path
    path.with_suffix(".fits.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
    shutil.copy(path, path.with_name(f"{path.stem}_qramp.fits"))
    shutil.copy(path, path.with_name(f"{path.stem}_dramp.fits"))
    shutil.copy(path, path.with_name(f".{path.name}"))
    assert [entry.source for entry in watch(out=telescope.folder).done] == [str(path)]


def test_a_copy_is_used_once_and_a_new_name_keeps_one_entry_through_a_restart(telescope, scene, watch):
    path = telescope.science(scene)[0].path
    watcher = watch()
    copy = shutil.copy(path, path.with_name(f"{path.stem}_backup.fits"))
    assert [entry.state for entry in catch_up(watcher).entries.values()] == ["done", "skipped"]
    path.unlink()
    assert {name: entry.state for name, entry in catch_up(watcher).entries.items()} == {copy.stem: "done"}
    copy.rename(path)
    assert list(watch().entries) == list(watch().entries) == [path.stem]


def test_a_failure_goes_with_its_file(telescope, scene, watch):
    (empty := telescope.folder / "empty.fits").touch()
    watcher = watch()
    assert "is empty" in watcher.entries["empty"].failure
    empty.unlink()
    assert not catch_up(watcher).entries


def test_a_keyword_can_be_set(telescope, scene, watch):
    telescope.science(scene, header={"EXPTIME": None})
    watcher = watch(keywords={"EXPTIME": "10"})
    assert watcher.products(watcher.done[0])["slope"].frame_time == 1


def test_it_outlasts_a_disk_that_is_away(telescope, scene, watch, tmp_path):
    watcher = watch(patience=0.1)
    name = telescope.science(scene)[0].path.stem
    (blocker := watcher.out / f"{name}_ql.fits").mkdir()
    away = telescope.folder.rename(tmp_path / "away")
    with watcher.running():
        until(lambda: "still trying" in watcher.status, "the folder to be missed")
        away.rename(telescope.folder)
        until(lambda: watcher.done, "the write to fail")
        blocker.rmdir()
        until(lambda: not watcher.entries[name].failure, "another try")
    assert [bool(entry.failure) for entry in watcher.done] == [True, False]


def test_wrong_folders_are_refused(night, tmp_path):
    (tmp_path / "file").touch()
    for folder, out, message in (
        (tmp_path / "none", tmp_path, "does not exist"),
        (tmp_path / "file", tmp_path, "is not a folder"),
        (night.folder, None, "add -o OUT"),
        (night.folder, tmp_path / "file" / "out", "cannot be written to"),
    ):
        with pytest.raises(sd.InputError, match=message):
            Catalogue(folder, out=out)


def test_the_command_with_no_page(telescope, scene, calibration_path, tmp_path):
    options = ["-o", tmp_path / "out", "--calibration", calibration_path, "--no-page"]
    with quicklook(log := tmp_path / "log", telescope.folder, *options) as process:
        stem = telescope.science(scene)[0].path.stem
        until(lambda: f"{stem}  Simulated star" in log.read_text(), "the exposure")
    assert process.url is None and process.returncode == 0
    assert {path.name for path in (tmp_path / "out").iterdir()} == {f"{stem}_ql.fits", f"{stem}_ql_cube.fits", LEDGER}
