"""Each switch and each threshold does what it says, and a change of one makes products out of date."""

import json
import warnings

import numpy as np
import pytest
from astropy.io import fits

import scales_dask as sd
from scales_dask.core.flags import JUMP, LOST_READS, REFERENCE, SATURATED, SNOWBALL
from scales_dask.core.thresholds import ABOUT, DEFAULTS, checked_thresholds
from scales_dask.simulate import Detector
from tests.detector.bench import afternoon, as_reads, fit_with, measure, pulls
from tests.detector.test_faint_faults import from_read, snowball, with_charge
from tests.detector.test_rough import QUIET, rough, slope_of, star, twinkling  # noqa: F401
from tests.detector.test_windows import write, write_afternoon
from tests.manual import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::scales_dask.core.errors.ScalesWarning")
SMALL = Detector((64, 64), seed=9, cosmic_rays=0.003)


def share(slope, flag):
    return float((slope.dq & flag > 0).mean())


def setting(**values):
    return {"thresholds": checked_thresholds("thresholds", values)}


def on_and_off(values, parts, name):
    on, off = (fit_with(as_reads(values), parts, skip=skip).compute() for skip in ((), (name,)))
    assert name in on.corrections.item() and name not in off.corrections.item()
    return on, off


def test_without_the_search_for_jumps(detector, parts):
    on, off = on_and_off(detector.expose(20), parts, "jumps")
    hits = on.dq.values == JUMP
    assert hits.sum() > 20 and not share(off, JUMP) and off.rate.values[hits].mean() > 50
    assert off.verdict == "doubtful" and "'jumps' is switched off" in off.verdict_reasons.item()


def test_without_the_linearity(detector, parts):
    on, off = on_and_off(detector.expose(500), parts, "linearity")
    assert 0.93 < (off.rate / on.rate).median() < 0.97 and share(off, SATURATED) == share(on, SATURATED) > 0.8
    assert off.verdict == "doubtful" and "linearity is not corrected" in off.verdict_reasons.item()


def test_without_the_reference_pixels(detector, parts):
    values = detector.expose(1)
    values[:, ~detector.active] += 2 * np.arange(10, dtype=np.uint16)[:, None]  # light has reached them
    on, off = on_and_off(values, parts, "reference")
    assert abs(np.nanmedian(off.rate) - 1) < 0.6 < abs(np.nanmedian(on.rate.values[detector.active]) - 1)
    assert pulls(off, 1).std() < 1.2
    assert share(off, REFERENCE) == share(on, REFERENCE) and off.verdict == "doubtful"


def test_without_the_search_for_lost_reads(detector, parts):
    values = detector.expose(50)
    values[5] = values[4]
    on, off = on_and_off(values, parts, "lostreads")
    assert share(on, LOST_READS) > 0.8 and not share(off, LOST_READS)


def test_the_thresholds_of_the_fit(detector, parts, rough, twinkling):  # noqa: F811
    def fit(values, **given):
        return fit_with(as_reads(values), parts, **setting(**given)).compute()

    values = detector.expose(250)
    assert share(fit(values, jump=2.5), JUMP) > 10 * share(fit(values), JUMP) > 0 == share(fit(values, jump=500), JUMP)
    assert share(fit(values), SATURATED) < 0.1 < 0.8 < share(fit(values, saturation=0.5), SATURATED)
    warm = values.copy()
    warm[:, :2, 42:78:3] += 100 * np.arange(10, dtype=np.uint16)[:, None, None]
    assert abs(pulls(fit(warm), 250).mean()) < 0.3 < abs(pulls(fit(warm, reference=900), 250).mean())
    gap = np.delete(detector.expose(250, 11), 5, axis=0)
    assert share(fit(gap), LOST_READS) > 0.8 and not share(fit(gap, lost_read=1000), LOST_READS)

    struck = with_charge(QUIET.expose(1), snowball() * from_read(4))
    assert (
        share(slope_of(struck, rough), SNOWBALL) > 0 == share(slope_of(struck, rough, **setting(snowball=99)), SNOWBALL)
    )
    faint_pickup = Detector.rough(QUIET.shape, seed=3, hum=0.55).expose(1)
    strict, lax = (slope_of(faint_pickup, rough, **setting(pickup=chance)) for chance in (1e-30, 1e-3))
    assert (strict.rate != lax.rate).mean() > 0.5
    strict, lax = (slope_of(twinkling[0], rough, **setting(seeing=allowed)) for allowed in (0, 10))
    assert share(strict, JUMP) > share(lax, JUMP)


@pytest.fixture(scope="module")
def frames():
    return afternoon(SMALL, bias=4, darks=3, flats=3)


def test_the_thresholds_of_the_calibration(frames):
    usual, lax = measure(frames), measure(frames, **setting(hot=5000, dead=1, unstable=100, clip=1000))
    for kind, count in (("dark", "hot_pixels"), ("noise", "unstable_pixels")):
        assert lax[kind].attrs[count] < usual[kind].attrs[count]
    assert measure(frames, **setting(clip=2))["dark"].attrs["hot_pixels"] > usual["dark"].attrs["hot_pixels"]
    detector = Detector((64, 64), seed=9)
    detector.flat[30, 30] = 0.85
    flats = frames | {"flat": afternoon(detector, 0, 0, 3)["flat"]}
    assert [measure(flats, **setting(dead=dead))["flat"].load().dead[30, 30] for dead in (0.25, 0.1)] == [False, True]


@pytest.mark.parametrize(
    ("kind", "light", "options"),
    [
        ("dark", 3.0, {"skip": ("rejection",)}),
        ("dark", 3.0, setting(dark_excess=50)),
        ("flat", 220 * (1 - 0.2 * (np.arange(64) < 30)), setting(flat_shadow=0.5)),
    ],
)
def test_an_odd_calibration_frame_can_be_kept(frames, kind, light, options):
    like = frames[kind][0]
    odd = as_reads(SMALL.expose(light, len(like), like.frame_time), like.frame_time, source="odd.fits")
    for given, left_out in (({}, True), (options, False)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            measure(frames | {kind: [*frames[kind], odd]}, **given)
        assert any("odd.fits" in str(each.message) for each in caught) == left_out


def test_products_record_the_thresholds_and_follow_them(frames, tmp_path, command):
    (raw := tmp_path / "raw").mkdir()
    write_afternoon(raw, frames)
    write(raw, "star", SMALL.expose(50), "OBJECT")
    out, config = tmp_path / "out", tmp_path / "options.toml"

    def recorded():
        return dict(word.split("=") for word in fits.getval(out / "star_L1.fits", "THRESH").split(","))

    assert len(sd.reduce(raw, out).done) == 1 and recorded()["jump"] == "4.5"
    assert not sd.reduce(raw, out, thresholds={"jump": 4.5}).done
    config.write_text("[thresholds]\njump = 3\nhot = 7\n")
    result = command("reduce", raw, "-o", out, "--config", config, "--threshold", "Jump=6")
    assert "--thresholds changed" in result.out + result.err and (recorded()["jump"], recorded()["hot"]) == ("6", "7")
    assert not sd.reduce(raw, out, thresholds={"hot": 7, "jump": 6}).done
    assert len(sd.reduce(raw, out, thresholds={"jump": 6}).done) == 1 and "hot" not in recorded()
    assert "jump=6," in sd.open_products(out, "slope").thresholds.item()
    assert len(sd.reduce(raw, out, thresholds={"jump": 6}, skip="rejection").done) == 1
    assert len(json.loads(command("status", out, "--json").out)["done"]) == 1


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("jumps=5", "did you mean 'jump'"),
        ("jump", "is not NAME=VALUE"),
        (5, "is not NAME=VALUE"),
        ("jump=5σ", "give a number from 2 to 1000; the default is 4.5"),
        ({"jump": float("nan")}, "cannot be nan"),
        ({"saturation": 97}, "from 0.05 to 1.5"),
        ({"jump": None}, "cannot be None"),
    ],
)
def test_a_wrong_threshold_is_refused(given, words):
    with pytest.raises(sd.InputError, match=words):
        checked_thresholds("--thresholds", given)


def test_the_manual_gives_each_threshold_with_its_default():
    page = (ROOT / "docs/adjusting.md").read_text("utf-8")
    assert [name for name in ABOUT if f"| `{name}` | {getattr(DEFAULTS, name):g} |" not in page] == []
