"""The measured parts, against the simulator's truth."""

from dataclasses import replace

import numpy as np
import pytest

from scales_dask import Calibration
from scales_dask.core import robust
from scales_dask.core.errors import InputError, ScalesWarning
from scales_dask.core.flags import DO_NOT_USE, NO_CALIBRATION, SATURATED
from scales_dask.detector.inputs import RampOptions
from scales_dask.measure import mean_slope
from scales_dask.measure.detector import masters, stack
from scales_dask.simulate import Detector
from tests.detector.bench import afternoon, as_reads, fit_with, measure, pulls

SMALL = Detector((96, 96), seed=1)


def values(parts, kind, name, where=...):
    return parts[kind].load()[name].values[where]


def good(detector):
    return detector.active & ~detector.bad_pixels


def rate_error(detector, parts, share, reads=10):
    """The relative error of the mean rate of a ramp that collects this share of a full well."""
    rate = share * detector.well / reads
    return np.nanmedian(fit_with(as_reads(detector.expose(rate, reads)), parts).rate.values[good(detector)]) / rate - 1


@pytest.fixture(scope="module", params=["fast", "slow"])
def measured(request, detector, parts):
    if request.param == "fast":
        return detector, parts
    slow = Detector.slow((96, 128), seed=2, nonlinearity=0.1)
    return slow, measure(afternoon(slow))


def test_masters_recover_the_truth_within_their_errors(measured):
    detector, parts = measured
    where = good(detector)
    assert (values(parts, "bias", "bias") - detector.bias)[where].std() < 0.6 * detector.reset_noise
    pull = (values(parts, "dark", "dark") - detector.dark)[where] / values(parts, "dark", "dark_variance", where) ** 0.5
    assert abs(pull.mean()) < 0.3 and 0.8 < pull.std() < 1.3
    assert (values(parts, "flat", "flat") - detector.flat)[where].std() < detector.flat_scatter / 3
    assert np.median(values(parts, "flat", "flat", detector.active)) == pytest.approx(1, abs=1e-6)


def test_the_flats_variance_is_true_for_linear_pixels():
    detector = replace(SMALL, nonlinearity=0)
    flat = measure(afternoon(detector))["flat"].load()
    pull = ((flat["flat"] - detector.flat) / np.sqrt(flat["flat_variance"])).values[good(detector)]
    assert pull.std() == pytest.approx(1, abs=0.06)


def test_gain_saturation_and_linearity(measured):
    detector, parts = measured
    assert parts["response"].attrs["gain"] == pytest.approx(detector.gain, rel=0.03)
    share = values(parts, "response", "saturation") / (np.minimum(detector.full_level, detector.top) - detector.bias)
    assert share[good(detector)].min() > 0.94 and share[good(detector)].max() < 0.99
    assert 0.02 < parts["response"].attrs["linearity_residual"] < 0.42
    assert max(abs(rate_error(detector, parts, share)) for share in (0.1, 0.5, 0.9, 2.5)) < 0.003


def test_the_noise_map_follows_the_pixels_and_holds_the_stripes(measured):
    detector, parts = measured
    noise, white = values(parts, "noise", "read_noise", good(detector)), detector.noise[good(detector)]
    assert np.corrcoef(noise, white)[0, 1] > 0.4
    numbers = parts["noise"].attrs
    assert 0 <= numbers["stripe_20"] < numbers["stripe_2"] < np.mean(noise**2 - white**2) < 1.2 * detector.flicker**2


def test_stripes_in_a_slope_are_as_its_coordinate_says(detector, parts):
    slopes = [fit_with(as_reads(detector.expose(0, seed=seed)), parts).compute() for seed in (1, 2)]
    noise = (slopes[0].rate - slopes[1].rate).values[4:-4, 4:-4]
    assert np.mean(noise[:, 2:] * noise[:, :-2]) / 2 == pytest.approx(float(slopes[0].stripe_covariance_2), rel=0.25)


def test_bad_pixels_are_found_and_cross_hatch_and_cosmic_rays_spared(measured):
    detector, parts = measured
    bad = Calibration(parts.values())["bad_pixels"].values
    assert bad[detector.bad_pixels].all() and bad[~detector.bad_pixels].mean() < 3e-4


def test_dead_rows_and_wide_clusters_are_found():
    detector = replace(SMALL, cross_hatch=0.12)
    detector.flat[30] = detector.flat[50:62, 20:32] = 0.3
    detector.dark[60:70, 60:70] = 10
    truth = (detector.bad_pixels | (detector.flat == 0.3) | (detector.dark == 10)) & detector.active
    bad = Calibration(measure(afternoon(detector)).values())["bad_pixels"].values
    assert bad[truth].all() and bad[~truth].sum() <= 3


def test_real_structure_in_the_dark_is_kept():
    detector = replace(SMALL, dark_current=2.0)
    error = (values(measure(afternoon(detector, flats=2)), "dark", "dark") - detector.dark)[good(detector)]
    assert error.std() < 0.2 * detector.dark[good(detector)].std()


def test_flats_that_never_saturate_one_dark_and_no_bias():
    with pytest.warns(ScalesWarning) as caught:
        parts = measure(afternoon(SMALL, bias=0, darks=1, flats=2, fill=0.5, reads=10))
    said = " ".join(str(warning.message) for warning in caught)
    assert all(words in said for words in ("never saturate", "only dark", "too few reads to tell"))
    assert parts["response"].attrs["gain"] == pytest.approx(SMALL.gain, rel=0.05)
    assert abs(rate_error(SMALL, parts, 0.4)) < 0.005
    slope = fit_with(as_reads(SMALL.expose(5)), parts).compute()
    assert robust.sigma(pulls(slope, 5)) == pytest.approx(1, abs=0.06)
    # Beyond the flats' reach the rate is roughly right, and says so.
    dq = fit_with(as_reads(SMALL.expose(SMALL.well / 5)), parts).dq.values[good(SMALL)]
    assert np.mean(dq & (SATURATED | NO_CALIBRATION | DO_NOT_USE) == SATURATED | NO_CALIBRATION) > 0.99
    assert abs(rate_error(SMALL, parts, 2)) < 0.03


def test_darks_and_flats_that_saw_spectra_are_not_taken_quietly(detector, parts):
    spectra = np.zeros(detector.shape)
    spectra[:, ::6] = 100

    def frames(light):
        return [as_reads(detector.expose(light, 10, seed=seed)) for seed in range(3)]

    with pytest.warns(ScalesWarning, match=r"1\d% of the pixels would count as hot; check that the DARK"):
        masters.measure_dark(frames(spectra), parts, RampOptions())
    with pytest.warns(ScalesWarning, match="the flats show the traces"):
        masters.measure_flat(frames(30 + spectra + np.roll(spectra, 1, axis=1)), parts, RampOptions())
    with pytest.raises(InputError, match="would count as dead"):
        masters.measure_flat(
            frames(np.random.default_rng(0).choice([1, 30, 300], detector.shape)), parts, RampOptions()
        )


def test_a_single_flat_and_nothing_else():
    with pytest.warns(ScalesWarning, match="pedestal comes from the flats"):
        parts = measure(afternoon(SMALL, bias=0, darks=0, flats=1))
    assert parts["response"].attrs["gain"] == pytest.approx(SMALL.gain, rel=0.08)
    with pytest.warns(ScalesWarning, match="no dark"):
        assert abs(rate_error(SMALL, parts, 0.9)) < 0.005


def test_flats_of_any_levels_and_lengths():
    frames = afternoon(SMALL, flats=2)
    frames["flat"] += [
        as_reads(SMALL.expose(rate, reads, seed=rate)) for rate, reads in ((60, 12), (400, 15), (900, 2))
    ]
    parts = measure(frames)
    assert parts["response"].attrs["gain"] == pytest.approx(SMALL.gain, rel=0.04)
    assert (values(parts, "flat", "flat") - SMALL.flat)[good(SMALL)].std() < 0.005
    assert max(abs(rate_error(SMALL, parts, share)) for share in (0.2, 0.9)) < 0.004


def test_reads_that_settle_after_the_reset_stay_out_of_the_linearity():
    frames = afternoon(SMALL)
    for flat in frames["flat"]:
        flat.data = flat.data - (np.array([25, 8] + [0] * 18)[:, None, None] * SMALL.active).astype(np.uint16)
    terms = values(measure(frames), "response", "linearity")[:, 48, 48]
    assert terms[0] == pytest.approx(0.6 * SMALL.nonlinearity, abs=0.025)


def test_a_gentle_roll_off_lowers_the_saturation_level():
    detector = replace(SMALL, nonlinearity=0, saturation=60000, top=65535)
    frames = afternoon(detector, flats=0)

    def rolled(rate, reads, seed):
        signal = detector.expose(rate, reads, seed=seed) - detector.bias
        return as_reads((detector.bias + signal / (1 + (signal / 3000) ** 8) ** (1 / 8)).astype(np.float32))

    parts = measure(frames | {"flat": [rolled(200, 30, seed) for seed in range(4)]})
    assert 0.85 < parts["response"].attrs["saturation"] / 3000 < 0.95
    assert np.nanmedian(fit_with(rolled(500, 10, 9), parts).rate) == pytest.approx(500, rel=0.02)


def test_bias_frames_of_two_reads_give_the_noise():
    detector = Detector.ideal((64, 64))
    parts = measure({"bias": [as_reads(detector.expose(0, 2, seed=seed)) for seed in range(24)]})
    assert parts["noise"].attrs["read_noise"] == pytest.approx(detector.read_noise, rel=0.03)


def test_masters_from_images_of_rates():
    rng = np.random.default_rng(0)
    darks = [as_reads(SMALL.dark + rng.normal(0, 0.1, SMALL.shape), 0) for _ in range(3)]
    parts = measure({"dark": darks, "flat": [as_reads(100 * SMALL.flat, 0, applied=["dark"])]})
    assert set(parts) == {"dark", "flat"}
    np.testing.assert_allclose(values(parts, "flat", "flat", good(SMALL)), SMALL.flat[good(SMALL)], rtol=1e-5)
    assert (values(parts, "dark", "dark") - SMALL.dark)[good(SMALL)].std() < 0.06


def test_flats_with_the_lamp_off_are_refused():
    with pytest.raises(InputError, match="no light"):
        measure(afternoon(SMALL, darks=2, flats=2, fill=0.0))


def test_tiles_do_not_change_the_parts(monkeypatch):
    frames = afternoon(SMALL, bias=4, darks=3, flats=3)
    whole = measure(frames)
    monkeypatch.setattr(stack, "TILE_VALUES", 100_000)
    monkeypatch.setattr(mean_slope, "BAND_VALUES", 1)
    for kind, part in measure({kind: [f.chunk(y=37) for f in taken] for kind, taken in frames.items()}).items():
        # A frame's weight is measured in each band, which moves the mean by a small part of its error.
        for name, image in part.load().items():
            same = np.isclose(image, whole[kind].load()[name], rtol=1e-3, atol=3e-3 if name == "dark" else 1e-4)
            assert same.mean() > (0.998 if kind in ("dark", "flat") else 0.99999), name


@pytest.mark.parametrize("size", [1, 2, 5, 6, 70])
def test_the_median_is_numpys(size):
    rng = np.random.default_rng(size)
    data = np.where(rng.random((size, 50)) < 0.3, np.nan, rng.normal(size=(size, 50)))
    present = np.isfinite(data).any(axis=0)
    np.testing.assert_allclose(robust.median(data, axis=0)[present], np.nanmedian(data[:, present], axis=0))
    assert np.isnan(robust.median(data, axis=0)[~present]).all()


def test_a_stack_of_six_is_clipped():
    assert robust.clipped_mean(np.array([9.0, 10, 11, 9.5, 10.5, 500])) == 10


@pytest.mark.parametrize(("reads", "gain", "seed"), [(20, 25.0, 0), (80, 25.0, 1), (20, 40.0, 2), (30, 7.0, 3)])
def test_flats_that_bend_as_the_real_ramp_does_give_the_gain(reads, gain, seed):
    detector = Detector((96, 96), seed=seed, gain=gain, real_bend=True)
    parts = measure(afternoon(detector, bias=4, darks=3, flats=5, fill=1.9, reads=reads))
    assert parts["response"].attrs["gain"] == pytest.approx(gain, rel=0.04)
    assert max(abs(rate_error(detector, parts, share)) for share in (0.3, 0.9, 1.5)) < 0.007
