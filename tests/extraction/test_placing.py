"""Placing the traces, on light that the model was not made for: the laboratory's, a warm telescope's, and lamps'."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import scales_dask as sd
from benchmarks.optical_bench import Bench, part_of, scan_of, slope_of
from scales_dask.calibration.calibration import parts_of
from scales_dask.calibration.parts import CalibrationPart
from scales_dask.core.errors import ScalesWarning, collected_warnings
from scales_dask.extraction.blocks import Setup
from scales_dask.extraction.kernels.rows import PLAIN_VARIANCE
from scales_dask.extraction.optimal import fit_rows
from scales_dask.extraction.place import Candidate, likeliest_place
from scales_dask.extraction.weights import as_tile, weigh
from scales_dask.measure.optics.scan import measure_optics
from scales_dask.measure.optics.shift import measure_shift
from scales_dask.simulate import Optics, Scene, Spot
from scales_dask.simulate.laboratory import WARM_SKY, laboratory_optics, thermal_image, write_laboratory_night

pytestmark = pytest.mark.filterwarnings("error::scales_dask.core.errors.ScalesWarning")
REMOUNTS = np.random.default_rng(22).uniform(-8, 8, (10, 2)).round(2).tolist()
WARM_STAR = replace(WARM_SKY, star=2500, strehl=0.3, speckles=0.1)
# The team's simulator has traces in line, with little room between them, and too regular to sample all pixel phases.
REGULAR = {"pitch": 18.974, "shear": 0, "rotation": 0, "distortion": 0, "tilt": 18.435, "bow": 0}
BANDS = {
    "K": Optics("LowRes-K", spill=0.08, **REGULAR),
    "L": Optics("LowRes-L", spill=0.03, **REGULAR),
    "KLM": Optics("LowRes-KLM", trace_length=59.5, **REGULAR),
}


@pytest.fixture(scope="module")
def laboratory(once):
    """A scan, and no lenslet flat. The lenslets run off the detector on all sides, so its edges tell nothing."""
    optics = replace(laboratory_optics(), lenslets=(18, 17))
    scan = scan_of(optics, thermal=thermal_image(optics))
    return once(
        "laboratory", lambda _: Bench(optics, sd.Calibration([part_of("optics", measure_optics(scan, {}), optics)]))
    )


@pytest.fixture(scope="module", params=BANDS)
def band(request, once):
    return once(f"regular-{request.param}", lambda _: Bench.calibrated(BANDS[request.param]))


def placed(slope, cal, **options):
    return sd.extract(slope, cal, "optimal", **options)[["shift_x", "shift_y", "drift_error"]].compute()


def miss(cube, shift):
    return float(np.hypot(cube.shift_x - shift[0], cube.shift_y - shift[1]))


def thermal_slope(bench, shift, seed=0):
    return slope_of(thermal_image(bench.optics.shifted(*shift)), seed=seed, bad=0.016)


def in_band(bench, scene):
    """K's sky is faint, and has airglow."""
    if bench.optics.mode == "LowRes-K":
        return replace(scene, star=scene.star / 20, sky=4)
    return replace(scene, sky=60) if bench.optics.mode == "LowRes-KLM" else scene


@pytest.mark.parametrize("shift", [(0, 0), (0.5, 1.5), (-1, -3), *REMOUNTS])
def test_smooth_thermal_traces_are_placed_by_the_scans_own(laboratory, shift):
    cube = placed(thermal_slope(laboratory, shift), laboratory.cal)
    assert miss(cube, shift) < min(0.1, 3 * cube.drift_error) and cube.verdict == "good"


@pytest.mark.parametrize("shift", [(0, -8), *REMOUNTS[:2]])
def test_nothing_overrules_the_days_spots_where_they_are_right(laboratory, shift):
    [optics], moved = parts_of(laboratory.cal), laboratory.optics.shifted(*shift)
    spots = measure_shift(scan_of(moved, [3.3], thermal=thermal_image(moved)), {"optics": optics})
    part = part_of("shift", spots.assign_attrs(inputs=["spots.fits"]), moved)
    cube = placed(thermal_slope(laboratory, shift), sd.Calibration([optics, part]))
    assert miss(cube, shift) < 0.02 and cube.drift_error < 0.03


@pytest.mark.parametrize("distance", [-4, -1.5, 2, 3])
def test_a_move_along_the_traces_alone_is_followed_in_every_band(band, distance):
    shift = distance * np.array([1, 3]) / np.sqrt(10)
    cube = placed(band.observe(in_band(band, WARM_STAR), shift=shift, bad=0.016), band.cal)
    assert miss(cube, shift) < 0.1 and cube.verdict == "good"


def test_a_star_and_its_sky_are_placed_alike_and_leave_no_sky(band):
    scenes = in_band(band, WARM_STAR), in_band(band, WARM_SKY)
    linear = {"bounds": "none", "skip": "lines"}  # so that only the places can leave any
    star, sky = (sd.extract(band.observe(each, seed), band.cal, **linear).compute() for seed, each in enumerate(scenes))
    assert miss(star, (sky.shift_x, sky.shift_y)) < 0.03 and star.verdict == sky.verdict == "good"
    left = sd.subtract_sky(star, sky)
    alone = sd.extract(band.observe(replace(scenes[0], sky=0), 2), band.cal, shift=(0, 0), **linear).compute()
    pulls = (left.flux - alone.flux) / left.variance**0.5
    assert float(abs(pulls[2:-2].median(["lens_y", "lens_x"])).max()) < 0.5


@pytest.mark.parametrize("light", [WARM_SKY, WARM_STAR], ids=["warm telescope", "speckles"])
def test_skies_are_placed_within_their_stated_errors(laboratory, light):
    cubes = [placed(laboratory.observe(light, shift=shift, background=40), laboratory.cal) for shift in REMOUNTS[:4]]
    for cube, shift in zip(cubes, REMOUNTS, strict=False):
        assert miss(cube, shift) < 3 * cube.drift_error and cube.verdict == "good"


def test_unmoved_traces_of_other_optics_are_not_taken_for_their_neighbours():
    for spot, pitch, tilt in (Spot(1.1, square=True), 21.0, 20.0), (Spot(0.6, lopsided=0.2), 18.0, -17.0):
        bench = Bench.calibrated(Optics(spot=spot, pitch=pitch, tilt=tilt))
        for light in (WARM_SKY, Scene()):
            assert miss(placed(bench.observe(light), bench.cal), (0, 0)) < 0.03


def lines(optics):
    places = optics.band[0] + np.ptp(optics.band) * np.array([0.25, 0.45, 0.8])
    return lambda w: optics.even(3000)(w) * np.exp(-0.5 * ((w[:, None] - places) / 0.005) ** 2).sum(axis=1)


@pytest.mark.parametrize("shift", [(0, 0), (0.3, 0.2), (1, 3)])
def test_a_k_sky_with_airglow_that_no_table_has_is_placed_by_the_bands_edges(once, shift):
    bench, rng = once("airglow", lambda _: Bench.calibrated(Optics("LowRes-K", spill=0.02))), np.random.default_rng(3)
    places, heights = rng.uniform(1.97, 2.27, 25), rng.exponential(1, 25)

    def sky(w):
        airglow = np.exp(-0.5 * ((w[:, None] - places) / 0.003) ** 2) @ heights
        return bench.optics.even(50)(w) * (0.15 + airglow + 1.5 * np.exp((w - 2.45) / 0.06))

    cube = placed(bench.observe(sky, shift=shift, bad=0.016), bench.cal)
    assert miss(cube, shift) < 0.15 and cube.verdict == "good"


def test_lines_alone_leave_the_traces_where_they_were_and_cannot_place_moved_ones(bench):
    still = placed(bench.observe(lines(bench.optics)), bench.cal)
    assert miss(still, (0, 0)) < 0.02 and still.verdict == "good"
    with pytest.warns(ScalesWarning, match="place is known only to .* take a CALUNIT frame"):
        moved = placed(bench.observe(lines(bench.optics), shift=(2, 3)), bench.cal)
    assert moved.verdict != "good" and miss(moved, (2, 3)) < 3 * moved.drift_error


def test_a_move_of_half_the_pitch_is_doubted(laboratory):
    with pytest.warns(ScalesWarning, match="place is known only to"):
        assert placed(thermal_slope(laboratory, (9.44, 0)), laboratory.cal).verdict == "bad"


def test_a_calibration_with_no_passband_still_places_a_sky_and_doubts_smooth_light(laboratory):
    [part] = parts_of(laboratory.cal)
    attrs = {name: value for name, value in part.attrs.items() if not name.startswith("passband")}
    cal = sd.Calibration([CalibrationPart(attrs, part.origin)])
    assert miss(placed(laboratory.observe(WARM_SKY, shift=(3, -4)), cal), (3, -4)) < 0.15
    with pytest.warns(ScalesWarning, match="place is known only to"):
        cube = placed(thermal_slope(laboratory, (3, -4)), cal)
    assert miss(cube, (3, -4)) < 2 * cube.drift_error


def test_a_far_better_fit_wins_from_anywhere_and_an_equal_one_raises_the_error():
    drifts = np.arange(-10, 10, 0.01)

    def candidate(across, drift, cost):
        return Candidate(across, 0.02, drifts, -0.5 * (((drifts - drift) / 0.05) ** 2 + cost))

    far = likeliest_place([candidate(0, 0, 100), candidate(-6, 8, 0)])
    assert (far.candidate, round(far.drift, 2)) == (1, 8) and far.error == pytest.approx(0.05, rel=0.1)
    assert likeliest_place([candidate(3, 0, 0), candidate(-3, 0, 0.5)]).error > 2.9


def test_a_sky_that_may_be_placed_otherwise_is_named(bench):
    star, sky = (bench.observe(each, seed) for seed, each in enumerate((WARM_STAR, WARM_SKY)))
    own = sd.extract(star, bench.cal, "optimal")
    with collected_warnings():
        given = sd.extract(sky, bench.cal, "optimal", shift=(0.1, 0.3)).compute()
    unsure = sd.extract(sky, bench.cal, "optimal").compute().assign(drift_error=xr.DataArray(0.4))
    for other in (given, unsure):
        with pytest.warns(ScalesWarning, match="frame0.*may be placed 0.[34].* pixels apart"):
            sd.subtract_sky(own, other).flux[0, 0, 0].compute()


@pytest.mark.parametrize("method", ["optimal", "chi2"])
def test_light_beyond_the_band_stays_out_of_the_end_bins(laboratory, method):
    cube = sd.extract(laboratory.observe(WARM_SKY), laboratory.cal, method).compute()
    ratio = cube.flux.median(["lens_y", "lens_x"]) / laboratory.truth(WARM_SKY, cube)[:, 0, 0]
    np.testing.assert_allclose(ratio[[0, -1]] / ratio.median(), 1, atol=0.08)
    assert method == "optimal" or cube.reduced_chi2 < 1.5


def test_a_sharp_filter_gets_no_guard_bins_and_a_soft_one_no_more_than_fit(bench, band):
    assert Setup(*parts_of(bench.cal)).traces.bins.guards == (0, 0)
    guarded = Setup(*parts_of(band.cal)).traces.bins.guarded
    assert all(guarded) == (band.optics.spill > 0) and sum(guarded) <= 6  # 6 pixels lie between two traces


def test_a_laboratory_night_is_placed_from_its_raw_files(tmp_path):
    night = write_laboratory_night(tmp_path, 192, seed=3)
    cal, shift = sd.calibrate(tmp_path), REMOUNTS[3]
    frame = night.write("science", thermal_image(night.optics.shifted(*shift)))
    cube = placed(sd.fit_ramps(sd.open_reads(frame.path), cal), cal)
    assert miss(cube, shift) < 0.1 and cube.verdict == "good"


def test_of_two_traces_whose_guards_touch_only_one_is_fitted_in_that_row():
    optics = Optics("LowRes-K", shape=(192, 256), trace_length=56.0, spill=0.08, **REGULAR | {"tilt": 17.4})
    traces = Setup(part_of("optics", measure_optics(scan_of(optics), {}), optics), None).traces
    slope = slope_of(np.zeros(optics.shape))
    fluxes = fit_rows(weigh([as_tile(0, slope.rate.values, slope.variance.values, slope.dq.values)]), traces, 0, 1e-5)
    fitted, tables = [], traces.tables
    for lenslet, first in enumerate(fluxes.first_row):
        rows = first + np.flatnonzero(fluxes.values[lenslet, PLAIN_VARIANCE] > 0)
        fitted += zip(rows, np.interp(rows, tables.edge_y[lenslet], tables.edge_x[lenslet]), strict=True)
    row, x = np.transpose(sorted(fitted))
    assert traces.bins.guarded == (2, 2) and np.diff(x)[np.diff(row) == 0].min() > 3


def test_stripes_in_a_faint_sky_are_no_change_of_focus(band):
    stripes = np.random.default_rng(0).normal(0, 0.4, (band.optics.shape[0], 1))
    slope = band.observe(band.optics.even(3), background=stripes)
    with collected_warnings():
        cube = sd.extract(slope, band.cal, "optimal").compute()
    assert "focus" not in cube.verdict_reasons.item()


def test_a_neighbouring_trace_that_is_mostly_dark_is_not_taken_for_the_place():
    # The slicer's three slits are staggered by most of these short traces, and the model knows none of the sky's bumps.
    bench = Bench.calibrated(Optics("MedRes-K", shape=(320, 2048)))
    cube = placed(bench.observe(Scene()), bench.cal)
    assert miss(cube, (0, 0)) < 0.1
