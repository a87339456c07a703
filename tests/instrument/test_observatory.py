"""Keck's rotator and its sky, against astropy's coordinates."""

import astropy.units as u
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers

from scales_dask.core.errors import collected_warnings
from scales_dask.instrument import keywords, observatory
from tests.io.samples import attrs

KECK = EarthLocation(lat=19.8266 * u.deg, lon=-155.4742 * u.deg, height=4145 * u.m)
TRANSIT = Time("2021-09-20T09:32:00")  # of HR 8799, which passes 1.4° from the zenith


@pytest.fixture(autouse=True)
def offline():
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        yield


def seen(star, time):
    """The parallactic angle and the airmass."""
    frame = AltAz(obstime=time, location=KECK)
    zenith = SkyCoord(alt=90 * u.deg, az=0 * u.deg, frame=frame).icrs
    return star.position_angle(zenith).wrap_at("180d").deg, float(star.transform_to(frame).secz)


@pytest.mark.parametrize(
    ("cards", "north"),
    [
        ({"ROTMODE": "position angle", "ROTPOSN": 40.0, "INSTANGL": 0.7}, 39.3),
        ({"ROTMODE": "Position_Angle", "ROTPOSN": 40.0, "PARANG": None, "PAOFFSET": 1}, 41),
        ({"ROTMODE": "vertical angle", "ROTPOSN": 4.4, "INSTANGL": 0.7}, -11.8),
        ({"ROTMODE": "vertical angle", "ROTPOSN": 4.4, "INSTANGL": 0.7, "PARANTEL": -20.0}, -16.3),
        ({"ROTMODE": "stationary", "PA": 12.0}, 12),
    ],
)
def test_the_rotator_gives_north(cards, north):
    assert keywords.describe(attrs(**cards)).north_angle == pytest.approx(north)


@pytest.mark.parametrize("cards", [{"ROTMODE": "stationary", "ROTPOSN": 3.0}, {"ROTMODE": "vertical angle"}])
def test_a_rotator_that_does_not_give_north_gets_a_message(cards):
    with collected_warnings() as lines:
        assert keywords.describe(attrs(**cards)).north_angle is None
        assert keywords.describe(attrs(**cards, IMTYPE="DARK")).north_angle is None
    assert len(lines) == 1 and "ROTMODE" in lines[0] and "--set PA=DEGREES" in lines[0]


@pytest.mark.parametrize("confirmed_by", ["clock", "airmass"])
@pytest.mark.parametrize(("dec", "minutes"), [(21.134, -3), (21.134, 0), (21.134, 40), (17, -2), (17, 200), (-30, 9)])
def test_the_angle_is_that_at_mid_exposure(dec, minutes, confirmed_by):
    star, start = SkyCoord(346.8697 * u.deg, dec * u.deg), TRANSIT + minutes * u.min
    angle, airmass = seen(star, start)
    cards = {"DATE_OBS": start.isot} if confirmed_by == "clock" else {"AIRMASS": airmass}
    header = attrs(RA=346.8697, DEC=dec, PARANG=angle, **cards) | {"frame_time": 7.5}
    middle, exposure = seen(star, start + 15 * u.s)[0], keywords.describe(header)
    assert observatory.wrapped(exposure.north_angle - middle) == pytest.approx(0, abs=0.06)
    assert exposure.parallactic_angle == angle
    assert abs(observatory.wrapped(middle - angle)) > 2.3 or (dec, minutes) != (21.134, 0)


def test_an_angle_that_is_not_of_kecks_sky_is_taken_as_it_is():
    assert keywords.describe(attrs(PARANG=170.0, AIRMASS=1.4)).north_angle == 170


@pytest.mark.parametrize("days", [0, 0.2, 100])
def test_the_barycentric_correction(days):
    star, time = SkyCoord(346.87 * u.deg, 21.13 * u.deg), TRANSIT + days * u.day
    expected = star.radial_velocity_correction(obstime=time, location=KECK).to_value("km/s")
    assert observatory.barycentric_correction(346.87, 21.13, time.mjd) == pytest.approx(expected, abs=0.01)


def test_either_keyword_names_an_exposure_and_an_offset_sky_is_not_the_target():
    star, sky = (vars(keywords.describe(attrs(TARGNAME="HR 8799", OBJECT=label))) for label in ("hr8799 b", "Sky 2"))
    assert keywords.is_called(star, "HR8799") and keywords.is_called(star, "hr_8799_B")
    assert keywords.is_called(sky, "sky2") and not keywords.is_called(star, "")
    assert not keywords.is_called({"target": "BD-12 345"}, "BD+12 345")
    records = {"star": {"exposure": star}, "sky": {"exposure": sky}}
    assert list(keywords.without_skies(records, "HR 8799")) == ["star"]
    assert "sky" in keywords.without_skies(records, "sky2")
