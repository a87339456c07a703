"""The corrections of a rough detector, against the simulator's truth, and with each switched off."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from scales_dask import Calibration
from scales_dask.core import robust
from scales_dask.core.corrections import DETECTOR_CORRECTIONS
from scales_dask.core.flags import DO_NOT_USE, JUMP, SATURATED
from scales_dask.simulate import Detector

from .bench import afternoon, as_reads, fit_with, measure, pulls

ROUGH = Detector.rough((192, 256), seed=3)
QUIET = replace(ROUGH, cosmic_rays=0)
Y, X = np.indices(ROUGH.shape)


@pytest.fixture(scope="module")
def rough(once):
    return once("rough-parts", lambda _: measure(afternoon(ROUGH)))


def slope_of(values, parts, camera="IFS", chunks=-1, **options):
    reads = as_reads(values, chunks=chunks, CAMERA=camera, IMTYPE="DARK", FILTER="L")
    return fit_with(reads, parts, **options).compute()


def star(width, peak):
    return peak / (1 + ((Y - 90) ** 2 + (X - 140) ** 2) / width**2) ** 2


def along_rows(slope, truth, pattern=1):
    """The rms, over each channel's rows, of the mean error times a pattern along the row."""
    error = (slope.rate - truth).where(slope.dq == 0).values * pattern
    return np.nanmean(error[4:-4].reshape(-1, 4, 64), axis=2).std()


def test_the_calibration_finds_each_fault(rough):
    bias, noise = rough["bias"].attrs, rough["noise"].attrs
    assert bias["settling_depth"] == pytest.approx(-ROUGH.settling, rel=0.1)
    assert bias["settling_profile"][1] == pytest.approx(1 / 8, abs=0.06)
    left = (rough["bias"].load()["settling"].values - ROUGH.unsettled)[ROUGH.active & ~ROUGH.bad_pixels]
    assert left.std() < 0.5 * ROUGH.unsettled[ROUGH.active].std()
    seen = ROUGH.coupling / (1 - 3.84 * ROUGH.coupling)
    assert (bias["coupling_x"], bias["coupling_y"]) == pytest.approx((seen, 0.8 * seen), rel=0.15)
    assert noise["hum"] == pytest.approx(0.85 * ROUGH.hum / np.sqrt(2), rel=0.2)
    assert noise["oddeven"] == pytest.approx(ROUGH.odd_even, rel=0.2)
    assert noise["stripe_columns"] == pytest.approx(ROUGH.column_noise**2, rel=0.3)


def test_a_tidy_detector_is_given_no_fault_and_no_switch_changes_it(detector, parts):
    assert not parts["bias"].attrs.keys() & {"settling_profile", "coupling_x"}
    assert (
        parts["noise"].attrs["hum"] == parts["noise"].attrs["oddeven"] == 0 and "slow_noise" not in parts["noise"].attrs
    )
    values = detector.expose(20)
    on, off = (
        slope_of(values, parts, skip=skip) for skip in ((), "reset,ipc,spill,hum,oddeven,seeing,lostreads,snowballs")
    )
    assert (on.rate != off.rate).values[detector.active].mean() < 0.003
    assert on.verdict == off.verdict == "good" and on.corrections == ",".join(DETECTOR_CORRECTIONS)


def test_coupling_is_no_gain_and_makes_no_bad_pixel(rough):
    assert rough["response"].attrs["gain"] == pytest.approx(ROUGH.gain, rel=0.03)
    bad = Calibration(rough.values())["bad_pixels"].values
    assert bad[ROUGH.bad_pixels].all() and bad[~ROUGH.bad_pixels].mean() < 1e-3


@pytest.mark.parametrize("rate, reads", [(1, 10), (1, 4), (200, 10)])
def test_rates_and_errors_are_true(rough, rate, reads):
    slopes = [slope_of(QUIET.expose(rate, reads, seed=seed), rough, "Im") for seed in range(6)]
    slope, pull = slopes[0], np.concatenate([pulls(each, rate) for each in slopes])
    level = np.mean([each.rate.values[each.dq.values == 0].mean() for each in slopes])
    assert level == pytest.approx(rate, rel=0.005, abs=1 / reads) and 0.88 < pull.std() < 1.08
    assert (slope.dq & JUMP > 0).values[~ROUGH.bad_pixels].mean() < 1e-3


def test_the_settling_left_in_gives_false_jumps_and_the_verdict_says_so(rough):
    slope = slope_of(QUIET.expose(1), rough, skip=("reset",))
    assert pulls(slope, 1).mean() > 1 and (slope.dq & JUMP > 0).mean() > 0.01
    assert slope.verdict == "bad" and "'reset' is switched off" in slope.verdict_reasons.item()
    assert "reset" not in slope.corrections.item()


def test_reads_cut_from_the_start_keep_their_place_in_the_settling(rough):
    reads = as_reads(QUIET.expose(1), reads=10)
    assert abs(pulls(fit_with(reads.isel(read=slice(2, None)), rough).compute(), 1).mean()) < 0.3


@pytest.mark.parametrize("name, pattern", [("hum", np.cos(2 * np.pi * X / 33)), ("oddeven", (-1) ** X), ("stripes", 1)])
def test_each_pattern_is_removed_or_else_named(rough, name, pattern):
    values = QUIET.expose(1)
    on, off = (slope_of(values, rough, "Im", skip=skip) for skip in ((), (name,)))
    assert along_rows(on, 1, pattern) < 0.7 * along_rows(off, 1, pattern)
    assert on.verdict == "good" and off.verdict == "doubtful" and f"'{name}'" in off.verdict_reasons.item()


def test_the_imagers_stripes_leave_without_the_stars_halo(rough):
    light = 1 + star(12, 150)
    values = QUIET.expose(light)
    on, off = (slope_of(values, rough, "Im", skip=skip) for skip in ((), ("stripes",)))
    assert pulls(on, light).std() < pulls(off, light).std()
    radius = np.hypot(Y - 90, X - 140)
    level = np.median((on.rate.values - light)[(radius > 80) & (on.dq.values == 0)])
    for low, high in ((0, 15), (15, 40), (40, 80)):
        ring = (radius >= low) & (radius < high) & (on.dq.values == 0)
        assert (on.rate.values - level)[ring].mean() == pytest.approx(light[ring].mean(), rel=0.005, abs=0.085)


def test_a_hit_leaves_nothing_in_its_neighbours(rough):
    struck = replace(ROUGH, cosmic_rays=0.004)
    values, hit = struck.expose(1), np.zeros(ROUGH.shape, bool)
    hit[struck.jumps(10)[1:3]] = True
    beside = ndimage.binary_dilation(hit) & ~hit & ROUGH.active & ~ROUGH.bad_pixels
    on, off = (slope_of(values, rough, "Im", skip=skip) for skip in ((), ("ipc",)))
    level = on.rate.values[on.dq.values == 0].mean()
    assert abs(on.rate.values[beside].mean() - level) < 0.08 < 0.4 < off.rate.values[beside].mean() - level
    assert (on.dq.values[hit & ~ROUGH.bad_pixels] & JUMP).all()
    assert off.verdict == "doubtful" and "'ipc'" in off.verdict_reasons.item()


def test_the_neighbours_of_a_full_pixel_lose_the_same_reads(rough):
    full = (Y % 12 == 6) & (X % 12 == 6) & ~ndimage.binary_dilation(ROUGH.bad_pixels, iterations=2)
    detector = replace(QUIET, coupling=0, channel_noise=0)
    values = detector.expose(np.where(full, ROUGH.well / 6.5, 30))
    beside = ndimage.binary_dilation(full, np.ones((3, 3))) & ~full
    on, off = (slope_of(values, rough, skip=skip) for skip in ((), ("spill",)))
    assert (on.dq.values[beside] & (SATURATED | DO_NOT_USE | JUMP) == SATURATED).mean() > 0.99
    assert on.rate.values[beside].mean() == pytest.approx(30, rel=0.02)
    assert off.rate.values[beside].mean() > 33


@pytest.fixture(scope="module")
def twinkling():
    """Reads of a star whose light changes by 15% from read to read, its mean rate, and where cosmic rays fell."""
    detector, swings = replace(ROUGH, cosmic_rays=0.003), np.random.default_rng(4).normal(0, 0.15, 9)
    light = [5 + star(40, 220) * (1 + swing) for swing in (0, *(swings - swings.mean()))]
    hit = np.zeros(ROUGH.shape, bool)
    hit[detector.jumps(10)[1:3]] = True
    return detector.expose(light), light[0], hit


def test_changing_seeing_is_no_cosmic_ray_and_real_hits_are_still_found(rough, twinkling):
    values, light, hit = twinkling
    bright = (light > 60) & ~ROUGH.bad_pixels
    on, off = (slope_of(values, rough, skip=skip) for skip in ((), ("seeing",)))
    false_on, false_off = ((each.dq.values & JUMP > 0)[bright & ~hit].mean() for each in (on, off))
    assert false_on < 0.005 and false_off > 0.3
    assert (bright & hit).sum() > 5 and (on.dq.values[bright & hit] & JUMP).all()
    pull = ((on.rate - light) / np.sqrt(on.variance)).values[bright]
    assert abs(pull.mean()) < 0.3 and robust.sigma(pull) < 1.15


@pytest.mark.parametrize("camera", ["IFS", "Im"])
def test_tiles_do_not_change_a_rough_slope(rough, twinkling, camera):
    values = np.minimum(twinkling[0].astype(int) + (Y % 31 + X % 29 == 0) * 600 * np.arange(10)[:, None, None], 4095)
    whole, tiled = (slope_of(values.astype(np.uint16), rough, camera, chunks) for chunks in (-1, {"y": 31}))
    xr.testing.assert_equal(whole, tiled)


def test_the_spectrographs_errors_leave_out_the_offsets_of_whole_channels(rough):
    values = QUIET.expose(1)
    on, off = (slope_of(values, rough, skip=skip) for skip in ((), ("stripes",)))
    offsets = ROUGH.channel_noise**2 * 12 / (10 * 99)
    assert np.nanmedian(off.variance - on.variance) == pytest.approx(offsets, rel=0.5)
    assert off.stripe_covariance_20 - on.stripe_covariance_20 == pytest.approx(
        np.nanmedian(off.variance - on.variance), rel=0.1
    )


def test_offsets_of_channels_in_the_flats_do_not_become_a_response_of_each_channel():
    detector = replace(Detector((96, 256), seed=2), channel_noise=6.0, cosmic_rays=0)
    parts = measure(afternoon(detector))
    perfect = replace(detector, channel_noise=0, photon_noise=False)
    slope = slope_of(perfect.expose(60), parts)
    levels = np.nanmean(slope.rate.where(slope.dq == 0).values[4:-4].reshape(-1, 4, 64), axis=(0, 2))
    assert levels.std() / 60 < 0.0008
