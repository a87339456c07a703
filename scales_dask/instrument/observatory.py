"""Keck II on the turning, orbiting Earth: how fast the sky turns above it, and how fast it moves toward a star.

Angles are in degrees, and times are modified Julian dates in UTC.
"""

import math

LATITUDE, LONGITUDE, HEIGHT = 19.8266, -155.4742, 4145.0  # degrees north and east, and metres
LIGHT_SPEED = 299_792.458  # km/s
_DEGREES_A_DAY = 360.985_647_366  # that the Earth turns
_J2000, _SIDEREAL_TIME_THEN = 51_544.5, 280.460_618
_PRECESSION = 20.04 / 3600 / 365.25  # degrees a day by which the pole moves toward right ascension 0
_SAME_HOUR_ANGLE = 2.0  # degrees; precession and the clock explain no more
_SAME_AIRMASS = 0.01  # as a share of it


def parallactic_angle(hour_angle: float, dec: float) -> float:
    hour, dec, latitude = map(math.radians, (hour_angle, dec, LATITUDE))
    return math.degrees(math.atan2(math.sin(hour), math.tan(latitude) * math.cos(dec) - math.sin(dec) * math.cos(hour)))


def sky_turn(
    angle: float, seconds: float, ra: float | None, dec: float, mjd: float | None, airmass: float | None
) -> float:
    """How far the parallactic angle turns from this value in so many seconds.

    The angle and the declination give one or two hour angles. The clock or the airmass must confirm one of them, or
    the header does not describe the sky above Keck, and the answer is 0.
    """
    by_clock = None
    if ra is not None and mjd is not None:
        by_clock = _SIDEREAL_TIME_THEN + _DEGREES_A_DAY * (mjd - _J2000) + LONGITUDE - ra
        dec += _PRECESSION * (mjd - _J2000) * math.cos(math.radians(ra))

    def mismatch(hour_angle: float) -> float:
        """Under 1 where the clock or the airmass agrees."""
        in_time = math.inf if by_clock is None else abs(wrapped(hour_angle - by_clock)) / _SAME_HOUR_ANGLE
        in_air = math.inf if airmass is None else abs(airmass * _zenith_cosine(hour_angle, dec) - 1) / _SAME_AIRMASS
        return min(in_time, in_air)

    start = min(_hour_angles(angle, dec), key=mismatch, default=None)
    if start is None or mismatch(start) > 1:
        return 0.0
    return wrapped(parallactic_angle(start + _DEGREES_A_DAY * seconds / 86400, dec) - angle)


def wrapped(degrees: float) -> float:
    """The same direction, between -180 and 180."""
    return (degrees + 180) % 360 - 180


def _zenith_cosine(hour_angle: float, dec: float) -> float:
    hour, dec, latitude = map(math.radians, (hour_angle, dec, LATITUDE))
    return math.sin(latitude) * math.sin(dec) + math.cos(latitude) * math.cos(dec) * math.cos(hour)


def _hour_angles(angle: float, dec: float) -> list[float]:
    """Those at which a star above the horizon has this parallactic angle q.

    They solve cos q sin H + sin q sin δ cos H = sin q tan φ cos δ, as do those with the opposite angle.
    """
    q, declination = math.radians(angle), math.radians(dec)
    of_sine, of_cosine = math.cos(q), math.sin(q) * math.sin(declination)
    total, amplitude = (
        math.sin(q) * math.tan(math.radians(LATITUDE)) * math.cos(declination),
        math.hypot(of_sine, of_cosine),
    )
    if abs(total) >= amplitude:
        return []
    phase, reach = math.atan2(of_sine, of_cosine), math.acos(total / amplitude)
    both = [math.degrees(phase + sign * reach) for sign in (1, -1)]
    return [h for h in both if _zenith_cosine(h, dec) > 0 and abs(wrapped(parallactic_angle(h, dec) - angle)) < 90]


def barycentric_correction(ra: float, dec: float, mjd: float) -> float:
    """The telescope's speed in km/s toward a star at these ICRS coordinates, which is added to a measured velocity.

    It leaves out relativity's 5 m/s. Unlike astropy's, it needs no table of the Earth's rotation from the network.
    """
    import erfa  # here, since only medium resolution needs it

    julian_date, longitude, latitude = (2_400_000.5, mjd), math.radians(LONGITUDE), math.radians(LATITUDE)
    _, earth = erfa.epv00(*julian_date)
    site = erfa.pvtob(longitude, latitude, HEIGHT, 0, 0, 0, erfa.era00(*julian_date))
    velocity = earth["v"] * erfa.DAU / erfa.DAYSEC + site["v"]
    return float(velocity @ erfa.s2c(math.radians(ra), math.radians(dec))) / 1000
