"""Faults that are too weak for one pixel or one read to show: snowballs, persistence, and noise that wanders."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import scales_dask as sd
from scales_dask.calibration.parts import CalibrationPart
from scales_dask.core.errors import ScalesWarning
from scales_dask.core.flags import DO_NOT_USE, JUMP, PERSISTENCE, SATURATED, SNOWBALL
from scales_dask.detector.inputs import RampOptions
from scales_dask.measure.detector import shared_noise
from scales_dask.measure.detector.masters import measure_dark
from scales_dask.simulate import Detector, Imager, Night
from tests.detector.bench import afternoon, as_reads, calibration_of, fit_with, measure, pulls
from tests.detector.test_arrays import joined, labelled
from tests.detector.test_rough import QUIET, ROUGH, X, Y, rough, slope_of, star  # noqa: F401
from tests.detector.test_windows import write

RADIUS = np.hypot(Y - 101, X - 117)
# Pixels that lose a read take another share of a channel's offsets. That is noise, and would hide a bias.
STEADY = replace(QUIET, channel_noise=0)
TRACES = np.exp(-0.5 * (((X + 0.33 * Y) % 6.3 - 3) / 0.95) ** 2)


@pytest.fixture(scope="module")
def parts(rough):  # noqa: F811
    return rough


def with_charge(values, charge):
    return np.minimum(values + charge * ROUGH.active + 0.5, 4095).astype(np.uint16)


def from_read(first, reads=10):
    return (np.arange(reads) >= first)[:, None, None]


def snowball(reach=20):
    return np.where(RADIUS < 2.5, 4000, 6 * (reach / np.maximum(RADIUS, 1)) ** 3)


def worst_ring(parts, charge, light=1, reads=10, **options):
    """The greatest mean change that the charge makes in a ring, in the slope's errors, over three ramps."""
    changes, ring = [], np.digitize(RADIUS, (4, 8, 14, 20, 28, 40, 60))
    for seed in range(3):
        values = STEADY.expose(light, reads, seed=seed)
        clean, slope = (slope_of(each, parts, **options) for each in (values, with_charge(values, charge)))
        changes.append(((slope.rate - clean.rate) / slope["variance"] ** 0.5).where(slope.dq & DO_NOT_USE == 0))
    return max(abs(np.nanmean(np.array(changes)[:, ring == each])) for each in range(1, 7))


@pytest.mark.filterwarnings("ignore:.*snowball")
@pytest.mark.parametrize(
    ("light", "reads", "first"),
    [(1, 10, 4), (1, 10, 1), (1, 10, 9), (20 + 100 * TRACES, 10, 4), (1, 5, 2), (0.5, 36, 15)],
    ids=["faint", "at the start", "at the end", "on traces", "short", "long"],
)
def test_a_snowballs_halo_is_left_out(parts, light, reads, first):
    values = STEADY.expose(light, reads)
    charge = snowball() * from_read(first, reads)
    with pytest.warns(ScalesWarning, match=r"has a snowball or a shower, at x 1[12]\d, y (9|10)\d; "):
        slope = slope_of(with_charge(values, charge), parts, chunks={"y": 50})
    assert worst_ring(parts, charge, light, reads) < 0.3
    assert (slope.dq.values[(RADIUS < 25) & ~ROUGH.bad_pixels] & SNOWBALL).all() and slope.dq[101, 123] & JUMP
    far = RADIUS > 100
    np.testing.assert_array_equal(slope.rate.values[far], slope_of(values, parts).rate.values[far])


@pytest.mark.filterwarnings("ignore:.*snowball")
@pytest.mark.parametrize(
    "charge",
    [
        snowball() * from_read(4),
        9 * (RADIUS < 35) * from_read(5),
        12 * np.exp(-0.5 * ((X - 117) ** 2 / 40**2 + (Y - 101) ** 2 / 14**2)) * from_read(4),
        snowball() * (0.6 * from_read(4) + 0.4 * from_read(5)),
        12 * (RADIUS < 30) * (np.arange(10) == 7)[:, None, None],
        -12 * (RADIUS < 30) * (np.arange(10) == 2)[:, None, None],
    ],
    ids=["a snowball", "a shower", "a long shower", "over two reads", "a patch of one read is high", "or low"],
)
def test_it_and_its_kin_would_else_leave_a_ring(parts, charge):
    assert worst_ring(parts, charge) < 0.3 and worst_ring(parts, charge, skip=("snowballs",)) > 0.6


@pytest.mark.parametrize("seed", range(3))
def test_seeing_clouds_full_wells_and_cosmic_rays_are_no_snowball(parts, seed):
    rng, struck = np.random.default_rng(seed), replace(ROUGH, cosmic_rays=0.004)
    for reads in (4, 10):
        swings = rng.normal(0, 0.2, reads)
        seeing = [3 + star(30 * (1 + swing), 200 / (1 + swing) ** 2) for swing in swings]
        clouds = [(30 + 100 * TRACES) * (1 + swing / 4) for swing in swings]
        for light in (seeing, clouds, star(25, 20_000), 1.4 * ROUGH.well / reads, 0.0):
            assert not (slope_of(struck.expose(light, reads, seed=seed), parts).dq & SNOWBALL).any()


@pytest.mark.parametrize(
    ("pattern", "left_out"), [(125 * TRACES, "01"), (star(5, 1200), "01"), (0, "")], ids=["traces", "a star", "nothing"]
)
def test_darks_that_remember_a_bright_frame_are_named_and_left_out(parts, pattern, left_out):
    shares = (0.01, 0.003, 0.001, 0, 0, 0)
    darks = [
        as_reads(ROUGH.expose(share * pattern, 10, 4.0, seed=("late", i)), 4.0, source=f"{i}.fits")
        for i, share in enumerate(shares)
    ]
    with warnings.catch_warnings(record=True, action="always") as caught:
        dark = measure_dark(darks, parts, RampOptions()).dark.values
    named = {str(each.message)[0] for each in caught if "is left out of the calibration" in str(each.message)}
    assert set(left_out) <= named <= set("012" if left_out else "")
    if left_out:
        under = (pattern > pattern.max() / 2) & ROUGH.active & ~ROUGH.bad_pixels
        kept = measure_dark(darks, parts, RampOptions(skip=("rejection",))).dark.values
        assert (dark - ROUGH.dark)[under].mean() < 0.1 < (kept - ROUGH.dark)[under].mean()


def test_darks_of_other_temperatures_are_kept(parts):
    glow = 3 * np.exp(-np.hypot(X, Y) / 20)
    darks = [
        as_reads(ROUGH.expose(warmth * (glow + ROUGH.dark) + glow, 10, 4.0, seed=i), 4.0)
        for i, warmth in enumerate((0, 0.05, 0.15, 0))
    ]
    with warnings.catch_warnings(action="error"):
        measure_dark(darks, parts, RampOptions())


def test_pixels_that_were_full_just_before_are_flagged(parts):
    cal, spot, minute = calibration_of(parts, ROUGH.shape), RADIUS < 6, 1 / 1440
    bright, blank = (QUIET.expose(light, 4) for light in (5 + 2000 * spot, 5))
    ramps = [(blank, -1), (bright, 0), (bright, 1), (blank, 2), (blank, 10)]
    reads = joined([labelled(values, str(i), MJD=61000 + at * minute) for i, (values, at) in enumerate(ramps)])
    slopes = sd.fit_ramps(reads, cal, earlier=reads).compute()
    remembers = slopes.dq.values & PERSISTENCE > 0
    np.testing.assert_array_equal(remembers[3], spot & ~ROUGH.bad_pixels)
    assert not remembers[[0, 1, 4]].any() and not remembers[2][spot].any()
    np.testing.assert_array_equal(slopes.rate, sd.fit_ramps(reads, cal).rate)
    assert not (sd.fit_ramps(reads[3], cal, earlier=[reads[1]], thresholds={"persistence": 1.5}).dq & PERSISTENCE).any()


def test_errors_are_true_when_the_read_noise_wanders():
    detector, rng = Detector((96, 96), seed=6, cosmic_rays=0), np.random.default_rng(0)

    def wandering(values):
        """With 1/f noise in time in each pixel, about as strong as the white noise."""
        waves = rng.standard_normal((64, *detector.shape, 2)) @ [1, 1j] / np.sqrt(np.arange(1, 65))[:, None, None]
        return (values + 1.6 * np.fft.fft(waves, 128, axis=0).real[: len(values)] * detector.active).astype("f4")

    frames = afternoon(detector, bias=4, darks=4, flats=3)
    parts = measure({kind: [f.copy(data=wandering(f.values)) for f in taken] for kind, taken in frames.items()})
    as_white = parts | {"noise": CalibrationPart(parts["noise"].attrs | {"slow_noise": None}, parts["noise"].origin)}
    for reads in (3, 10, 30):
        ramp = as_reads(wandering(detector.expose(0, reads, 0.2)), 0.2)
        assert pulls(fit_with(ramp, parts).compute(), 0).std() == pytest.approx(1, abs=0.08)
    assert pulls(fit_with(ramp, as_white).compute(), 0).std() > 1.3


def test_a_term_of_the_stripes_that_measures_zero_is_kept_and_one_that_is_absent_is_zero(parts):
    rows = np.random.default_rng(0).normal(0, 1, (3, 8, 64, 4)) * [[[[3]]], [[[0.1]]], [[[0.1]]]]
    offsets = [type("Offsets", (), {"pickup": 0.0, "odd_even": 0.0})]
    assert shared_noise.numbers(rows, np.zeros((8, 16, 56)), offsets, 8, 3.5)["stripe_columns"] == 0
    for absent in ("stripe_columns", "stripe_rows"):
        attrs = {key: value for key, value in parts["noise"].attrs.items() if key != absent}
        slope = slope_of(QUIET.expose(1), parts | {"noise": CalibrationPart(attrs, parts["noise"].origin)}, "Im")
        assert np.nanmedian(slope.rate) == pytest.approx(1, abs=0.2)


def test_charge_that_leaves_a_full_hot_pixel_is_no_change_of_the_light(tmp_path):
    night = Night(tmp_path, Imager((96, 96)), Detector((96, 96)))
    night.calibrations()
    cal = sd.calibrate(night.folder)
    (dark,) = night.darks(1, frame_time=20)
    slope = sd.fit_ramps(sd.open_reads(dark.path), cal).compute()
    beside_a_full_one = slope.dq.values & (DO_NOT_USE | SATURATED) == SATURATED
    misses = (slope.rate / np.sqrt(slope.variance)).values[beside_a_full_one]
    assert misses.size > 300 and np.sqrt(np.mean(misses**2)) < 1.2


def test_reduce_flags_what_the_files_before_have_left(parts, tmp_path):
    spot, cal = RADIUS < 6, calibration_of(parts, ROUGH.shape, inputs=[], mjd=None)
    for second, (name, light) in enumerate({"star": 5 + 2000 * spot, "cut": 5, "sky": 5}.items()):
        path = write(tmp_path, name, QUIET.expose(light, 4), "OBJECT", MJD=61000 + 10 * second / 86400)
    (tmp_path / "cut.fits").write_bytes(path.read_bytes()[:9000])
    with pytest.warns(ScalesWarning, match="cut.fits: is cut short"):
        sd.reduce(sorted(tmp_path.glob("*.fits")), tmp_path / "out", calibration=cal)
    remembers = sd.open_products(tmp_path / "out", "slope").dq & PERSISTENCE > 0
    np.testing.assert_array_equal(remembers.sel(exposure="sky"), spot & ~ROUGH.bad_pixels)
    assert not remembers.sel(exposure="star").any()
