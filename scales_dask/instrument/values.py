"""Numbers, angles and dates, as headers spell them. Each parser raises ValueError for what it cannot be sure of."""

import math
import re
from datetime import UTC, datetime, timedelta
from functools import cache

MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
UNIX_EPOCH = 40587  # as a modified Julian date

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?"
_FIELD = r"(\d{1,2}(?:\.\d*)?)"
_SEXAGESIMAL = re.compile(
    rf"([+-]?)\s*(\d{{1,3}})(\s*[:hd°]\s*|\s+){_FIELD}(?:(?:\s*[:m'′]\s*|\s+){_FIELD}\s*[s\"″]?|\s*[m'′])?", re.ASCII
)
_DATE = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})(?:(?:\s*T\s*|\s+)(.+))?", re.ASCII)


def number(value: object, units: str = "") -> float:
    """A finite number, perhaps written as text. `units` is a pattern for the unit that may follow it."""
    match = _with_units(units).fullmatch(_plain(value))
    if not match or not math.isfinite(result := float(match[1].replace("d", "e"))):
        raise ValueError("is not a number")
    return result


@cache
def _with_units(units: str) -> re.Pattern[str]:
    return re.compile(rf"({_NUMBER})\s*(?:{units})?", re.ASCII)


def angle(value: object, *, hours: bool = False) -> float:
    """An angle in degrees. A plain number is degrees; with `hours`, sexagesimal text with no unit is hours.

    astropy's Angle refuses some of these spellings, and importing it takes as long as opening a hundred files.
    """
    text = _plain(value)
    if match := _SEXAGESIMAL.fullmatch(text):
        sign, whole, unit, minutes, seconds = match[1], int(match[2]), match[3].strip(), match[4], match[5] or 0
        if float(minutes) >= 60 or float(seconds) > 60:
            raise ValueError("has more than 60 minutes or seconds")
        scale = 15 if unit == "h" or (hours and unit not in ("d", "°")) else 1
        return (-1 if sign == "-" else 1) * scale * (whole + float(minutes) / 60 + float(seconds) / 3600)
    try:
        return 15 * number(text[:-1]) if text.endswith("h") else number(text, "d|°|deg|degrees?")
    except ValueError:
        raise ValueError("is not an angle") from None


def mjd(date: object, time_of_day: object = "") -> float:
    """The modified Julian date of a date whose year comes first. Times with no zone are UTC."""
    text = str(date).strip().upper()
    if match := _DATE.fullmatch(text):
        clock = re.sub(r"\s*(UTC?|Z)$", "", (match[4] or str(time_of_day)).strip().upper()) or "00:00"
        text = f"{match[1]}-{match[2]:0>2}-{match[3]:0>2}T{'0' * (clock[1:2] == ':')}{clock}"
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError("is not a date with its year first, such as 2026-12-21T04:38:00") from None
    # With astropy's Time here, opening a file takes a quarter longer.
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - MJD_ZERO) / timedelta(days=1)


def to_the_millisecond(day: float) -> float:
    """A modified Julian date as the coordinate `time` gives it back."""
    return round((day - UNIX_EPOCH) * 86_400_000) / 86_400_000 + UNIX_EPOCH


def iso_date(day: float) -> str:
    """A modified Julian date as FITS spells a time, to the millisecond."""
    moment = MJD_ZERO + timedelta(days=day // 1, milliseconds=math.floor(day % 1 * 86_400_000 + 0.5))  # no leap seconds
    return moment.replace(tzinfo=None).isoformat(timespec="milliseconds")


def _plain(value: object) -> str:
    return str(value).strip().lower().replace("−", "-")
