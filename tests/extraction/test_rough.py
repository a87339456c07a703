"""Optics that move, a real sky, stray light, wings and stripes: each is recovered, and each is named if left in."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import scales_dask as sd
from benchmarks.optical_bench import Bench, part_of, slope_of, stars
from scales_dask.calibration.calibration import parts_of
from scales_dask.core import flags
from scales_dask.core.errors import ScalesWarning
from scales_dask.measure.optics.lens_flat import measure_lens_flat
from scales_dask.simulate import Optics, Scene, Spot
from scales_dask.simulate.scenes import stray_light

pytestmark = pytest.mark.filterwarnings("error::scales_dask.core.errors.ScalesWarning")
SKY = Scene(sky=150, star=0, airmass=1.3, water=1.4)
STAR = replace(SKY, star=3000, sharpness=2)


@pytest.fixture(scope="module")
def wide(once):
    """More lenslets, on another lattice, with the dispersion reversed and light beyond the band."""
    optics = Optics(shape=(384, 384), pitch=20.1, tilt=-18.4, direction=-1, spill=0.02, lenslets=(14, 15))
    return once("wide", lambda _: Bench.calibrated(optics))


def error_of(bench, light, cube):
    """Each spaxel's error in white light, over the mean spaxel's light."""
    truth = bench.truth(light, cube)[2:-2]
    return (cube.flux.values[2:-2] - truth).mean(axis=0) / truth.mean()


def judged(slope, cal, words, **options):
    with pytest.warns(ScalesWarning, match=f"frame0.fits: its cubes are (doubtful|bad): .*{words}"):
        cube = sd.extract(slope, cal, "optimal", **options).compute()
    assert cube.verdict != "good" and words in cube.verdict_reasons.item()
    return cube


def striped(shape):
    rng = np.random.default_rng(5)
    rows = rng.normal(0, 1.5, (shape[0], 4)) + 12 * gaussian_filter(rng.normal(0, 1, (shape[0], 4)), (15, 0))
    return (rows + np.array([3, -3, 1, -1])).repeat(shape[1] // 4, axis=1) + rng.normal(0, 0.7, shape[1])


@pytest.mark.parametrize(
    ("dx", "dy", "turn"), [(0, 0, 0), (0.2, -0.5, 0), (-3.1, 5.2, 0.05), (9, 9, -0.1), (-9, 8.5, 0), (6.4, -9, 0.02)]
)
def test_the_shift_and_the_turn_are_measured_on_the_sky(wide, dx, dy, turn):
    cube = sd.extract(wide.observe(STAR, shift=(dx, dy, turn), background=20, bad=0.016), wide.cal).compute()
    np.testing.assert_allclose([cube.shift_x, cube.shift_y], [dx, dy], atol=0.08)
    assert cube.turn == pytest.approx(turn, abs=0.005)
    assert cube.drift_error < 0.08 and (cube.verdict, cube.verdict_reasons) == ("good", "")
    assert np.abs(error_of(wide, STAR, cube)).mean() < 0.01


def test_the_gap_between_two_traces_does_not_pass_for_a_feature_of_the_sky():
    bench = Bench.calibrated(Optics(trace_length=57.0))
    for row, column in (2, 1), (3, 2), (2, 3):
        brightness = np.full(bench.optics.grid, 0.02)
        brightness[row::5, column::4] = 1.5
        slope = bench.observe(lambda w, each=brightness: bench.optics.even(2000)(w)[:, None, None] * each)
        cube = sd.extract(slope, bench.cal, "optimal").compute()
        np.testing.assert_allclose([cube.shift_x, cube.shift_y], 0, atol=0.05)
        assert cube.drift_error < 0.05


def test_the_sky_is_followed_where_light_beyond_the_band_favours_a_nearer_place():
    bench = Bench.calibrated(Optics(spill=0.03))
    cube = sd.extract(bench.observe(SKY, shift=(-2.3, -7), background=20, bad=0.016), bench.cal, "optimal").compute()
    np.testing.assert_allclose([cube.shift_x, cube.shift_y], [-2.3, -7], atol=0.08)


def test_they_are_measured_in_medium_resolution():
    optics = Optics("MedRes-L", shape=(420, 2048))
    bench = Bench.calibrated(optics, np.linspace(*optics.band, 12))
    cube = sd.extract(bench.observe(SKY, shift=(-7.3, 4.4)), bench.cal, "optimal").compute()
    np.testing.assert_allclose([cube.shift_x, cube.shift_y], [-7.3, 4.4], atol=0.08)


@pytest.mark.parametrize("light", [Scene(), Scene(sky=0, star=3000)], ids=["made-up lines", "smooth"])
def test_without_the_atmospheres_features_unmoved_traces_stay(wide, light):
    cube = sd.extract(wide.observe(light), wide.cal, "optimal").compute()
    assert cube.drift_error < 0.05 and np.hypot(cube.shift_x, cube.shift_y) < 0.02
    assert (cube.verdict, cube.verdict_reasons) == ("good", "")


@pytest.mark.parametrize("shift", [(3.3, -1.07), (6.2, -2), (1.5, 5)])
def test_a_smooth_spectrum_is_placed_by_the_bands_edges_as_well_as_by_a_given_shift(bench, shift):
    light = stars(bench.optics)
    for given in (None, shift):
        cube = sd.extract(bench.observe(light, shift=shift), bench.cal, shift=given).compute()
        assert np.hypot(cube.shift_x - shift[0], cube.shift_y - shift[1]) < 0.08
        assert float(abs(cube.flux / bench.truth(light, cube) - 1).median()) < 0.02


@pytest.mark.parametrize(
    ("shift", "options", "words"),
    [
        ((0.2, -0.6), {"skip": "drift"}, "the spectrum lies 0.6"),
        ((0.6, 0.2), {"skip": "FLEXURE"}, "beside the shift that was used"),
        ((6.3, 2.1), {"shift": (0, 0)}, "light lies where the scan has no trace"),
    ],
)
def test_a_shift_that_is_not_followed_is_named(wide, shift, options, words):
    assert "drift" not in judged(wide.observe(SKY, shift=shift), wide.cal, words, **options).corrections.item()


@pytest.mark.parametrize("name", ["background", "stripes"])
def test_what_lies_between_the_traces_is_removed_or_named(wide, name):
    added = 30 * stray_light(wide.optics.shape) if name == "background" else striped(wide.optics.shape)
    clean, slope = wide.observe(SKY), wide.observe(SKY, background=added)
    if name == "stripes":  # as `fit_ramps` counts them
        slope["variance"] = slope.variance + np.float32(added.var())
        slope = slope.assign_coords(stripe_covariance_2=added.var() - 0.49, stripe_covariance_20=added.var() - 0.49)
    tidy, mended = (error_of(wide, SKY, sd.extract(each, wide.cal, "optimal").compute()) for each in (clean, slope))
    left = error_of(wide, SKY, judged(slope, wide.cal, name, skip=name))
    assert (mended - tidy).std() < 0.15 * (left - tidy).std() and abs((mended - tidy).mean()) < 0.005


def test_far_wings_are_removed_or_named(wide):
    light = replace(SKY, sky=20, star=8000, sharpness=3, speckles=0, contrast=0)
    bench = Bench.calibrated(replace(wide.optics, far_wings=0.1))
    slope = bench.observe(light)
    cubes = sd.extract(slope, bench.cal).compute(), judged(slope, bench.cal, "wings", skip=["wings", "background"])
    truth = bench.truth(light, cubes[0])[2:-2].mean(axis=0)
    y, x = np.indices(truth.shape) - (np.array(truth.shape)[:, None, None] - 1) / 2
    ring = (np.hypot(y, x) > 1.9) & (np.hypot(y, x) < 3)
    flux = [cube.flux.values[2:-2].mean(axis=0) for cube in cubes]
    mended, left = (abs((each * truth.max() / each.max() - truth)[ring].mean()) / truth.max() for each in flux)
    assert mended < 3e-4 and mended < left / 4


@pytest.mark.parametrize("method", ["optimal", "chi2"])
def test_the_corrections_do_no_harm_where_there_is_nothing_to_correct(wide, method):
    slope = wide.observe(STAR, background=10)
    on, off = (sd.extract(slope, wide.cal, method, skip=skip).compute() for skip in ((), "background,wings,stripes"))
    assert float(((on.flux - off.flux) / on.variance**0.5).std()) < 0.15
    np.testing.assert_allclose(on.variance, off.variance, rtol=0.02)
    assert off.verdict == "good" and off.corrections == "flexure,drift,curvature,lines"


def test_deep_bands_leave_no_bias(wide):
    for light in (Scene(sky=0, star=20000, sharpness=0.3, airmass=2), SKY):
        for method in ("optimal", "chi2"):
            cube = sd.extract(wide.observe(light), wide.cal, method).compute()
            assert abs(error_of(wide, light, cube).mean()) < 0.006


def test_faults_that_nothing_models_are_never_good(wide):
    shape = wide.optics.shape
    blurred = replace(wide.optics, spot=Spot(width=1.25 * wide.optics.spot.width))
    judged(slope_of(blurred.image(SKY)), wide.cal, "wider than the scan's")
    ghost = 25 * (np.hypot(*(np.indices(shape) - np.array([150, 230])[:, None, None])) < 25)
    judged(wide.observe(SKY, background=ghost), wide.cal, "stray light between the traces")
    judged(slope_of(replace(wide.optics, pitch=19.3).image(SKY)), wide.cal, "")
    faint = wide.observe(replace(SKY, sky=10))
    judged(faint.assign(variance=4 * faint.variance), wide.cal, "so the errors are wrong")
    faint.dq.values[:150] |= flags.DO_NOT_USE
    assert judged(faint, wide.cal, "of the pixels cannot be used").verdict == "bad"


def test_a_cube_takes_over_its_slopes_verdict(wide):
    slope = wide.observe(SKY).assign_coords(verdict="doubtful", verdict_reasons="there is no flat")
    cube = sd.extract(slope, wide.cal, "optimal").compute()
    assert (cube.verdict, cube.verdict_reasons) == ("doubtful", "there is no flat")


def test_the_lenslet_flats_noise_is_in_the_errors_and_cancels_with_the_sky(wide):
    optics = parts_of(wide.cal)[0]
    lamp = slope_of(wide.optics.image(wide.optics.even(60)), seed=9, IMTYPE="FLATLENS")
    cal = sd.Calibration([optics, part_of("lensflat", measure_lens_flat([lamp], {"optics": optics}), wide.optics)])
    light = wide.optics.even(5000)
    cube = sd.extract(wide.observe(light), cal, "optimal").compute()
    sums = (cube.flux - wide.truth(light, cube))[2:-2].sum("wavelength")
    stated = float(sd.spectrum(cube, 6, 6).covariance[2:-2, 2:-2].sum()) ** 0.5
    assert cube.flat_error > 0.004 and float(sums.std()) == pytest.approx(stated, rel=0.25)
    less = sd.extract(wide.observe(light), cal, "optimal", sky=wide.observe(light, 1)).compute()
    assert float((less.flux / less.variance**0.5).std()) == pytest.approx(1, abs=0.06)
