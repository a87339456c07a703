"""Windows of the detector, placed by DETSEC, with reference pixels on some sides or none."""

import numpy as np
import pytest
from astropy.io import fits

import scales_dask as sd
from scales_dask.calibration.calibration import parts_of
from scales_dask.core.flags import DO_NOT_USE, JUMP, REFERENCE
from scales_dask.instrument.window import window_of
from scales_dask.simulate import Detector
from tests.detector.bench import afternoon, pulls

DETECTOR = Detector((192, 256), seed=8, cosmic_rays=0, flat_scatter=0.04)
# The first row and column, and the shape.
INSIDE, CORNER, SIDE, TOP, NEAR = (50, 71, 64, 66), (0, 0, 64, 64), (60, 160, 64, 96), (128, 71, 64, 66), (2, 4, 64, 64)


def box(window):
    y, x, height, width = window
    return np.s_[..., y : y + height, x : x + width]


def write(folder, name, values, kind, frame_time=1.0, window=None, **more):
    cards = {"INSTRUME": "SCALES", "CAMERA": "Im", "FILTER": "Lp", "MCLOCK": "5.0 MHz", "IMTYPE": kind, "MJD": 61000.1}
    cards |= {"NREADS": len(values), "EXPTIME": len(values) * frame_time}
    if window:
        (y, x, height, width), values = window, values[box(window)]
        cards["DETSEC"] = f"[{x + 1}:{x + width},{y + 1}:{y + height}]"
    fits.writeto(path := folder / f"{name}.fits", values, fits.Header(cards | more))
    return path


@pytest.fixture(scope="module")
def frames():
    return afternoon(DETECTOR, bias=4, darks=4, flats=4)


def write_afternoon(folder, frames, window=None, **more):
    kinds = {"bias": "BIAS", "dark": "DARK", "flat": "FLATLAMP"}
    return [
        write(folder, f"{kind}{i}-{window}", frame.values, kinds[kind], frame.frame_time, window, **more)
        for kind, taken in frames.items()
        for i, frame in enumerate(taken)
    ]


@pytest.fixture(scope="module")
def full(frames, tmp_path_factory):
    return sd.calibrate(write_afternoon(tmp_path_factory.mktemp("full"), frames))


def assert_right(folder, cal, window, rate=200, error=0.005, **more):
    paths = [
        write(folder, f"star{seed}", DETECTOR.expose(200, seed=seed), "OBJECT", window=window, **more)
        for seed in range(4)
    ]
    slopes = sd.fit_ramps(sd.open_reads(paths), cal).compute()
    lit, good = DETECTOR.active[box(window)], (DETECTOR.active & ~DETECTOR.bad_pixels)[box(window)]
    np.testing.assert_array_equal(slopes.dq[0] & REFERENCE > 0, ~lit)
    assert (slopes.dq.values[:, good] & (DO_NOT_USE | JUMP) > 0).mean() < 0.003
    edge = good & ~np.pad(np.ones(np.subtract(good.shape, 8), bool), 4)
    for pixels in (good, edge):
        assert slopes.rate.values[:, pixels].mean() == pytest.approx(rate, rel=error)
        assert slopes.rate.values[:, pixels].std() < 3.0  # another place's flat would give 11
    assert pulls(slopes, rate).std() == pytest.approx(1, abs=0.12) and (slopes.verdict == "good").all()
    return slopes


@pytest.mark.parametrize("window", [INSIDE, CORNER, SIDE, TOP, NEAR])
def test_a_full_frames_calibration_is_cut_to_the_window(full, tmp_path, window):
    slopes = assert_right(tmp_path, full, window)
    assert ("no reference pixels" in slopes.verdict_reasons.values[0]) == (window in (INSIDE, NEAR))
    faint = [write(tmp_path, seed, DETECTOR.expose(0, seed=seed), "OBJECT", window=window) for seed in range(12)]
    assert pulls(sd.fit_ramps(sd.open_reads(faint), full).compute(), 0).std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("window", [INSIDE, SIDE, NEAR])
def test_a_window_has_a_calibration_of_its_own_up_to_its_edge(frames, tmp_path, window):
    cal = sd.calibrate(write_afternoon(tmp_path, frames, window, DETSIZE="[1:256,1:192]"))
    assert cal["flat"].shape == window[2:] and float(cal["gain"]) == pytest.approx(DETECTOR.gain, rel=0.05)
    typical = np.median(DETECTOR.flat[box(window)][DETECTOR.active[box(window)]])  # its own flat has a median of 1
    assert_right(tmp_path, cal, window, 200 * typical, 0.015, DETSIZE="[1:256,1:192]")


def test_two_windows_are_neither_pooled_nor_taken_for_each_other(frames, full, tmp_path):
    other = (100, 131, 64, 66)
    raw = write_afternoon(tmp_path, frames, INSIDE) + write_afternoon(tmp_path, frames, other)
    star = write(tmp_path, "star", DETECTOR.expose(200), "OBJECT", window=INSIDE)
    third = write(tmp_path, "third", DETECTOR.expose(200), "OBJECT", window=TOP)
    with pytest.warns(UserWarning, match=r"third.fits: it has window \[72:137,129:192\], but the detector calibration"):
        summary = sd.reduce([*raw, star, third], tmp_path / "out")
    assert [each.name for each in summary.done] == ["star"]
    cal = sd.open_calibration(tmp_path / "out")
    assert [len(part.attrs["inputs"]) for part in parts_of(cal) if part.kind == "flat"] == [4, 4]
    slope = sd.open_products(tmp_path / "out", "slope").isel(exposure=0)
    assert slope.window == "[72:137,51:114]" and slope.rate.where(slope.dq == 0).std() < 3.0
    assert sd.fit_ramps(sd.open_reads(star), [full, cal]).CALFLAT == slope.CALFLAT  # its own comes first
    with pytest.raises(sd.InputError, match="window"):
        sd.fit_ramps(sd.open_reads(star, keywords={"DETSEC": ""}), cal)


@pytest.mark.parametrize(
    ("cards", "window"),
    [
        ({"DETSEC": "[1:2048,1:2048]"}, ""),
        ({"DETSEC": "[1:256,1:192]", "DETSIZE": "[1:256,1:192]"}, ""),
        ({"DETSEC": " [ 929 : 1120, 5:196 ] "}, "[929:1120,5:196]"),
        ({"DETSEC": "1:64,1:64", "DETSIZE": "256x192"}, "[1:64,1:64] of 256x192"),
    ],
)
def test_spellings(cards, window):
    assert window_of(cards) == window


@pytest.mark.parametrize("section", ["[1:60,1:64]", "[64:1,1:64]", "[0:63,0:63]", "middle"])
def test_a_detsec_that_does_not_place_the_frame_is_refused(tmp_path, section):
    path = write(tmp_path, "a", np.zeros((3, 64, 64), "u2"), "OBJECT", DETSEC=section)
    with pytest.raises(sd.InputError, match=r"a.fits: DETSEC .*; correct it with --set DETSEC="):
        sd.open_reads(path)
