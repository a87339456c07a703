"""Calibration frames that are not what the others of their kind are."""

import numpy as np
import pytest

from scales_dask.core.errors import ScalesWarning
from scales_dask.simulate import Detector
from tests.detector.bench import afternoon, as_reads, fit_with, measure

DETECTOR = Detector((96, 96), seed=5)
LAMP, HALF = 1.3 * DETECTOR.well / 20, np.arange(96) < 40
GOOD = DETECTOR.active & ~DETECTOR.bad_pixels


def lost_half(ramp):
    ramp[10:] = 0
    return ramp


ODD = {
    "a dark with a light leak": ("dark", DETECTOR.expose(3.0, 10, 4.0), 4.0, "as if it saw light"),
    "a dark with light in a corner": ("dark", DETECTOR.expose(8.0 * np.outer(HALF, HALF), 10, 4.0), 4.0, "saw light"),
    "a bias with the lamp on": ("bias", DETECTOR.expose(900.0, 3, 0.1), 0.1, "as if it saw light"),
    "a flat with the lamp off": ("flat", DETECTOR.expose(0.0, 20), 1.0, "far less light"),
    "a flat in part shadow": ("flat", DETECTOR.expose(LAMP * (1 - 0.2 * HALF), 20), 1.0, "is not lit as the other"),
    "a flat with lost reads": ("flat", lost_half(DETECTOR.expose(LAMP, 20)), 1.0, "has lost reads"),
}


@pytest.fixture(scope="module")
def frames():
    return afternoon(DETECTOR, bias=4, darks=3, flats=3)


@pytest.fixture(scope="module")
def clean(frames):
    return measure(frames)


@pytest.mark.parametrize("case", ODD)
def test_an_odd_frame_is_named_and_changes_nothing(frames, clean, case):
    kind, ramp, frame_time, words = ODD[case]
    with pytest.warns(ScalesWarning) as caught:
        parts = measure(frames | {kind: [as_reads(ramp, frame_time, source="odd.fits"), *frames[kind]]})
    assert all(str(each.message).startswith("odd.fits") for each in caught)
    assert any(words in str(each.message) for each in caught)
    assert parts["response"].attrs["gain"] == pytest.approx(DETECTOR.gain, rel=0.03)
    tolerance = 2e-2 if "shadow" in case else 1e-3  # that flat still serves the linearity
    for part, name in (("bias", "bias"), ("dark", "dark"), ("flat", "flat"), ("noise", "read_noise")):
        np.testing.assert_allclose(parts[part].load()[name], clean[part].load()[name], rtol=tolerance, atol=tolerance)


def test_flats_that_show_the_traces_give_dead_pixels_and_no_flat(frames):
    y, x = np.indices(DETECTOR.shape)
    light = LAMP * (0.4 + np.exp(-0.5 * (((x + 0.33 * y) % 6.5 - 3) / 1.1) ** 2))
    flats = [as_reads(DETECTOR.expose(light, 20, seed=seed)) for seed in range(3)]
    with pytest.warns(ScalesWarning, match="the flats show the traces"):
        parts = measure(frames | {"flat": flats})
    flat = parts["flat"].load()
    assert (flat["flat"] == 1).all()
    assert flat["dead"].values[DETECTOR.dead_pixels].all() and flat["dead"].values[GOOD].mean() < 1e-3
    slope = fit_with(as_reads(DETECTOR.expose(200)), parts).compute()
    assert np.median(slope.rate.values[GOOD]) == pytest.approx(200, rel=0.01)
    assert "the flats show the traces" in slope.verdict_reasons.item()


def test_an_uneven_flat_is_remarked_on_where_the_traces_span_the_detector(frames):
    lamp = LAMP * np.linspace(0.95, 1.05, 96)[:, None]
    uneven = measure(frames | {"flat": [as_reads(DETECTOR.expose(lamp, 20, seed=seed)) for seed in range(3)]})
    for mode, parts, told in (
        ("MedRes-L", uneven, True),
        ("LowRes-L", uneven, False),
        ("MedRes-L", measure(frames), False),
    ):
        slope = fit_with(as_reads(DETECTOR.expose(200), CAMERA="IFS", IMTYPE="OBJECT", IFSMODE=mode), parts)
        assert slope.verdict == "good" and ("changes by 8% along the traces" in slope.verdict_reasons.item()) == told


@pytest.mark.parametrize(("row_noise", "told"), [(0.0, False), (1.0, True)])
def test_strong_stripes_are_remarked_on(row_noise, told):
    detector = Detector((96, 96), seed=5, row_noise=row_noise * DETECTOR.read_noise)
    slope = fit_with(
        as_reads(detector.expose(200), CAMERA="IFS", IMTYPE="OBJECT", IFSMODE="LowRes-L"), measure(afternoon(detector))
    )
    assert slope.verdict == "good" and ("enter the flats" in slope.verdict_reasons.item()) == told
