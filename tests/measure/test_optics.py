"""The calibration finds any optics, or says that it cannot."""

from dataclasses import replace

import numpy as np
import pytest

import scales_dask as sd
from benchmarks.optical_bench import Bench, part_of, scan_of, slope_of, stars
from scales_dask.calibration import choice
from scales_dask.calibration.calibration import Calibration, as_calibration, parts_of
from scales_dask.core import flags
from scales_dask.core.errors import InputError, ScalesWarning
from scales_dask.extraction.psflet import Optics as Measured
from scales_dask.instrument.labels import from_attrs, labels
from scales_dask.measure.optics.frames import spots_of
from scales_dask.measure.optics.lens_flat import measure_lens_flat
from scales_dask.measure.optics.scan import measure_optics
from scales_dask.simulate import Optics, Scene, Spot

SMALL = Optics(shape=(200, 200))
SLICED = Optics("MedRes-L", shape=(330, 2048))
EVEN = np.linspace(2.9, 4.15, 14)
UNEVEN = 2.9 + 1.25 * np.array([0.02, 0.05, 0.07, 0.12, 0.15, 0.2, 0.48, 0.52, 0.8, 0.9, 0.93, 0.98])
TRAITS = {
    "square, pitch 18": (replace(SMALL, pitch=18, rotation=0, shear=0, distortion=0), None),
    "sheared, pitch 21": (replace(SMALL, pitch=21, shear=0.03), None),
    "turned left": (replace(SMALL, rotation=3, pitch=18), None),
    "turned right and distorted": (replace(SMALL, rotation=-3, distortion=0.01), None),
    "dispersion downward": (replace(SMALL, direction=-1, tilt=-18.4), None),
    "dead lenslets": (replace(SMALL, dead=((0, 0), (3, 3), (3, 4))), None),
    "small field off centre": (replace(SMALL, shape=(300, 300), lenslets=(6, 7), offset=(40, -30)), None),
    "square spots": (replace(SMALL, spot=Spot(square=True)), None),
    "lopsided spots": (replace(SMALL, spot=Spot(lopsided=0.3)), None),
    "wide spots": (replace(SMALL, spot=Spot(width=1.4)), None),
    "12 uneven wavelengths": (SMALL, UNEVEN),
    "60 wavelengths": (replace(SMALL, shape=(160, 160)), np.linspace(2.9, 4.15, 60)),
    "wide band": (replace(SMALL, mode="LowRes-KLM", curvature=0.5), np.linspace(2, 5.2, 12)),
    "slicer": (replace(SLICED, dead=((5, 5),)), None),
    "slicer, with spots off the end": (replace(SLICED, mode="MedRes-M", offset=(70, 0), direction=-1), None),
}


def measured(slopes):
    return Measured.from_dataset(measure_optics(slopes, {}))


def track_error(found, optics):
    """The greatest distance of a measured track from the true one that is nearest to it at the band's middle."""
    wavelengths = np.linspace(*found.scanned, 7)
    truth, tracks = np.reshape(optics.positions(wavelengths), (2, 7, -1)), found.positions(wavelengths)
    nearest = np.hypot(*(tracks[:, :, 3, None] - truth[:, None, 3])).argmin(axis=1)
    inside = ((tracks > 8) & (tracks < np.array(optics.shape)[::-1, None, None] - 9)).all(axis=0)
    return np.hypot(*(tracks - truth[..., nearest].swapaxes(1, 2)))[inside].max()


@pytest.mark.parametrize("trait", TRAITS)
def test_cubes_are_true(trait):
    optics, wavelengths = TRAITS[trait]
    bench, light = Bench.calibrated(optics, wavelengths), stars(optics)
    x, y = optics.positions(np.mean(optics.band))
    live = (optics.throughput > 0) & (x < optics.shape[1] - 12)
    slope = bench.observe(light, background=7, bad=0.016)
    for method, tolerance in (("chi2", 0.015), ("optimal", 0.025)):
        cube = sd.extract(slope, bench.cal, method).compute()
        assert cube.flux.shape[1:] == optics.grid
        assert np.hypot(cube.detector_x.values - x, cube.detector_y.values - y)[live].max() < 0.06
        assert np.isnan(cube.flux.values[:, optics.throughput == 0]).all()
        assert (cube.dq.values[:, optics.throughput == 0] & flags.DO_NOT_USE).all()
        flux, truth = (values[2:-2, live] for values in (cube.flux.values, bench.truth(light, cube)))
        assert np.abs(np.nanmedian(flux / truth - 1, axis=1)).max() < tolerance
        assert np.abs(np.nansum(flux, axis=0) / truth.sum(axis=0) - 1).max() < 2 * tolerance
    assert abs(cube.background - 7) < 0.4


def test_sharp_lopsided_spots_are_modelled_to_the_noise():
    """Their centroid depends on how it is measured, and the tracks and the psflet must not both make up for that."""
    optics = replace(SMALL, spot=Spot(width=0.5, lopsided=0.3))
    bench = Bench.calibrated(optics)
    assert sd.extract(bench.observe(stars(optics)), bench.cal).reduced_chi2 < 1.04


def test_spots_little_wider_than_a_pixel_are_modelled_to_the_noise():
    optics = replace(SMALL, spot=Spot(width=0.45))
    bench, light = Bench.calibrated(optics), stars(optics)
    cube = sd.extract(bench.observe(light), bench.cal).compute()
    assert ((cube.flux - bench.truth(light, cube)) / cube.variance**0.5)[2:-2].std() < 1.25


def test_a_field_that_overfills_the_detector_with_nothing_to_tell_lenslets_apart():
    optics = replace(SMALL, lenslets=(16, 16), throughput_scatter=0, rotation=2)
    assert track_error(measured(scan_of(optics, UNEVEN)), optics) < 0.05


def test_a_gap_longer_than_the_pitch_is_bridged_by_the_lenslets_pattern():
    wavelengths = 2.9 + 1.25 * np.r_[np.linspace(0, 0.2, 6), np.linspace(0.8, 1, 6)]
    optics = replace(SMALL, curvature=0.4)
    assert track_error(measured(scan_of(optics, wavelengths)), optics) < 0.05


def test_a_scan_too_sparse_to_follow_is_refused():
    optics = replace(SMALL, lenslets=(16, 16), throughput_scatter=0)
    with pytest.raises(InputError, match="cannot be followed"):
        measured(scan_of(optics, np.linspace(2.9, 4.15, 5)))


def test_a_frame_with_the_wrong_wavelength_is_left_out():
    with pytest.warns(ScalesWarning, match=r"3417\.0 nm is left out: its spots lie 1\.\d pixels"):
        found = measured(scan_of(SMALL, EVEN, np.where(np.arange(14) == 5, 3.417, EVEN)))
    assert track_error(found, SMALL) < 0.03


def test_a_frame_with_the_lamp_off_is_left_out():
    slopes = scan_of(SMALL)
    slopes[6] = slope_of(np.full(SMALL.shape, 5.0), IMTYPE="CALUNIT", MONOWAVE=slopes[6].attrs["MONOWAVE"])
    with pytest.warns(ScalesWarning, match="3476.9 nm is left out"):
        assert track_error(measured(slopes), SMALL) < 0.03


def test_an_unsteady_monochromator_is_reported_with_its_residuals():
    jitter = np.resize([1, -1], 14)
    with pytest.warns(ScalesWarning, match=r"solution is poor: frames miss a smooth track by 0\.[23]\d pixels"):
        measured(scan_of(SMALL, EVEN + 0.006 * jitter, EVEN))
    with pytest.raises(InputError, match="no smooth solution"):
        measured(scan_of(SMALL, EVEN + 0.025 * jitter, EVEN))


def test_frames_without_spots_and_short_scans_are_refused():
    blank = [slope_of(np.ones((160, 160)), seed=k, IMTYPE="CALUNIT", MONOWAVE=3000 + 80 * k) for k in range(12)]
    with pytest.raises(InputError, match="in most frames only 0 spots"):
        measured(blank)
    with pytest.raises(InputError, match="3 usable wavelengths"):
        measured(scan_of(SMALL, EVEN[:3]))


def test_bins_beyond_a_short_scan_are_flagged():
    with pytest.warns(ScalesWarning, match="covers only"):
        bench = Bench.calibrated(SMALL, np.linspace(2.9, 3.5, 12))
    unusable = (sd.extract(bench.observe(stars(SMALL)), bench.cal).dq & flags.DO_NOT_USE).astype(bool)
    assert unusable.sel(wavelength=slice(3.8, None)).all()
    assert not unusable.sel(wavelength=slice(None, 3.5)).any()


def test_repeated_frames_are_combined_without_their_outliers():
    slopes = [s.copy(deep=True) for s in scan_of(SMALL) for _ in range(3)]
    for slope in slopes[::3]:
        slope.rate.values[::31, ::23] += 3000
    assert track_error(measured(slopes), SMALL) < 0.03


def test_the_wavelengths_come_from_the_coordinates():
    slopes = [slope.assign_coords(labels(from_attrs(slope))).assign_attrs(MONOWAVE=3000) for slope in scan_of(SMALL)]
    assert track_error(measured([slope.chunk(y=70) for slope in slopes[::-1] + slopes[:2]]), SMALL) < 0.03


def test_a_dark_lenslet_at_a_slits_end_does_not_shift_the_map():
    optics = replace(SLICED, dead=((0, 1),))  # the first spot of the lowest slit
    with pytest.warns(ScalesWarning, match="end of a slit"):
        found = measured(scan_of(optics, EVEN[::2]))
    np.testing.assert_allclose(found.on_grid(found.positions(3.5)), optics.positions(3.5), atol=0.1)


def test_hits_on_the_reference_pixels_are_no_spots():
    slope = scan_of(SMALL)[3]
    frame = [slope[name].values.copy() for name in ("rate", "variance", "dq")]
    clean = spots_of(frame, 0)
    for edge in (np.s_[0, ::15], np.s_[-4, ::15], np.s_[::15, 3], np.s_[::15, -1]):
        frame[0][edge] += 10 * clean.peak
    np.testing.assert_array_equal(spots_of(frame, 0).xy, clean.xy)


def test_a_stray_spot_in_line_with_a_slit_does_not_lengthen_it():
    slopes = [slope.copy(deep=True) for slope in scan_of(SLICED, EVEN)]
    for frame in (2, 9):
        x, y = (round(each[0, 1]) for each in SLICED.positions(EVEN[frame]))  # the lowest slit's first spot
        slopes[frame].rate.values[y, x - 19] += 3 * np.nanmax(slopes[frame].rate.values)
    found = measured(slopes)
    np.testing.assert_allclose(found.on_grid(found.positions(3.5)), SLICED.positions(3.5), atol=0.1)


def test_the_lenslet_flat_is_the_throughput(bench):
    flat = bench.cal["lens_flat"].values
    np.testing.assert_allclose(flat[0], bench.optics.throughput, atol=0.004)
    assert np.abs(flat[1:]).max() < 0.004


def test_the_lenslet_flat_follows_a_throughput_that_varies_with_wavelength(bench):
    optics = bench.optics
    tilt = 0.05 * np.random.default_rng(3).standard_normal(optics.grid)
    tilt -= np.median(tilt)
    lamp = optics.image(lambda w: optics.even(1500)(w)[:, None, None] * (1 + tilt * (w[:, None, None] - 3.525) / 0.625))
    flat = measure_lens_flat([slope_of(lamp)], {"optics": parts_of(bench.cal)[0]}).lens_flat.values
    np.testing.assert_allclose(flat[1] / flat[0], tilt, atol=0.012)


def test_an_unlit_lenslet_flat_is_refused_and_a_missing_one_is_named(bench):
    part = parts_of(bench.cal)[0]
    with pytest.raises(InputError, match="too little light"):
        measure_lens_flat([slope_of(np.zeros(bench.optics.shape))], {"optics": part})
    older, slope = part.load().drop_vars("lens_flat").copy(), bench.observe(bench.optics.even(500))
    del older.attrs["lens_flat_error"]  # as the first release stored it
    with pytest.warns(ScalesWarning, match="take FLATLENS frames in LowRes-L"):
        cube = sd.extract(slope, Calibration([part_of("optics", older, bench.optics)]))
    spectrum = cube.flux[2:-2].sum("wavelength").values
    np.testing.assert_allclose(spectrum / np.median(spectrum), bench.optics.throughput, atol=0.01)
    spectrum = sd.extract(slope, Calibration([part])).flux[2:-2].sum("wavelength").values  # with the scan's own flat
    np.testing.assert_allclose(spectrum / np.median(spectrum), 1, atol=0.01)


def test_a_star_taken_for_a_lenslet_flat_gives_a_warning(bench):
    [optics] = choice.of_kind(as_calibration(bench.cal), "optics")
    with pytest.warns(ScalesWarning, match="throughput scatters by .* light the whole field evenly"):
        measure_lens_flat([bench.observe(Scene(sky=300, star=3000), IMTYPE="FLATLENS")], {"optics": optics})
