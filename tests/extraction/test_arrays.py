"""Cubes as chunked arrays: leading dimensions, slices that cost a part, and facts that survive."""

import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from dask.utils import key_split

import scales_dask as sd
from benchmarks.optical_bench import Bench, slope_of, stars
from scales_dask.calibration.calibration import parts_of
from scales_dask.calibration.parts import CalibrationPart
from scales_dask.extraction import blocks
from scales_dask.instrument.labels import with_labels
from scales_dask.simulate import Optics


def tasks_run(lazy):
    """The values, and how many blocks were fitted for them. Fused tasks would hide their names."""
    names = []
    with (
        Callback(pretask=lambda key, *_: names.append(key_split(key))),
        dask.config.set({"optimization.fuse.active": False}),
    ):
        return lazy.compute(scheduler="synchronous"), names.count("optimal")


def dated(cal, mjd):
    return [CalibrationPart({**part.attrs, "mjd": mjd}, part.origin) for part in parts_of(cal)]


@pytest.fixture(scope="module")
def slopes(bench):
    light = stars(bench.optics)
    return [
        with_labels(bench.observe(light, k, shift=(0.3 * k, -0.1 * k), background=k, MJD=61000.0 + 100 * k))
        for k in range(3)
    ]


@pytest.mark.parametrize("method", ["optimal", "chi2"])
def test_a_spaxel_costs_one_block_of_one_exposure(bench, slopes, method):
    cubes = sd.extract(xr.concat(slopes, "exposure", coords="different", compat="equals"), bench.cal, method, block=4)
    assert cubes.flux.chunks == ((1, 1, 1), (cubes.sizes["wavelength"],), (4, 4), (4, 3, 3))
    spaxel, fitted = tasks_run(cubes.flux.isel(exposure=2, lens_y=5, lens_x=1))
    alone = sd.extract(slopes[2], bench.cal, method, block=4)
    assert fitted == 1
    np.testing.assert_array_equal(spaxel, alone.flux[:, 5, 1])
    assert spaxel.time == np.datetime64("2026-06-09")
    np.testing.assert_allclose(cubes.shift_x, [0, 0.3, 0.6], atol=0.01)


def test_chi2_blocks_start_from_the_optimal_block_of_their_row(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VOXELS", 220)
    bench = Bench.calibrated(optics := Optics(shape=(200, 200)))
    line = optics.monochromatic(3.3, 30000)
    line[:, 90:] = 0  # so that some blocks have no line
    slope = slope_of(optics.image(stars(optics)) + line, bad=0.016).chunk()
    cubes = {method: sd.extract(slope, bench.cal, method, shift=(0, 0)) for method in ("optimal", "chi2")}
    assert [cube.flux.data.numblocks for cube in cubes.values()] == [(1, 2, 1), (1, 2, 4)]
    assert tasks_run(xr.Dataset({method: cube.flux for method, cube in cubes.items()}))[1] == 2
    for method, cube in cubes.items():
        assert tasks_run(cube.flux[:, 1, 7])[1] == 1
        cube, whole = dask.compute(cube, sd.extract(slope, bench.cal, method, shift=(0, 0), block=100))
        assert (abs(cube.flux - whole.flux) / whole.variance**0.5).max() < 0.02
        np.testing.assert_allclose(cube.variance, whole.variance, rtol=1e-5)
        np.testing.assert_allclose(cube.correlation, whole.correlation, atol=1e-5)
        np.testing.assert_array_equal(cube.dq, whole.dq)


def test_both_methods_share_their_first_steps(bench, slopes):
    slope = slopes[0].chunk(y=50)
    both = xr.Dataset({method: sd.extract(slope, bench.cal, method, block=4).flux for method in ("optimal", "chi2")})
    assert tasks_run(both)[1] == 6


def test_each_exposure_takes_its_own_scan(bench, slopes):
    later = Bench.calibrated(bench.optics.shifted(9, 4))
    cal = sd.Calibration([*dated(bench.cal, 61000), *dated(later.cal, 61300)])
    pair = [slopes[0], with_labels(later.observe(stars(bench.optics), 7, MJD=61290.0))]
    cubes = sd.extract(xr.concat(pair, "exposure", coords="different", compat="equals"), cal).compute()
    for k, own in enumerate((bench, later)):
        np.testing.assert_array_equal(cubes.flux[k], sd.extract(pair[k], own.cal).flux)
    np.testing.assert_allclose(cubes.detector_x.diff("exposure"), 9, atol=0.02)
    assert "CALOPTIC" not in cubes.attrs


def test_scans_with_other_lenslets_are_not_joined(bench, slopes):
    other = Bench.calibrated(Optics(shape=bench.optics.shape, lenslets=(6, 7)))
    cal = sd.Calibration([*dated(bench.cal, 61000), *dated(other.cal, 61200)])
    with pytest.raises(sd.InputError, match=r"other lenslets or wavelength bins .* extract them apart"):
        sd.extract(xr.concat(slopes, "exposure", coords="different", compat="equals"), cal)


def test_skies_may_be_one_array(bench, slopes):
    night = xr.concat(slopes, "exposure", coords="different", compat="equals")
    cubes = sd.extract(night, bench.cal, sky=night.isel(exposure=[1, 2]), block=5).compute()
    one = sd.extract(slopes[0], bench.cal, sky=slopes[1:], block=5).compute()
    for name in ("flux", "variance", "dq", "correlation", "common_variance"):
        np.testing.assert_array_equal(cubes[name][0], one[name])
    assert cubes.attrs["NSKY"] == 2


def test_a_slope_that_is_cut_or_flipped_is_refused(bench, slopes):
    for rows in (slice(10, None), slice(None, None, -1)):
        with pytest.raises(sd.InputError, match="extract the whole frame"):
            sd.extract(slopes[0].isel(y=rows), bench.cal)


def test_a_spectrum_needs_no_attrs(night, calibration, tmp_path):
    slope = sd.fit_ramps(sd.open_reads(night.paths("science")[0]), calibration)
    cube = sd.extract(slope.drop_attrs(), calibration).drop_attrs()
    cube.to_zarr(tmp_path / "cube.zarr", consolidated=False)
    found = sd.spectrum(xr.open_zarr(tmp_path / "cube.zarr", consolidated=False), 4, 3, 2)
    assert cube.stripe_variance > 0
    xr.testing.assert_equal(found.covariance, sd.spectrum(sd.extract(slope, calibration), 4, 3, 2).covariance)
