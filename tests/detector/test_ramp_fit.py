"""The fit and the jump search, on a perfect detector."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks.stcal_peer import stcal_fit
from scales_dask.core.flags import DO_NOT_USE, JUMP, SATURATED
from tests.detector.bench import plain_fit, plain_ramps, pulls

BOTH = pytest.mark.parametrize("estimator", ["likelihood", "weighted"])


def dense_fit(steps, use, noise, gain, rate=None):
    """Rate, variance and χ² from the full covariance matrix: fitted twice, or once with the matrix of `rate`."""
    read = noise**2 * (2 * np.eye(len(steps)) - np.eye(len(steps), k=1) - np.eye(len(steps), k=-1))[use][:, use]
    steps, passes = steps[use], 2 if rate is None else 1
    rate = steps.mean() if rate is None else rate
    for _ in range(passes):
        guess = rate
        inverse = np.linalg.inv(read + max(guess, 0) / gain * np.eye(len(steps)))
        rate = inverse.sum(axis=0) @ steps / inverse.sum()
    return rate, 1 / inverse.sum(), (steps - rate) @ inverse @ (steps - rate), guess


def dense_search(steps, use, noise, gain):
    """The usable differences, after trying every omission by fitting again without it."""
    while use.sum() > 2:
        _, _, chi2, guess = dense_fit(steps, use, noise, gain)
        trials = [([i], 20.25) for i in np.flatnonzero(use)]
        trials += [([i, i + 1], 23.8) for i in np.flatnonzero(use[:-1] & use[1:]) if use.sum() > 3]
        masks = [use & ~np.isin(np.arange(len(use)), omitted) for omitted, _ in trials]
        gains = [chi2 - dense_fit(steps, m, noise, gain, guess)[2] - t for m, (_, t) in zip(masks, trials, strict=True)]
        if max(gains) <= 0:
            break
        use = masks[np.argmax(gains)]
    return use


@settings(max_examples=40)
@given(
    reads=st.integers(2, 40),
    rate=st.sampled_from([0, 0.3, 20, 900]),
    noise=st.floats(0.5, 30),
    gain=st.floats(0.5, 30),
    missing=st.sampled_from([0, 0.1, 0.6]),
    struck=st.sampled_from([0, 0.05]),
    seed=st.integers(0, 1000),
)
def test_any_length_and_mask_agrees_with_dense_algebra(reads, rate, noise, gain, missing, struck, seed):
    rng = np.random.default_rng(seed)
    ramps = plain_ramps(rate, reads, (1, 9), noise, gain, seed)
    sigma = np.sqrt(2 * noise**2 + rate / gain)
    ramps += (sigma * rng.uniform(5, 50, ramps.shape) * (rng.random(ramps.shape) < struck)).cumsum(axis=0)
    ramps[rng.random(ramps.shape) < missing] = np.nan
    slope = plain_fit(ramps, 0.5, noise, gain, skip="spill,seeing").isel(y=0)
    for x, steps in enumerate(np.diff(ramps[:, 0].astype(float), axis=0).T):
        use = np.isfinite(steps)
        if not use.any():
            assert np.isnan(slope.rate[x]) and slope.dq[x] == DO_NOT_USE
        elif not slope.dq[x] & SATURATED:  # a dark ramp with several early jumps looks like one that filled
            kept = dense_search(steps, use, noise, gain)
            expected, variance, chi2, _ = dense_fit(steps, kept, noise, gain)
            assert slope.rate[x] * 0.5 == pytest.approx(expected, abs=0.02 * np.sqrt(variance))
            assert slope.variance[x] * 0.25 == pytest.approx(variance, rel=2e-3)
            assert slope.dq[x] == (JUMP | DO_NOT_USE if chi2 > 20.25 and kept.sum() == 2 else JUMP * any(kept != use))
    assert (slope.dq & SATURATED).astype(bool).sum() <= 1


@pytest.mark.parametrize("reads", [5, 10, 30])
def test_agrees_with_stcal(reads):
    rng = np.random.default_rng(1)
    ramps = plain_ramps(np.geomspace(0.1, 1000, 256), reads, (16, 256))
    struck = rng.random(ramps.shape[1:]) < 0.05
    ramps += 600 * struck * (np.arange(reads)[:, None, None] >= rng.integers(1, reads, struck.shape))
    ours = plain_fit(ramps, 1.5, skip="spill")  # which stcal does in another step
    rate, variance, dq = stcal_fit(ramps.copy(), 1.5, 5.0, 2.0)
    same = (dq & JUMP) == (ours.dq.values & JUMP)
    assert same.mean() > 0.999 and (ours.dq.values[struck] & JUMP).all()
    distance = np.abs(ours.rate.values - rate) / np.sqrt(variance)
    # stcal never omits a pair of single reads' differences, so a few struck pixels differ.
    assert np.percentile(distance[~struck], 99.9) < 0.02 and np.percentile(distance[struck], 75) < 0.05
    assert np.percentile(np.abs(ours.variance.values / variance - 1), 95) < 0.05


@BOTH
@pytest.mark.parametrize(("reads", "rate"), [(2, 50), (3, 0), (10, 5), (10, 2000), (100, 1), (100, 300)])
def test_rates_are_unbiased_and_errors_true(estimator, reads, rate):
    slope = plain_fit(plain_ramps(rate, reads), estimator=estimator)
    assert abs(slope.rate.mean() - rate) < 4 * slope.rate.std() / np.sqrt(slope.rate.size)
    assert pulls(slope, rate).std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("reads", [3, 10, 200])
def test_a_ramp_is_fitted_alike_whatever_befalls_its_neighbours(reads):
    ramps = plain_ramps(np.geomspace(0.01, 200, 128), reads, (8, 128))
    spoilt = ramps.copy()
    spoilt[1, :, 3::37] = np.nan
    spoilt[reads // 2 :, :, 20::41] += 2000
    same = (spoilt == ramps).all(axis=0)
    calm, troubled = (plain_fit(each, skip="spill,seeing") for each in (ramps, spoilt))
    for name in ("rate", "variance", "dq"):
        np.testing.assert_array_equal(troubled[name].values[same], calm[name].values[same])


def test_a_very_long_faint_ramp_loses_nothing_to_rounding():
    ramps = plain_ramps(0, 1500, (1, 4))
    slope = plain_fit(ramps, gain=1e9)
    np.testing.assert_allclose(slope.variance, 12 * 25 / (1500 * (1500**2 - 1)), rtol=1e-3)
    np.testing.assert_allclose(slope.rate[0], np.polyfit(np.arange(1500), ramps[:, 0].astype(float), 1)[0], atol=3e-6)


@pytest.mark.parametrize("reads", [3, 4])
@pytest.mark.parametrize("rate", [0, 500])
def test_short_ramps_of_noise_are_rarely_flagged(reads, rate):
    assert (plain_fit(plain_ramps(rate, reads, (256, 256))).dq > 0).mean() < 2e-4


@pytest.mark.parametrize(("rate", "reads", "when"), [(20, 100, 20), (0, 100, 20), (0.01, 100, 97), (0, 20, 18)])
def test_a_jump_leaves_the_rate_unbiased(rate, reads, when):
    ramps = plain_ramps(rate, reads)
    ramps[when:] += 400
    slope = plain_fit(ramps, skip="spill")
    assert (slope.dq == JUMP).mean() > 0.999 and (slope.variance > 0).all()
    assert abs(slope.rate.mean() - rate) < 4 * slope.rate.std() / np.sqrt(slope.rate.size)
    assert float(slope.rate.std() / slope.variance.median() ** 0.5) == pytest.approx(1, abs=0.03)
    # A pixel's photon noise follows from its own rate, so near zero signal an exact fit's pulls scatter by less than 1.
    use = np.arange(1, reads) != when

    def error(rate):
        return dense_fit(np.zeros(reads - 1), use, 5.0, 2.0, rate)[1] ** 0.5

    offsets = error(rate) * stats.norm.ppf((np.arange(200) + 0.5) / 200)
    expected = np.std([offset / error(rate + offset) for offset in offsets])
    assert pulls(slope, rate).std() == pytest.approx(expected, abs=0.03)
    assert rate or (slope.rate < 0).mean() > 0.45


def test_one_bad_read_is_dropped_as_a_pair():
    ramps = plain_ramps(30, 8)
    ramps[4, 1::4] -= 300
    slope = plain_fit(ramps).isel(y=slice(1, None, 4))
    assert (slope.dq == JUMP).mean() > 0.999 and pulls(slope, 30).std() == pytest.approx(1, abs=0.04)


def test_three_reads_with_a_jump_are_not_trusted():
    ramps = plain_ramps(30, 3)
    ramps[2] += 500
    assert (plain_fit(ramps, fill="median").dq == JUMP | DO_NOT_USE).all()


@BOTH
@pytest.mark.parametrize(("pedestal", "top"), [(650, 4095), (9000, 65535), (650, 4050), (9000, 50000)])
@pytest.mark.parametrize("rising", [3.5, 6.5, 9.5])
def test_a_plateau_is_left_out_though_no_level_is_known(estimator, pedestal, top, rising):
    rate = (top - pedestal) / rising
    ramps = np.minimum(plain_ramps(rate, 12) - 5000 + pedestal, top).round()
    if top == 50000:  # a full well is as noisy as any read
        ramps += (ramps == top) * np.random.default_rng(1).normal(0, 5, ramps.shape)
    slope = plain_fit(ramps.astype(np.uint16), estimator=estimator)
    assert (slope.dq == SATURATED).mean() > 0.999
    assert pulls(slope, rate).std() == pytest.approx(1, abs=0.04)


@BOTH
@pytest.mark.parametrize("top", [4095, 65535])
@pytest.mark.parametrize(("reads", "first"), [(6, 0), (6, 1), (2, 1)])
def test_fewer_than_two_reads_below_the_top_give_nan(estimator, top, reads, first):
    ramps = (plain_ramps(10, reads, (16, 16)) - 4400).astype(np.uint16)
    ramps[first:, 8, 8] = top
    slope = plain_fit(ramps, estimator=estimator, fill="median", skip="spill")
    assert np.isnan(slope.rate[8, 8]) and slope.dq[8, 8] == SATURATED | DO_NOT_USE
    assert np.isfinite(slope.rate).sum() == 255


def test_4095_is_an_ordinary_value_in_sixteen_bit_reads():
    ramps = np.full((2, 16, 16), 5000, np.uint16)
    ramps[:, 8, 8] = 4090, 4095
    slope = plain_fit(ramps)
    assert slope.rate[8, 8] == 5 and not slope.dq.any()
