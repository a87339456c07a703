"""Cubes against injected truth, scipy's solver and plain linear algebra."""

from dataclasses import replace

import dask
import numpy as np
import pytest
from scipy.optimize import lsq_linear
from scipy.special import ndtr

import scales_dask as sd
from benchmarks.optical_bench import PLAIN, Bench, bounded_system, slope_of, stars
from scales_dask.core import flags
from scales_dask.simulate import Optics, Scene, Spot

METHODS = ("optimal", "chi2")


def pulls(bench, light, cube):
    return ((cube.flux - bench.truth(light, cube)) / cube.variance**0.5).values[2:-2]


def test_chi2_is_scipys_bounded_solution(bench):
    slope = bench.observe(stars(bench.optics, sky=1.5, contrast=300), background=3, bad=0.016)
    cube = sd.extract(slope, bench.exact, shift=(0, 0), skip=PLAIN).compute()
    matrix, data, upper = bounded_system(slope, bench.cal, cube)
    reference = lsq_linear(matrix, data, (0, upper), tol=1e-13, lsmr_tol=1e-10).x.reshape(cube.flux.shape)
    held = cube.dq.values & flags.AT_BOUND > 0
    assert 0.05 < held.mean() < 0.5
    assert (cube.flux.values[held] == 0).all()
    assert np.abs((cube.flux - reference) / cube.variance**0.5).max() < 0.02


@pytest.mark.parametrize("bad", [0.016, 0.3])
def test_the_sweeps_stop_only_when_more_would_change_nothing(bench, monkeypatch, bad):
    slope = bench.observe(stars(bench.optics, sky=3, contrast=30_000), bad=bad, background=2)
    cube = sd.extract(slope, bench.exact, "chi2").compute()
    monkeypatch.setattr("scales_dask.extraction.least_squares.CAUTION", 1e9)
    thorough = sd.extract(slope, bench.exact, "chi2").compute()
    allowed = np.hypot(0.01 * cube.variance**0.5, 1e-5 * cube.flux)  # a star at 2000σ shows float32's rounding
    assert 0 < (abs(cube.flux - thorough.flux) / allowed).max() < 0.9


def test_variance_and_correlation_are_those_of_the_whole_inverse(bench):
    slope = bench.observe(stars(bench.optics), bad=0.016)
    cube = sd.extract(slope, bench.exact, shift=(0, 0), skip=PLAIN).compute()
    matrix = bounded_system(slope, bench.cal, cube)[0]
    inverse = np.linalg.inv((matrix.T @ matrix).toarray())
    np.testing.assert_allclose(cube.variance.values.ravel(), inverse.diagonal(), rtol=0.03)
    voxels = np.arange(cube.flux.size).reshape(cube.flux.shape)[:, 3, 4]
    exact, found = (
        inverse[np.ix_(voxels, voxels)],
        sd.spectrum(cube.drop_vars("common_variance"), 4, 3).covariance.values,
    )
    np.testing.assert_allclose(found, exact, atol=0.01 * exact.max())
    assert found.sum() == pytest.approx(exact.sum(), rel=0.04)


def test_the_curvature_is_a_filter_of_the_plain_fit_and_its_covariance(bench):
    slope = bench.observe(stars(bench.optics), bad=0.016)
    smooth, plain = (
        sd.extract(slope, bench.exact, skip=skip).drop_vars("common_variance") for skip in ((), "curvature")
    )
    smooth, plain = (sd.spectrum(cube, 4, 3) for cube in (smooth, plain))
    difference = np.diff(np.eye(len(plain.flux)), axis=0)
    matrix = np.eye(len(plain.flux)) - difference.T @ difference / 12
    np.testing.assert_allclose(smooth.flux, matrix @ plain.flux.values, rtol=2e-3)
    exact = matrix @ plain.covariance.values @ matrix.T
    np.testing.assert_allclose(smooth.covariance, exact, atol=0.01 * exact.max())
    assert smooth.covariance.sum() == pytest.approx(exact.sum(), rel=0.04)


def test_optimal_is_hornes_estimate_where_traces_are_apart(bench):
    lone = np.zeros(bench.optics.grid)
    lone[4, 5] = 1
    unit = bench.optics.image(lambda w: bench.optics.even(1)(w)[:, None, None] * lone) / bench.optics.throughput[4, 5]
    slope = slope_of(800 * unit)
    rows = unit.sum(axis=1) > 1e-3
    profile, weight = unit[rows] / unit[rows].sum(axis=1, keepdims=True), 1 / slope.variance.values[rows]
    information = (weight * profile**2).sum(axis=1)
    horne = (weight * profile * slope.rate.values[rows]).sum(axis=1) / information
    found = sd.spectrum(sd.extract(slope, bench.exact, "optimal", shift=(0, 0)).drop_vars("common_variance"), 5, 4)
    throughput = bench.optics.throughput[4, 5]
    assert found.flux.sum() * throughput == pytest.approx(horne.sum(), rel=0.004)
    assert found.covariance.sum() * throughput**2 == pytest.approx((1 / information).sum(), rel=0.03)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("distance", [-2, -0.45, 0, 1.1, 2])
def test_flexure_and_background_are_measured(bench, method, distance):
    light, shift = stars(bench.optics), distance * np.array([np.cos(np.radians(18)), -np.sin(np.radians(18))])
    cube = sd.extract(bench.observe(light, shift=shift, background=40, bad=0.016), bench.cal, method).compute()
    np.testing.assert_allclose([cube.shift_x, cube.shift_y], shift, atol=0.01)
    assert cube.background == pytest.approx(40, abs=0.25)
    assert np.std(pulls(bench, light, cube)) == pytest.approx(1, abs=0.08)


def test_flexure_is_found_from_a_lone_star_and_not_invented_from_noise(bench):
    star = sd.extract(bench.observe(Scene(sky=0, sharpness=3), shift=(1.3, -0.42)), bench.cal, "optimal").compute()
    assert star.shift_x == pytest.approx(1.3, abs=0.03)
    dark = sd.extract(slope_of(np.full(bench.optics.shape, 9.0)), bench.cal, "optimal").compute()
    assert np.hypot(dark.shift_x, dark.shift_y) < 5e-3 and np.isnan(dark.shift_error)  # the lenslet flat's


@pytest.mark.parametrize("method", METHODS)
def test_a_given_shift_along_the_traces_keeps_the_wavelengths(bench, method):
    def line(w):
        return bench.optics.even(2000)(w) * np.exp(-0.5 * ((w - 3.6) / 0.04) ** 2)

    cube = sd.extract(bench.observe(line, shift=(0.4, 2.6)), bench.cal, method, shift=(0.4, 2.6), bounds="none")
    spectrum = cube.flux.sel(wavelength=slice(3.4, 3.8)).mean(["lens_y", "lens_x"])
    assert float((spectrum * spectrum.wavelength).sum() / spectrum.sum()) == pytest.approx(3.6, abs=0.001)


@pytest.mark.parametrize(
    "optics",
    [
        Optics(shape=(320, 260), lenslets=(20, 16), rotation=2),
        Optics(shape=(320, 220), spot=Spot(width=1.4)),
        Optics("MedRes-K", shape=(280, 2048)),
    ],
    ids=["overfilled", "wide spots", "slicer"],
)
def test_blocks_do_not_change_the_cube(optics):
    bench = Bench.calibrated(optics, np.linspace(*optics.band, 12))
    slope = bench.observe(stars(optics, sky=3, contrast=2000), bad=0.016, background=2)
    whole, *parts = dask.compute(*(sd.extract(slope, bench.cal, block=side) for side in (100, 2, 5)))
    for cube in parts:
        np.testing.assert_array_equal(np.isnan(cube.flux), np.isnan(whole.flux))
        assert (abs(cube.flux - whole.flux) / whole.variance**0.5).max() < 0.02
        np.testing.assert_allclose(cube.variance, whole.variance, rtol=1e-5)
        assert cube.reduced_chi2 == pytest.approx(whole.reduced_chi2.item(), rel=1e-3)


def test_tiles_do_not_change_the_cube(bench):
    slope = bench.observe(stars(bench.optics))
    tiled = slope.chunk(y=(50, 3, 171), x=100).transpose("x", "y")
    np.testing.assert_array_equal(sd.extract(tiled, bench.cal).flux, sd.extract(slope, bench.cal).flux)


def test_building_reads_slope_and_cube_computes_nothing(night, calibration):
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        slope = sd.fit_ramps(sd.open_reads(night.paths("science")[0]), calibration)
        cubes = [sd.extract(slope, calibration, method, sky=slope, block=3) for method in METHODS]
    assert all(variable.chunks is not None for cube in cubes for variable in cube.data_vars.values())
    assert cubes[1].flux.data.numblocks == (1, 3, 3)


def test_model_and_residual(bench):
    light = stars(bench.optics)
    slope = bench.observe(light, background=5, bad=0.016)
    cube = sd.extract(slope, bench.cal, residuals=True, block=4, shift=(0, 0), skip=PLAIN).compute()
    good = slope.dq.values == 0
    rebuilt = bench.cal.rectification_matrix("LowRes-L") @ cube.flux.values.ravel() + cube.background.item()
    np.testing.assert_allclose(cube.model.values.ravel(), rebuilt, atol=0.01)
    np.testing.assert_allclose((cube.model + cube.residual).values[good], slope.rate.values[good], atol=1e-3)
    assert np.isnan(cube.residual.values[~good]).all()
    chi2 = float((cube.residual**2 / slope.variance).sum())
    assert cube.reduced_chi2 == pytest.approx(chi2 / (good.sum() - cube.flux.size - 1), rel=1e-3)
    assert cube.reduced_chi2 == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("method", METHODS)
def test_unusable_pixels_have_no_say_and_voxels_without_data_are_nan(bench, method):
    light = stars(bench.optics)
    slope = bench.observe(light, bad=0.016)
    x, y = (round(float(at[4, 5])) for at in bench.optics.positions(3.5))
    slope.dq.values[y - 6 : y + 7, x - 4 : x + 5] = flags.DO_NOT_USE | flags.SATURATED
    slope.dq.values[40] = flags.DO_NOT_USE
    slope.rate.values[slope.dq.values > 0] = 1e6
    slope.rate.values[150, 60], slope.variance.values[170, 80:83] = np.nan, (0, np.nan, np.inf)
    cube = sd.extract(slope, bench.cal, method).compute()
    lost = cube.sel(wavelength=3.5, lens_y=4, lens_x=5, method="nearest")
    assert np.isnan(lost.flux) and np.isnan(lost.variance)
    assert lost.dq & ~np.uint16(flags.AT_BOUND) == flags.DO_NOT_USE | flags.SATURATED | flags.LOW_COVERAGE
    usable = cube.dq.values & flags.DO_NOT_USE == 0
    assert usable.mean() > 0.98
    assert np.abs(pulls(bench, light, cube)[usable[2:-2]]).max() < 5


@pytest.mark.parametrize("method", METHODS)
def test_a_frame_with_no_usable_pixel_gives_a_cube_of_nan(bench, method):
    cube = sd.extract(slope_of(np.ones(bench.optics.shape), bad=1), bench.cal, method).compute()
    assert cube.flux.isnull().all() and (cube.dq & flags.DO_NOT_USE).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bins", [1, 5, 20, 54])
def test_any_number_of_bins_is_unbiased_with_true_errors(bench, method, bins):
    light = stars(bench.optics, sky=40, contrast=2)
    cube, twin = (
        sd.extract(bench.observe(light, k), bench.exact, method, bins=bins, bounds="none").compute() for k in (1, 2)
    )
    assert cube.sizes["wavelength"] == bins
    assert (cube.wavelength_low[0], cube.wavelength_high[-1]) == pytest.approx(bench.optics.band)
    assert float(cube.flux.sum() / bench.truth(light, cube).sum()) == pytest.approx(1, abs=0.015)
    scatter = float(((cube.flux - twin.flux) / (cube.variance + twin.variance) ** 0.5).std())
    assert scatter == pytest.approx(1, abs=0.04 + 3 / np.sqrt(2 * cube.flux.size))


def test_the_upper_bound_leaves_an_unresolved_line_alone(bench):
    slope = slope_of(bench.optics.monochromatic(3.53, 5000) + bench.optics.image(bench.optics.even(20)))
    paper, positive = (sd.extract(slope, bench.cal, bounds=bounds).flux for bounds in ("paper", "positive"))
    np.testing.assert_array_equal(paper, positive)


def test_bounds_bias_a_source_at_zero_signal_and_no_bounds_do_not(bench):
    slope = slope_of(np.zeros(bench.optics.shape))
    free, bounded = (sd.extract(slope, bench.cal, bounds=bounds).compute() for bounds in ("none", "paper"))
    assert abs((free.flux / free.variance**0.5).mean()) < 0.04
    assert (bounded.flux / bounded.variance**0.5).mean() == pytest.approx(0.3, abs=0.06)


@pytest.mark.parametrize("method", METHODS)
def test_sky_is_subtracted_cube_from_cube(bench, method):
    sky, seen = Scene(star=0, sky=300), Scene(star=40, sky=300, contrast=0, speckles=0)
    skies = [bench.observe(sky, seed, shift=(0.5, -0.16)) for seed in (1, 2)]
    cube = sd.extract(bench.observe(seen), bench.cal, method, sky=skies).compute()
    alone = sd.extract(bench.observe(sky, 3), bench.exact, method).compute()
    pull = pulls(bench, replace(seen, sky=0), cube)
    # These featureless skies are placed 0.03 pixel off along the traces, which widens the scatter a little.
    assert abs(pull.mean()) < 0.07 and 0.93 < pull.std() < 1.1
    negative = ndtr(-bench.truth(replace(seen, sky=0), cube) / cube.variance.values**0.5).mean()
    assert float((cube.flux < 0).mean()) == pytest.approx(negative, abs=0.02)
    assert float((cube.variance / alone.variance).median()) == pytest.approx(1.5, abs=0.04)
    np.testing.assert_allclose(
        cube.correlation.mean(["lens_y", "lens_x"]), alone.correlation.mean(["lens_y", "lens_x"]), atol=0.02
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "chi"}, "did you mean 'chi2'"),
        ({"bounds": "both"}, "choose from paper"),
        ({"bins": 0}, "from 1 to 21"),
        ({"bins": 10_000}, "from 1 to 21"),
        ({"block": 0}, "at least 1"),
        ({"shift": (np.nan, 0)}, "give dx and dy"),
        ({"method": "optimal", "residuals": True}, "only the χ² fit"),
        ({"sky": slope_of(np.ones((224, 224)), "LowRes-K")}, "is not in the mode"),
    ],
)
def test_bad_arguments_name_the_fix(bench, options, message):
    with pytest.raises(ValueError, match=message):
        sd.extract(slope_of(np.ones((224, 224))), bench.cal, **options)
