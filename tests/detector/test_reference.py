"""Channel offsets and 1/f noise."""

import numpy as np
import pytest

from scales_dask.detector.reference import filter_flicker, flicker_gain
from scales_dask.simulate import Detector
from tests.detector.bench import plain_fit

SHAPE = (128, 256)


def rate_of(ramps, **options):
    return plain_fit(ramps, noise=3.5, gain=7, **{"reference_pixels": True, **options}).rate.values[4:-4]


def steps_between_channels(rate):
    return np.ptp([rate[:, x + 4 + parity : x + 60 : 2].mean() for x in range(0, 256, 64) for parity in (0, 1)])


@pytest.mark.parametrize("width", [128, 132])
def test_each_channel_and_parity_has_its_own_offset(width):
    rng, x = np.random.default_rng(0), np.arange(width)
    offsets = rng.normal(0, 30, (6, 4, 2))[:, x * 4 // width, x % 2]
    ramps = (5000 + offsets[:, None] + rng.normal(0, 0.1, (6, 64, width))).astype(np.float32)
    assert np.abs(rate_of(ramps)).max() < 0.2


@pytest.mark.parametrize("reads", [2, 10])
@pytest.mark.parametrize("fault", ["none", "zero row", "stuck rows", "undefined row", "hot pixels", "dead column"])
def test_drifting_channels_leave_no_step(reads, fault):
    detector = Detector.ideal(SHAPE, channel_drift=8, reset_noise=20, pedestal_scatter=25)
    ramps = detector.expose(10, reads).astype(np.float32)
    if fault == "zero row":
        ramps[:, 1] = 0
    elif fault == "stuck rows":
        ramps[:, :4] = ramps[0, :4]
    elif fault == "undefined row":
        ramps[:, -2] = np.nan
    elif fault == "hot pixels":
        ramps[:, 2, 3:64:3] += 60 * np.arange(reads)[:, None]
        ramps[:, 50, 1] += 60 * np.arange(reads)
    elif fault == "dead column":
        ramps[:, :, 2] = 4095
    rate = rate_of(ramps)
    noise = float(rate[:, 4:-4].std())
    assert steps_between_channels(rate) < 0.4 * noise < steps_between_channels(rate_of(ramps, reference_pixels=False))
    assert rate[:, 4:-4].mean() == pytest.approx(10, abs=0.1 * noise)
    assert np.abs(rate[:, 4:-4].mean(axis=1) - 10).max() < 0.4 * noise


def test_an_undefined_read_does_not_stop_the_correction():
    ramps = Detector.ideal(SHAPE, channel_drift=8, pedestal_scatter=25).expose(10, 8).astype(np.float32)
    ramps[0] = np.nan
    rate = rate_of(ramps)
    assert steps_between_channels(rate) < 0.4 * rate[:, 4:-4].std()


def test_noise_that_whole_rows_share_is_removed():
    ramps = Detector.ideal(SHAPE, reset_noise=20).expose(0, 6).astype(np.float32)
    ramps += np.random.default_rng(0).normal(0, 1.5, (6, 128, 1)).cumsum(axis=1)
    before, after = (rate_of(ramps, reference_pixels=on)[:, 4:-4].mean(axis=1).std() for on in (False, True))
    assert after < before / 5


def test_the_filter_is_near_the_best_possible():
    rng = np.random.default_rng(0)
    power = 40 / np.arange(1, 1025) ** 1.3
    flicker = np.fft.irfft(np.sqrt(512 * 2 * power) * rng.normal(size=(8, 1024, 2)).view(complex)[..., 0], 2048)
    series = flicker + rng.normal(size=flicker.shape)
    best = np.sqrt(np.mean(power / (power + 1)))
    assert (filter_flicker(series) - flicker).std() < 1.1 * best < 0.5


@pytest.mark.parametrize("size", [9, 16, 200])
@pytest.mark.parametrize("kind", ["white", "zero", "rising", "one line"])
def test_the_gain_stays_between_zero_and_one(size, kind):
    for seed in range(20):
        white = np.random.default_rng(seed).chisquare(1, size)
        line = 1e9 * (np.arange(size) == 2)
        gain = flicker_gain({"white": white, "zero": 0 * white, "rising": white.cumsum(), "one line": line}[kind])
        assert ((gain >= 0) & (gain <= 1)).all()


def test_white_side_pixels_add_little_noise():
    white = np.random.default_rng(0).normal(size=(10, 512))
    assert filter_flicker(white).std() < 0.25
