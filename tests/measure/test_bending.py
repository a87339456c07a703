"""The kernel behind each pixel's linearity, beside its twin, which is dense generalised least squares."""

import numpy as np
import pytest

from scales_dask.measure.detector.bending import normal_equations, of_pixel

MEAN, NOISE, GAIN = np.array([0.05, 0.02, 0.03, 0.1]), 8.0, 2.5


@pytest.mark.parametrize(("count", "reads", "tolerance"), [(1, 2, 0.1), (1, 9, np.inf), (3, 30, 0.1)])
def test_the_sums_are_those_of_generalised_least_squares(count, reads, tolerance):
    rng, pixels = np.random.default_rng(reads), 101
    top = rng.uniform(30_000, 40_000, pixels).astype("f4")
    charge = rng.poisson(rng.uniform(0.3, 1.5, pixels) * 90_000 / reads, (count, reads, pixels))
    charge += 4000 * (rng.random(charge.shape) < 0.01)
    signal = charge.cumsum(axis=1) / GAIN
    ramps = (signal * (1 - 0.07 * signal / top) + NOISE * rng.standard_normal(signal.shape)).astype("f4")
    ramps[0, reads // 2, 5], ramps[..., 6], ramps[..., 7], ramps[..., 8] = np.nan, np.nan, 50_000, -ramps[..., 8]
    found = normal_equations(list(ramps), top, MEAN, NOISE, GAIN, tolerance)
    for pixel in range(pixels):
        expected = of_pixel(ramps[..., pixel].astype(float), float(top[pixel]), MEAN, NOISE, GAIN, tolerance)
        scale = np.sqrt(np.abs(expected.diagonal())) + 0.1
        assert np.abs((found[..., pixel] - expected) / np.outer(scale, [*scale, 20])).max() < 1e-3, pixel
    assert reads == 2 or np.median(found[0, 0]) > 100
