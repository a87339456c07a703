"""Headers mean the same however they are spelt."""

import json
from dataclasses import replace
from datetime import datetime

import pytest
from astropy.coordinates import Angle
from astropy.io import fits
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st

from scales_dask.core.errors import InputError, ScalesWarning, collected_warnings
from scales_dask.instrument import values
from scales_dask.instrument.exposure import Exposure
from scales_dask.instrument.keywords import describe, setup_cards
from scales_dask.instrument.modes import MODES
from scales_dask.io.fits.headers import STRUCTURAL, format_header, parse_cards
from tests.io.samples import HEADER, attrs

CLEAN = describe(attrs())


def test_the_clean_header():
    facts = ("/raw/a.fits", "science", "IFS", "5.0 MHz", "LowRes-L", "", (24, 40), 4, 2.0, 61395.1875, None, "HR 8799")
    angles = (pytest.approx(346.869667), pytest.approx(21.13425), -15.5, -15.5, -15.5)
    assert Exposure(*facts, *angles, plate_scale=0.02, name="a", identity="0123", object_name="HR 8799") == CLEAN


@pytest.mark.parametrize(
    "change",
    [
        {"IMTYPE": " object "},
        {"CAMERA": "ifs"},
        {"INSTRUME": "Scales"},
        {"INSTRUME": None},
        *({"MCLOCK": clock} for clock in ("5.0MHZ", "5 mhz", " 5.00 MHz", 5, "5.0")),
        {"IFSMODE": "lowres_l"},
        {"IFSMODE": None},
        {"IFSMODE": "UNKNOWN"},
        {"MODSLNAM": None},
        {"MODSLNAM": "LOWRES", "DSPRSNAM": "l prism"},
        {"MODSLNAM": None, "DSPRSNAM": None},
        *({"MODSLNAM": None, "DSPRSNAM": name} for name in ("L", "Prism", "Prism-L")),
        {"TARGNAME": "HR 8799", "OBJECT": "HR 8799"},
        *({"PARANG": angle} for angle in ("-15.5", " -15:30:00", "-15d30m", "-15.5 deg", "-1.55D1")),
        *(
            {"RA": ra}
            for ra in ("23 07 28.72", "23h07m28.72s", "23:7:28.72", "346d52m10.8s", 346.86966667, "346.86966667")
        ),
        *({"DEC": dec} for dec in ("21:08:03.3", "+21 08 03.3", "21d08'03.3\"", "21°08′03.3″", 21.13425, "+21:08.055")),
        *(
            {"DATE_OBS": date}
            for date in (
                "2026-12-21 04:30:00",
                "2026-12-21T04:30:00.000Z",
                "2026/12/21 4:30",
                "2026-12-21t04:30:00 UTC",
                "2026-12-20T18:30:00-10:00",
                "20261221T043000",
            )
        ),
        {"DATE_OBS": "2026-12-21", "UTC": "04:30:00.00"},
        {"DATE_OBS": "2026-12-21", "MJD": "61395.1875"},
        {"DATE_OBS": None, "MJD_OBS": 61395.1875},
    ],
    ids=str,
)
def test_another_spelling_is_the_same_exposure(change):
    assert describe(attrs(**change)) == replace(CLEAN, ra=pytest.approx(CLEAN.ra), dec=pytest.approx(CLEAN.dec))


@pytest.mark.parametrize(
    ("key", "value", "field"),
    [
        ("DATE_OBS", "01/02/2026", "mjd"),
        ("DATE_OBS", "2026-02-30", "mjd"),
        ("RA", "25:00:00", "ra"),
        ("DEC", "21:70", "dec"),
    ],
)
def test_an_ambiguous_date_or_angle_is_left_out_with_a_warning(key, value, field):
    with pytest.warns(ScalesWarning, match=rf"a\.fits: .*{value}"):
        assert describe(attrs(**{key: value})) == replace(CLEAN, **{field: None})


def test_the_position_angle_comes_before_the_parallactic_even_at_zero():
    exposure = describe(attrs(PA=0))
    assert (exposure.position_angle, exposure.parallactic_angle) == (0, -15.5)


@pytest.mark.parametrize("mode", [mode for mode in MODES.values() if "Res" in mode.name], ids=lambda mode: mode.name)
def test_every_mode_is_known_by_its_name_and_by_its_optics(mode):
    module, band = mode.name.split("-")
    for name in filter(None, (band, mode.alias)):
        disperser = f"{name}-{'Grating' if mode.sliced else 'Prism'}"
        assert describe(attrs(IFSMODE=None, MODSLNAM=module, DSPRSNAM=disperser)).mode == mode.name
        assert describe(attrs(IFSMODE=f"{module}-{name}", MODSLNAM=module, DSPRSNAM=None)).mode == mode.name


def test_a_stale_mode_yields_to_the_beam_unless_the_user_set_it():
    with pytest.warns(ScalesWarning, match=r"a\.fits: IFSMODE 'MedRes-K' is stale; LowRes-L"):
        assert describe(attrs(IFSMODE="MedRes-K")).mode == "LowRes-L"
    assert describe({**attrs(IFSMODE="MedRes-K"), "corrected": ["IFSMODE"]}).mode == "MedRes-K"


@pytest.mark.parametrize(("band", "mode"), [("KL", "Pol-KL"), ("open + m", "Pol-M")])
def test_the_polarising_prism_has_modes_of_its_own(band, mode):
    with pytest.warns(ScalesWarning, match=f"{mode} was in the beam"):
        assert describe(attrs(DSPRSNAM="Pol-Prism", FILTER=band, IFSMODE="LowRes-KL")).mode == mode
    assert describe(attrs(**setup_cards("IFS", mode))).mode == mode


def test_the_teams_other_spellings():
    assert describe(attrs(IMTYPE="FLATLEN")).kind == "lensflat"
    assert describe(attrs(CAMERA="IMG")).camera == "Imager"


@pytest.mark.parametrize(("value", "microns"), [(2737, 2.737), (4260, 4.26), (None, None), (0, None), ("off", None)])
def test_a_scan_may_leave_the_band_or_have_its_lamp_off(value, microns):
    assert describe(attrs(IMTYPE="CALUNIT", MONOWAVE=value)).wavelength == microns


def test_detector_frames_need_no_mode():
    assert describe(attrs(IMTYPE="Dark", IFSMODE="nonsense", MODSLNAM="MedRes")).mode == ""


@pytest.mark.parametrize(("imtype", "value"), [("CALUNIT", 3061.5), ("wavecal", "3061.5 nm"), ("MCALUNIT", "3061.5")])
def test_the_monochromator_is_in_microns(imtype, value):
    exposure = describe(attrs(IMTYPE=imtype, MONOWAVE=value))
    assert (exposure.kind, exposure.wavelength) == ("scan", 3.0615)


@pytest.mark.parametrize(
    ("wheel", "joined", "name"),
    [
        ("Lp", "Lp+ND1", "Lp"),
        ("LP", None, "Lp"),
        (None, "open + Lp", "Lp"),
        ("Open", "ND1+Ks", "Ks+Nd1"),
        (None, None, ""),
    ],
)
def test_the_imagers_filter(wheel, joined, name):
    exposure = describe(attrs(CAMERA="Im", IMGFW2N=wheel, FILTER=joined))
    assert (exposure.camera, exposure.mode, exposure.filter) == ("Imager", "Imager", name)


@settings(max_examples=100)
@given(st.floats(-89.99, 89.99) | st.floats(-1, 0), st.sampled_from([":", " ", "dms"]), st.booleans())
def test_declinations_are_astropys(degrees, separator, signed):
    text = Angle(degrees, "deg").to_string(sep=separator, precision=4, alwayssign=signed, pad=signed)
    assert values.angle(text) == pytest.approx(degrees, abs=1e-7)


@given(st.floats(0, 359.99), st.sampled_from([":", " ", "hms"]))
def test_right_ascensions_are_astropys(degrees, separator):
    text = Angle(degrees, "deg").to_string("hourangle", sep=separator, precision=5)
    assert values.angle(text, hours=True) == pytest.approx(degrees, abs=1e-7)


@given(st.datetimes(datetime(1990, 1, 1), datetime(2100, 1, 1)), st.sampled_from("T "))
def test_dates_are_astropys(moment, separator):
    day = values.mjd(moment.isoformat(separator))
    assert day == pytest.approx(Time(moment, scale="tai").mjd, abs=1e-9)
    assert abs((datetime.fromisoformat(values.iso_date(day)) - moment).total_seconds()) < 1e-3


ANY_VALUE = (
    st.text(max_size=12) | st.text("0123456789:-+. edhT/", max_size=20) | st.integers() | st.floats() | st.booleans()
)


@settings(max_examples=200)
@given(st.dictionaries(st.sampled_from([*HEADER, "MJD", "PA", "UTC", "MONOWAVE", "FILTER"]), ANY_VALUE, max_size=3))
def test_any_values_are_described_or_refused(changes):
    try:
        with collected_warnings():
            exposure = describe(attrs(**changes))
    except InputError as error:
        assert str(error).isprintable()
    else:
        json.dumps(vars(exposure), allow_nan=False)
        assert exposure.kind == "science" or "IMTYPE" in changes


KEYS = st.from_regex(r"[A-Z][A-Z0-9_-]{0,7}", fullmatch=True).filter(lambda key: not STRUCTURAL.fullmatch(key))
TEXT = st.text(st.characters(min_codepoint=32, max_codepoint=126), max_size=200).map(lambda text: text.rstrip(" &"))
STANDARD = (
    st.booleans() | st.integers(-(10**18), 10**18) | st.floats(allow_nan=False, allow_infinity=False, width=32) | TEXT
)


@settings(max_examples=150)
@given(st.dictionaries(KEYS, STANDARD, max_size=6))
def test_standard_cards_come_back_and_astropy_agrees(cards):
    raw = format_header(cards)
    theirs, ours = fits.Header.fromstring(raw), parse_cards(raw)
    assert len(raw) % 2880 == 0
    assert ours == {key: theirs.cards[index].rawvalue for index, key in enumerate(cards)}
    assert ours == {key: pytest.approx(v, rel=1e-12) if isinstance(v, float) else v for key, v in cards.items()}


@settings(max_examples=200)
@given(st.lists(st.binary(max_size=80) | st.text("AB=' /&.1CONTINUE", max_size=40).map(str.encode), max_size=4))
def test_any_bytes_give_cards_that_json_and_fits_can_hold(images):
    cards = parse_cards(b"".join(image.ljust(80) for image in images))
    assert json.loads(json.dumps(cards, allow_nan=False)) == cards
    assert format_header(cards).decode("ascii").isprintable()


def test_values_that_json_cannot_hold():
    cards = [("Z", 1 + 2j), ("EMPTY", None), ("COMMENT", "one"), ("COMMENT", "two"), ("A", 1), ("A", 2)]
    raw = fits.Header([*cards, ("HIERARCH KECK DET TEMP", 40.5)]).tostring().encode()
    expected = {"Z": "(1.0, 2.0)", "COMMENT": ["one", "two"], "A": 1, "KECK DET TEMP": 40.5}
    assert parse_cards(raw) == parse_cards(format_header(expected)) == expected
