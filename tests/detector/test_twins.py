"""Each step of the ramp kernel, against the NumPy twin that states its method."""

import numpy as np
import pytest
import xarray as xr

import scales_dask as sd
from scales_dask.core.flags import DO_NOT_USE, JUMP, LOST_READS, NO_CALIBRATION, REFERENCE, SATURATED
from scales_dask.detector import jumps, odd_even, ramp_fit, saturation, tile
from scales_dask.detector.correct_reads import corrected
from scales_dask.detector.lanes import RampTile, plain
from scales_dask.simulate import Detector
from tests.detector.bench import afternoon, as_reads, calibration_of, measure, plain_fit, plain_ramps

PIXELS = 4000


def hard_ramps(reads, has_saturation, has_bias, seed):
    """One row of pixels of every brightness, which bend, fill, clip, lose reads, are struck or lack a calibration."""
    rng = np.random.default_rng(seed)

    def image(low, high):
        return rng.uniform(low, high, (1, PIXELS))

    bias, top, noise = image(500, 800) * has_bias, image(2800, 3200), image(3, 6)
    terms = [image(0, 0.1), image(-0.03, 0.05), image(0, 0.2), image(0, 1)]
    charge = np.exp(image(-3, 9)) * np.arange(1, reads + 1)[:, None, None]
    charge += (rng.uniform(50, 900, charge.shape) * (rng.random(charge.shape) < 0.02)).cumsum(axis=0)
    raw = np.minimum(bias + np.minimum(charge, image(3000, 3700)) + noise * rng.standard_normal(charge.shape), 4095)
    raw[rng.random(raw.shape) < 0.01] = np.nan
    raw[rng.random(raw.shape) < 0.01] = 0
    noise[0, 5], top[0, 6], bias[0, 7], terms[2][0, 8] = 0, np.nan, np.nan, np.nan
    row = plain(rng.normal(0, 3, (reads, PIXELS))), plain(rng.normal(0, 2, (reads, 1)))
    waves = plain(rng.normal(0, 2, (reads, 1, 2))), plain(rng.normal(0, 1, (2, PIXELS)))
    anomaly = plain(image(-30, -10)), plain(1 / np.arange(1, reads + 1) ** 3)
    masters = plain(bias), plain(noise), plain(top), tuple(map(plain, terms)), plain(np.empty((0, 0, 0)))
    numbers = 7.0, 1.0, 4095.0, 0.0, 0.9, jumps.limits(4.5)
    return RampTile(plain(raw), *row, *waves, *anomaly, *masters, *numbers, has_saturation, has_bias)


@pytest.mark.parametrize(("has_saturation", "has_bias"), [(True, True), (False, True), (False, False)])
@pytest.mark.parametrize("reads", [2, 3, 5, 12, 40])
def test_linearity_and_saturation(reads, has_saturation, has_bias):
    pixels = hard_ramps(reads, has_saturation, has_bias, seed=reads)
    signal, variance, dq = (each[:, 0] for each in corrected(pixels, charge_migrates=False))
    slope, _, (kernel_signal, kernel_variance, kernel_good, _) = tile.fit(pixels, True, keep=True)
    good = dq & DO_NOT_USE == 0
    np.testing.assert_array_equal(kernel_good > 0, good)
    np.testing.assert_allclose(kernel_signal[good], signal[good], rtol=1e-5, atol=1e-3)
    np.testing.assert_allclose(kernel_variance[good], variance[good], rtol=1e-5)
    marks = SATURATED | LOST_READS | NO_CALIBRATION
    np.testing.assert_array_equal(slope[2][0] & marks, np.bitwise_or.reduce(dq) & marks)
    assert 0.03 < (slope[2] & SATURATED > 0).mean() < 0.6 or not has_bias


def test_a_lost_read_neither_makes_a_plateau_nor_hides_one():
    struck, filled = [0, 900, np.nan, *[900] * 7], [100, 200, np.nan, 400, *[500] * 6]
    signal = np.transpose([struck, filled])[:, None]
    assert saturation.plateau_start(signal, 3.0, 7.0, np.inf).tolist() == [[10, 4]]


@pytest.mark.parametrize(("reads", "sigmas"), [(3, 4.5), (4, 4.5), (10, 4.5), (10, 3), (25, 8)])
def test_the_fit_and_the_search_for_jumps(reads, sigmas):
    pixels = hard_ramps(reads, True, True, seed=1)._replace(jump_limits=jumps.limits(sigmas))
    pixels = tile.picked(pixels, np.arange(10, 500))
    (rate, variance, dq), _, (signal, read_variance, good, used) = tile.fit(pixels, True, keep=True)
    signal, agree = np.where(good, signal, np.nan).astype(float), []
    for x in np.flatnonzero(used.any(axis=0)):
        twin = ramp_fit.likelihood_fit(signal[:, x], read_variance[:, x].astype(float), 7.0, pixels.jump_limits)
        agree.append(np.array_equal(twin[2], used[1:, x] > 0))
        if agree[-1]:
            assert rate[0, x] == pytest.approx(twin[0], abs=0.02 * twin[1] ** 0.5)
            assert variance[0, x] == pytest.approx(twin[1], rel=0.01)
    assert np.mean(agree) > 0.995 and (dq & JUMP > 0).sum() > 5  # rounding may carry a pixel over a limit


def test_the_limits_are_brandts():
    assert jumps.limits(4.5) == (20.25, 23.8)


def test_the_weighted_line():
    ramps = plain_ramps(np.geomspace(0.1, 500, 40), 12, (1, 40))
    slope = plain_fit(ramps, estimator="weighted")
    twin = [ramp_fit.line_fit(ramp.astype(float), np.full(12, 25.0), 2.0) for ramp in ramps[:, 0].T]
    np.testing.assert_allclose(np.transpose(twin), [slope.rate[0], slope["variance"][0]], rtol=1e-4, atol=1e-4)


def test_odd_and_even_columns():
    rng, width = np.random.default_rng(0), 160
    rate = (rng.normal(3, 1, (6, width)) + rng.normal(0, 0.5, (6, 1)) * odd_even.signs(width)).astype("f4")
    rate[:, 50], rate[2, 100] = 80, np.nan
    variance, dq = rng.uniform(0.8, 1.2, rate.shape).astype("f4"), (rng.random(rate.shape) < 0.02).astype("u2")
    after = rate.copy(), variance.copy(), dq
    odd_even.remove(after, 0.25)
    for y, channel in np.ndindex(6, 4):
        at = y, slice(40 * channel, 40 * channel + 40)
        half_difference, removed = odd_even.of_row(rate[at], variance[at], dq[at], 0.25)
        np.testing.assert_allclose(after[0][at], rate[at] - half_difference * odd_even.signs(40), atol=1e-4)
        np.testing.assert_allclose(after[1][at], variance[at] - removed, atol=1e-4)


@pytest.fixture(scope="module")
def rough(once):
    detector = Detector.rough((96, 128), seed=4, cosmic_rays=0.003)
    parts = once("small-rough-parts", lambda _: measure(afternoon(detector, bias=4, darks=4, flats=3)))
    raw = detector.expose(np.geomspace(1, 900, 128))
    raw[6, 40:50] = 0
    return detector, calibration_of(parts, detector.shape), as_reads(raw, chunks={"y": 37}, CAMERA="IFS", IMTYPE="DARK")


@pytest.mark.filterwarnings("ignore:.*LOST_READS")
class TestCorrectedReads:
    @pytest.mark.parametrize("options", [{}, {"skip": "linearity,reset", "thresholds": {"saturation": 0.7}}])
    def test_the_fit_of_the_corrected_reads_is_the_fit_of_the_raw_ones(self, rough, options):
        _, cal, reads = rough
        direct = sd.fit_ramps(reads, cal, **options).compute()
        in_steps = sd.fit_ramps(sd.correct_reads(reads, cal, **options), cal).compute()
        same = (direct.dq == in_steps.dq) & ~(abs(direct.rate - in_steps.rate) > 0.01 * direct["variance"] ** 0.5)
        # Beside a saturated pixel, the direct fit follows the light curve before the pixel loses reads.
        assert same.isel(x=slice(96)).mean() > 0.997 and same.mean() > (0.9 if options else 0.995)
        xr.testing.assert_identical(direct.coords.to_dataset(), in_steps.coords.to_dataset())
        assert direct.attrs == in_steps.attrs

    def test_they_are_lazy_straight_and_flagged(self, rough):
        detector, cal, reads = rough
        result = sd.correct_reads(reads, cal)
        assert result.dims == result.dq.dims == ("read", "y", "x") and result.chunks and result.dq.chunks
        result, good = result.compute(), detector.active & ~detector.bad_pixels
        xr.testing.assert_identical(result, sd.correct_reads(reads.chunk(y=-1), cal).compute())
        truth = (np.geomspace(1, 900, 128) * detector.flat + detector.dark) * np.arange(1, 11)[:, None, None]
        bright = (result.dq.values == 0) & good & (truth > 2000)
        assert np.median(result.values[bright] / truth[bright]) == pytest.approx(1, abs=0.015)
        assert (result.dq.values[(truth > 4000) & good] & SATURATED).all()
        assert (result.dq[6, 40:50] & LOST_READS).all() and result[6, 40:50].isnull().all()
        assert not (result.dq[5] & LOST_READS).any() and (result.dq[:, :4] & REFERENCE).all()
        when, y, x, _ = detector.jumps(10)
        plain_hits = good[y, x] & (x < 80) & ((y < 40) | (y >= 50))
        assert plain_hits.sum() > 5 and (result.dq.values[when, y, x][plain_hits] & JUMP).all()

    def test_a_users_changes_take_effect(self, rough):
        _, cal, reads = rough
        result = sd.correct_reads(reads, cal)
        before, faint = sd.fit_ramps(result, cal).compute(), {"x": slice(4, 40), "y": slice(4, 38)}
        steeper = sd.fit_ramps(result + 3 * result.read, cal).compute()
        assert float((steeper.rate - before.rate).isel(faint).median()) == pytest.approx(3, rel=0.03)
        flagged = sd.fit_ramps(result.assign_coords(dq=result.dq.where(result.read < 5, DO_NOT_USE)), cal).compute()
        assert (flagged["variance"] / before["variance"]).isel(faint).median() > 3
        np.testing.assert_array_equal(
            flagged.rate.isel(faint), sd.fit_ramps(result.where(result.read < 5), cal).rate.isel(faint)
        )

    def test_what_cannot_work_says_what_to_do(self, rough):
        _, cal, reads = rough
        result = sd.correct_reads(reads, cal)
        for call, words in (
            (lambda: sd.correct_reads(result, cal), "corrected already; give the raw reads"),
            (lambda: sd.fit_ramps(result, cal, skip="linearity"), "too late; give it to correct_reads"),
            (lambda: sd.fit_ramps(result, cal, thresholds={"saturation": 0.5}), "too late"),
            (lambda: sd.fit_ramps(result.drop_vars("dq"), cal), "have lost their dq; put them back"),
            (lambda: sd.correct_reads(as_reads(np.ones((96, 128))), cal), "holds rates"),
        ):
            with pytest.raises(sd.InputError, match=words):
                call()
