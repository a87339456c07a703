"""`fit_ramps`, with a measured calibration."""

import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

import scales_dask as sd
from scales_dask.calibration.calibration import parts_of
from scales_dask.calibration.parts import CalibrationPart
from scales_dask.core import flags
from scales_dask.core.errors import InputError, ScalesWarning
from scales_dask.core.flags import BAD_PIXEL, DO_NOT_USE, FILLED, JUMP, NO_CALIBRATION, SATURATED
from scales_dask.detector.bad_pixels import flagged
from scales_dask.detector.pixel import pixel_ramp
from scales_dask.io.tiles import Section
from scales_dask.simulate import Detector
from tests.detector.bench import as_part, as_reads, calibration_of, changed, fit_with, plain_fit, plain_ramps, pulls


def fit(detector, parts, rate, reads=10, **options):
    return fit_with(as_reads(detector.expose(rate, reads)), parts, **options).compute()


def good_pixel(detector):
    """One with no bad pixel within two."""
    boxes = np.lib.stride_tricks.sliding_window_view(detector.bad_pixels | ~detector.active, (5, 5))
    return tuple(np.argwhere(~boxes.any(axis=(2, 3)))[500] + 2)


@pytest.mark.parametrize("estimator", ["likelihood", "weighted"])
@pytest.mark.parametrize(("rate", "reads"), [(0, 10), (0.3, 100), (2, 2), (2, 4), (40, 10), (300, 10), (900, 10)])
def test_rates_and_errors_are_true(detector, parts, estimator, rate, reads):
    slope = fit(detector, parts, rate, reads, estimator=estimator)
    _, y, x, _ = detector.jumps(reads)
    slope.dq.values[y, x] |= DO_NOT_USE
    pull = pulls(slope, rate)
    assert pull.size > 0.97 * detector.active.sum()
    assert abs(pull.mean()) < 0.15 + rate / 3000 and pull.std() == pytest.approx(1, abs=0.03)


def test_cosmic_rays_are_found_and_little_else(detector, parts):
    dq = fit(detector, parts, 100).dq.values
    struck = np.zeros(detector.shape, bool)
    struck[detector.jumps(10)[1:3]] = True
    assert (dq[struck & ~detector.bad_pixels] & JUMP).all() and (dq[~struck] & JUMP > 0).mean() < 5e-4


def test_sharp_spots_keep_their_flux(detector, parts):
    light = np.full(detector.shape, 2.0)
    light[8:-8:5, 8:-8:5] = light[62] = 300
    slope = fit(detector, parts, light)
    spots = (light > 2) & detector.active & ~detector.bad_pixels
    assert (slope.dq.values[spots] > 0).mean() < 0.01
    assert slope.rate.values[spots].mean() == pytest.approx(300, rel=0.003)


@pytest.mark.parametrize(("rate", "reads"), [(5000, 10), (2200, 2)])
def test_a_saturated_core_is_never_filled(detector, parts, rate, reads):
    light = np.full(detector.shape, 10.0)
    core = np.s_[40:70, 40:70]
    light[core] = rate
    slope = fit(detector, parts, light, reads)
    lit = ~detector.dead_pixels[core]
    assert detector.bad_pixels[core].any() and np.isnan(slope.rate[core]).all()
    assert (slope.dq.values[core][lit] & (SATURATED | DO_NOT_USE | FILLED) == SATURATED | DO_NOT_USE).all()


@pytest.mark.parametrize("estimator", ["likelihood", "weighted"])
@pytest.mark.parametrize(
    ("reads", "wells", "lost"),
    [*((n, wells, True) for n in (2, 3, 10) for wells in (2, 0.9, 0.6)), (10, 0.52, True), (2, 0.4, False)],
)
def test_early_saturation_is_seen_with_a_bias_and_no_level(estimator, reads, wells, lost):
    detector = Detector.ideal((32, 32), saturation=3800)  # it fills below the converter's top
    parts = {"bias": as_part("bias", xr.Dataset({"bias": (("y", "x"), detector.bias.astype(np.float32))}))}
    with pytest.warns(ScalesWarning):
        slope = fit(detector, parts, wells * detector.well, reads, estimator=estimator).where(detector.active)
    assert slope.dq.min() == slope.dq.max() == lost * (SATURATED | DO_NOT_USE)
    assert slope.rate.isnull().all() if lost else slope.rate.mean() == pytest.approx(wells * detector.well, rel=0.002)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        *((kind, name, value) for kind, name in [("flat", "flat"), ("noise", "read_noise")] for value in (0, np.nan)),
        *(("response", name, np.nan) for name in ("linearity", "saturation")),
        ("response", "saturation", 0),
        ("flat", "flat", np.inf),
        ("dark", "dark", np.nan),
        ("bias", "bias", np.nan),
    ],
)
def test_a_hole_in_the_calibration_spoils_one_pixel(detector, parts, kind, name, value):
    y, x = good_pixel(detector)
    clean, holed = (fit(detector, cal, 50) for cal in (parts, changed(parts, kind, name, (..., y, x), value)))
    assert holed.dq[y, x] == DO_NOT_USE | NO_CALIBRATION | FILLED and abs(holed.rate[y, x] - 50) < 2
    assert (holed.rate != clean.rate).sum() == (holed.dq != clean.dq).sum() == 1


@pytest.mark.parametrize("fill", ["median", "gaussian"])
def test_fills_against_plain_versions(detector, parts, fill):
    parts = changed(parts, "flat", "dead", np.s_[60:67, 60:67], True)
    filled, bare = (fit(detector, parts, np.arange(160), fill=choice) for choice in (fill, None))
    rate, bad = bare.rate.where(bare.dq & DO_NOT_USE == 0).values, bare.dq.values & BAD_PIXEL > 0
    rate = np.pad(rate, 9, constant_values=np.nan)
    assert not (bare.dq & FILLED).any() and (filled.dq.values[bad] == DO_NOT_USE | BAD_PIXEL | FILLED).all()
    np.testing.assert_array_equal(filled.rate.values[~bad], bare.rate.values[~bad])
    for y, x in np.argwhere(bad):
        boxes = [rate[y + 9 - r : y + 10 + r, x + 9 - r : x + 10 + r] for r in (1, 2, 3, 4, 5, 9)]
        if fill == "median":
            expected = np.nanmedian(next((box for box in boxes[:4] if np.isfinite(box).mean() >= 0.45), boxes[4]))
        else:
            weight = np.exp(-((np.indices((19, 19)) - 9) ** 2).sum(axis=0) / 18) * np.isfinite(boxes[5])
            expected = np.nansum(weight * boxes[5]) / weight.sum()
        assert filled.rate.values[y, x] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("size", [0, 5, 16, 1000])
def test_flagged_pixels_are_those_that_numpy_finds(size):
    rng = np.random.default_rng(size)
    dq = ((1 << rng.integers(0, 16, size)) * (rng.random(size) < 0.3)).astype(np.uint16)
    dq[-1:] = 4
    np.testing.assert_array_equal(flagged(dq, 0x8004), np.flatnonzero(dq & 0x8004))


def test_a_wild_last_read_is_only_saturated(detector, parts):
    ramps = detector.expose(50, 8).astype(np.float32)
    ramps[-1, 40, 40] = 1e18
    pixel = fit_with(as_reads(ramps), parts).isel(y=40, x=40).compute()
    assert pixel.dq == SATURATED and abs(pixel.rate - 50) < 5 * np.sqrt(pixel.variance)


def test_the_errors_of_the_dark_and_the_flat_are_carried(detector, parts):
    parts = changed(changed(parts, "flat", "flat", ..., 2), "flat", "flat_variance", ..., 0)
    parts = changed(parts, "dark", "dark_variance", ..., 0)
    noisy = changed(changed(parts, "flat", "flat_variance", ..., 0.01), "dark", "dark_variance", ..., 3)
    exact, slope = (fit(detector, cal, 50, fill=None) for cal in (parts, noisy))
    np.testing.assert_allclose(slope.variance, exact.variance + (3 + 0.01 * exact.rate**2) / 4, rtol=1e-5)


def uneven(size):
    return st.lists(st.integers(1, size - 1), max_size=4, unique=True).map(
        lambda cuts: np.diff([0, *sorted(cuts), size])
    )


@settings(max_examples=12)
@given(rows=uneven(128), columns=uneven(160), fill=st.sampled_from(["median", "gaussian"]))
def test_any_tiles_give_the_same_slope(detector, parts, rows, columns, fill):
    ramps = detector.expose(np.geomspace(1, 3000, 160))
    chunks = {"read": len(rows) + 5, "y": tuple(rows.tolist()), "x": tuple(columns.tolist())}
    whole, tiled = (fit_with(as_reads(ramps, chunks=choice), parts, fill=fill) for choice in (-1, chunks))
    xr.testing.assert_identical(tiled.compute(), whole.compute())


@pytest.mark.parametrize("fill", ["median", "gaussian"])
def test_the_fill_reaches_across_bands(fill):
    ramps = plain_ramps(np.arange(1100.0)[:, None], 3, (1100, 24))
    ramps[:, 509:515, 8:15] = ramps[:, 1024, 3] = np.nan
    whole, moved = plain_fit(ramps, fill=fill), plain_fit(ramps[:, 100:], fill=fill)
    assert (whole.dq & FILLED > 0).sum() == 43
    xr.testing.assert_equal(whole.isel(y=slice(100, None)).drop_vars("y"), moved.drop_vars("y"))


def test_building_reads_no_pixel_and_no_calibration(night, calibration, monkeypatch):
    def refuse(*args):
        raise AssertionError("something was read")

    with monkeypatch.context() as patch, dask.config.set(scheduler=refuse):
        patch.setattr(Section, "read", refuse)
        patch.setattr(CalibrationPart, "load", refuse)
        slope = sd.fit_ramps(sd.open_reads(night.paths("science")[0]), calibration)
    assert slope.rate.chunks and slope.attrs["missing"] == [] and slope.attrs["applied"] == ["dark", "flat", "fill"]
    used = {slope.attrs[key] for key in ("CALBIAS", "CALRESP", "CALNOISE", "CALDARK", "CALFLAT")}
    assert len(used & {part.identity for part in parts_of(calibration)}) == 5


def test_no_tile_of_reads_is_ever_a_result_that_waits(night, calibration):
    reads = sd.open_reads(night.paths("science")[0], chunks={"y": 16})
    sizes = []
    with dask.callbacks.Callback(posttask=lambda key, result, *_: sizes.append(np.ndim(getattr(result, "T", 0)))):
        sd.fit_ramps(reads, calibration).compute()
    assert len(sizes) > 12 and max(sizes) == 2


def test_a_calibration_of_another_clock_is_refused(night, calibration):
    with pytest.raises(InputError, match=r"9\.0 MHz.*5\.0 MHz"):
        sd.fit_ramps(sd.open_reads(night.paths("science")[0], keywords={"MCLOCK": "9.0 MHz"}), calibration)


def test_laboratory_ramps_in_four_dimensions(tmp_path):
    ramps = np.stack([plain_ramps(rate, 2, (20, 30), seed=rate) for rate in (1, 50, 700)]).astype(np.uint16)
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(ramps, name="SCI")]).writeto(tmp_path / "lab.fits")
    with warnings.catch_warnings(action="error"):
        reads = sd.open_reads(tmp_path / "lab.fits", frame_time=0.364)
        slope = sd.fit_ramps(reads, read_noise=7, gain=2, reference_pixels=False).compute()
    rise = np.diff(ramps.astype(float), axis=1)[:, 0]
    assert slope.rate.dims == ("ramp", "y", "x") and not slope.dq.any()
    np.testing.assert_allclose(slope.rate, rise / 0.364, rtol=1e-6)
    np.testing.assert_allclose(slope.variance, (98 + rise.clip(0) / 2) / 0.364**2, rtol=1e-5)


@pytest.mark.parametrize(
    "absent", [("flat",), ("bias",), ("noise", "dark"), ("bias", "response", "noise", "dark", "flat")]
)
def test_a_missing_part_is_named(detector, parts, absent):
    with pytest.warns(ScalesWarning, match=r"test\.fits: fitted with no .*FLATLAMP"):
        slope = fit(detector, {kind: part for kind, part in parts.items() if kind not in absent}, 20)
    assert slope.attrs["missing"] == list(absent) and ("GAIN" in slope.attrs) == ("response" not in absent)
    assert slope.rate.median() == pytest.approx(20, abs=0.5)
    assert (slope.dq.values[~detector.bad_pixels] & JUMP > 0).mean() < 0.005


@pytest.mark.parametrize("known", ["variance", "timing", "nothing"])
def test_rates_get_only_the_corrections_they_lack(detector, parts, known):
    with pytest.warns(ScalesWarning):
        bare = fit(detector, {kind: parts[kind] for kind in ("bias", "response", "noise")}, 30, fill=None)
    full = fit(detector, parts, 30)
    for image, applied in ((bare, []), (full, ["dark", "flat", "fill"])):
        timing = {"NREADS": 10} if known == "timing" else {"frame_time": 0}
        rates = as_reads(image.rate.values, applied=applied, **timing)
        if known == "variance":
            rates = rates.assign_coords(variance=image["variance"].variable, dq=image.dq.variable)
        slope = fit_with(rates, parts).compute()
        assert slope.attrs["applied"] == ["dark", "flat", "fill"]
        np.testing.assert_allclose(slope.rate, full.rate, atol=1e-4)
        assert 0.7 < pulls(slope, 30).std() < 1.08
        if known != "nothing":
            assert pulls(slope, 30).std() > 0.95


def test_rates_that_are_filled_are_only_flagged(detector, parts):
    image = np.random.default_rng(0).normal(size=detector.shape).astype(np.float32)
    slope = fit_with(as_reads(image, 0, applied=["dark", "flat", "fill"]), parts).compute()
    np.testing.assert_array_equal(slope.rate, image)
    assert (slope.dq.values[detector.bad_pixels] == BAD_PIXEL | DO_NOT_USE).all()


def test_a_pixels_ramp_with_its_fit(detector, parts):
    ramps, (y, x) = detector.expose(300, 14), good_pixel(detector)
    ramps[4:, y, x] = np.minimum(ramps[4:, y, x] + 200, 4095)
    ramp = pixel_ramp(as_reads(ramps), calibration_of(parts, detector.shape), y, x)
    assert ramp.used.values.tolist() == [True] * 11 + [False] * 3
    assert np.abs(ramp.signal - ramp.fit).max() < 20 and np.diff(ramp.fit)[3] == pytest.approx(505, abs=30)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda reads: reads[:, :0], {}, "is empty"),
        (lambda reads: reads[:, ::-1], {}, "reordered"),
        (lambda reads: xr.DataArray(reads.data, dims=("t", "y", "x")), {}, "name its last three read, y and x"),
        (lambda reads: reads[:1], {}, "fewer than two reads"),
        (lambda reads: reads[0], {}, "one read of a ramp"),
        (lambda reads: reads[::2], {}, "skips or reorders reads"),
        (lambda reads: reads[:, :20], {}, "cut out of its frame"),
        (lambda reads: reads.rename(y="row"), {}, "has dimensions"),
        (lambda reads: reads.assign_coords(frame_time=0), {}, "no time between reads"),
        (lambda reads: reads[..., :30].assign_coords(frame_width=30), {}, "not 4 channels"),
        (lambda reads: reads, {"gain": -1}, "gain is not a positive number"),
        (lambda reads: reads, {"fill": "mean"}, "'median'"),
        (lambda reads: reads, {"cal": 3}, "open_calibration"),
        (lambda reads: reads.values, {}, "give what open_reads returns"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(tmp_path, spoil, options, message):
    fits.writeto(tmp_path / "lab.fits", plain_ramps(1, 3, (32, 32)))
    with pytest.raises(InputError, match=message):
        sd.fit_ramps(spoil(sd.open_reads(tmp_path / "lab.fits", frame_time=1)), **options)


def test_the_border_is_flagged(detector, parts):
    dq = fit(detector, parts, 10).dq.values
    np.testing.assert_array_equal(dq == flags.REFERENCE | DO_NOT_USE, ~detector.active)
