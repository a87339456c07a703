"""The Calibration that users hold, and its store."""

import pickle
import shutil

import numpy as np
import pytest
import xarray as xr

import scales_dask as sd
from scales_dask.calibration.calibration import Calibration, parts_of
from scales_dask.calibration.parts import CalibrationPart


def test_masters_are_xarray_variables_with_the_detectors_values(calibration, night):
    good = night.detector.active & ~night.detector.bad_pixels
    assert {"bias", "dark", "flat", "read_noise", "bad_pixels", "scan", "lens_flat"} <= set(calibration.variables)
    assert calibration["flat"].dims == ("y", "x")
    assert np.corrcoef(calibration["flat"].values[good], night.detector.flat[good])[0, 1] > 0.9
    assert calibration["bad_pixels"].values[night.detector.bad_pixels & night.detector.active].mean() > 0.9
    assert float(calibration["gain"]) == pytest.approx(night.detector.gain, rel=0.03)
    assert calibration["scan"].sizes["wavelength"] == len(night.paths("scan"))
    with pytest.raises(KeyError, match="has no 'drak'; it has bad_pixels, bias"):
        calibration["drak"]


def test_changing_a_master_leaves_the_calibration_alone(calibration):
    calibration["flat"].values[:] = 0
    assert np.nanmedian(calibration["flat"]) == pytest.approx(1, abs=0.01)


def test_a_master_of_two_dates_must_be_chosen(calibration):
    (dark,) = parts_of(calibration.select(kind="dark"))
    later = CalibrationPart({**dark.attrs, "identity": "later", "mjd": dark.attrs["mjd"] + 10}, dark.load() * 2)
    both = Calibration([*parts_of(calibration), later])
    with pytest.raises(sd.InputError, match=r"more than once .*2026-12-21.*2026-12-31.*select"):
        both["dark"]
    np.testing.assert_array_equal(both.select(date="2026-12-31")["dark"], 2 * calibration["dark"])


def test_the_repr_lists_each_part(calibration):
    assert "optics    2026-12-21 05:13  14 frames  camera IFS, 192 × 192 pixels, mode LowRes-L" in repr(calibration)


def test_the_matrix_reproduces_the_slope(calibration, night):
    slope = sd.fit_ramps(sd.open_reads(night.paths("science")[0]), calibration).compute()
    cube = sd.extract(slope, calibration, shift=(0, 0)).compute()
    model = calibration.rectification_matrix("LowRes-L") @ np.nan_to_num(cube.flux.values).ravel()
    pulls = (slope.rate - model.reshape(slope.rate.shape) - cube.background) / np.sqrt(slope.variance)
    assert 0.5 < float(np.abs(pulls.where(slope.dq == 0)).median()) / 0.6745 < 1.2
    with pytest.raises(sd.InputError, match="has a scan of LowRes-L; calibrate from a scan of LowRes-M"):
        calibration.rectification_matrix("LowRes-M")


def test_a_stored_calibration_travels_as_addresses(calibration):
    calibration["dark"], calibration["lens_flat"]
    assert len(pickle.dumps(calibration)) < 20_000 < calibration["dark"].nbytes


def test_saving_adds_to_a_store_that_plain_xarray_reads(calibration, tmp_path):
    calibration.select(kind="dark").save(tmp_path / "cal")
    calibration.select(kind="flat").save(tmp_path / "cal")
    assert [part.kind for part in parts_of(tmp_path / "cal")] == ["dark", "flat"]
    np.testing.assert_array_equal(xr.open_zarr(next(tmp_path.glob("cal/dark-*"))).dark, calibration["dark"])


def test_a_part_that_lost_a_chunk_is_absent(calibration_path, tmp_path):
    store = shutil.copytree(calibration_path, tmp_path / "cal")
    next(store.glob("dark-*/dark/c*")).unlink()
    assert "dark" not in sd.open_calibration(store).variables


def test_other_folders_are_neither_opened_nor_written(calibration, tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(sd.InputError, match="is not a calibration"):
        sd.open_calibration(tmp_path)
    with pytest.raises(sd.InputError, match="holds files"):
        calibration.save(tmp_path)


@pytest.mark.parametrize("run", [sd.reduce, sd.calibrate])
def test_an_array_in_place_of_files_is_refused(night, run, tmp_path):
    reads = sd.open_reads(night.paths("science")[0])
    for array in (reads, reads.data, reads.to_dataset(name="reads")):
        with pytest.raises(sd.InputError, match="is an array"):
            run(array, tmp_path)
