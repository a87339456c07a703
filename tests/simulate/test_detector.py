import numpy as np
import pytest
from scipy import stats

from scales_dask.simulate import Detector

SHAPE = (128, 160)


def differences(detector, rate=0.0, reads=6, **options):
    return np.diff(detector.expose(rate, reads, **options).astype(float), axis=0)


def test_a_seed_fixes_an_exposure():
    first, again, other = (Detector(SHAPE).expose(50.0, 3, seed=seed) for seed in (1, 1, 2))
    assert first.dtype == np.uint16 and first.shape == (3, *SHAPE)
    np.testing.assert_array_equal(first, again)
    assert (first != other).mean() > 0.8


@pytest.mark.parametrize("rate", [0.5, 3.0, 200.0])
def test_photon_noise_is_poisson(rate):
    detector = Detector.ideal(SHAPE, gain=1.0, read_noise=0.0)
    counts = differences(detector, rate, 11)[:, detector.active].ravel()
    assert counts.mean() == pytest.approx(rate, abs=4 * np.sqrt(rate / counts.size))
    assert counts.var() == pytest.approx(rate, rel=0.02)
    assert stats.skew(counts) == pytest.approx(rate**-0.5, abs=0.03)


def test_gain_and_read_noise_set_the_variance():
    detector = Detector.ideal(SHAPE, gain=4.0, read_noise=5.0)
    steps = differences(detector, 100.0, frame_time=2.0)
    assert steps[:, detector.active].var() == pytest.approx(200 / 4 + 2 * (25 + 1 / 12), rel=0.02)
    assert abs(steps[:, ~detector.active].mean()) < 0.2


def test_reads_follow_the_maps():
    detector = Detector(SHAPE, photon_noise=False, read_noise=0.0, reset_noise=0.0, channel_drift=0.0, flicker=0.0,
                        nonlinearity=0.0, unstable=0.0, cosmic_rays=0.0)  # fmt: skip
    times = 0.5 * np.arange(1, 5)[:, None, None]
    expected = detector.bias + (80 * detector.flat + detector.dark) * times
    np.testing.assert_allclose(detector.expose(80.0, 4, 0.5), expected, atol=0.501)


@pytest.mark.parametrize("make", [Detector, Detector.slow])
def test_full_pixels_stop_at_their_level(make):
    detector = make(SHAPE, flicker=0.0, channel_drift=0.0, read_noise=0.0, dead=0.0)
    last = detector.expose(detector.well, 3)[-1]
    np.testing.assert_allclose(
        last[detector.active], detector.full_level.clip(0, detector.top)[detector.active], atol=1
    )


def test_a_nearly_full_pixel_loses_its_nonlinearity():
    detector = Detector.ideal(SHAPE, nonlinearity=0.05)
    signal = np.median(detector.expose(detector.well / 20, 20), axis=(1, 2)) - detector.pedestal
    assert signal[0] / (detector.well / 20) == pytest.approx(1, abs=0.012)
    assert signal[-1] / detector.well == pytest.approx(0.955, abs=0.003)


def test_flicker_is_common_to_the_channels_and_mirrored():
    detector = Detector.ideal(SHAPE, flicker=30.0, read_noise=0.0)
    reads = detector.expose(0.0, 30) - detector.pedestal
    first, second, third, fourth = np.split(reads, 4, axis=2)
    for other in (second[..., ::-1], third, fourth[..., ::-1]):
        np.testing.assert_array_equal(first, other)
    assert reads.std() == pytest.approx(30, rel=0.06)
    power = np.mean(np.abs(np.fft.rfft(first.mean(axis=2))) ** 2, axis=0)
    assert np.polyfit(np.log(np.arange(1, 17)), np.log(power[1:17]), 1)[0] == pytest.approx(-1, abs=0.25)


def test_cosmic_rays_are_where_the_truth_says():
    detector = Detector.ideal(SHAPE, cosmic_rays=0.002)
    read, y, x, size = detector.jumps(6, seed=3)
    steps = differences(detector, seed=3)
    assert np.count_nonzero(steps > 60) == read.size == 36
    np.testing.assert_allclose(steps[read - 1, y, x], size, atol=25)


def test_clock_modes_share_their_pixels():
    fast, slow = Detector(SHAPE), Detector.slow(SHAPE)
    np.testing.assert_array_equal(fast.flat, slow.flat)
    np.testing.assert_array_equal(fast.bad_pixels, slow.bad_pixels)
    assert fast.bad_pixels[fast.active].mean() == pytest.approx(0.016, abs=0.003)
