"""Which part of a calibration suits an exposure."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import takewhile
from posixpath import dirname
from typing import Any

from ..instrument.exposure import Exposure
from ..instrument.values import iso_date
from .parts import CalibrationPart

SAME_NIGHT = 0.75  # days from the afternoon's calibration frames to the last exposure at dawn
FULL_SCAN = 10  # wavelengths; with fewer, frames give only a shift if there is a fuller scan
POOR_TRACKS = 0.15  # their residual, in pixels

# For each kind of part, in the order of measuring: what it must share with an exposure, besides the frame's size, and
# the frames that it is measured from.
_CLOCK = ("camera", "clock")
_SCAN = (("camera", "mode"), "a monochromator scan (CALUNIT frames)")
KINDS: dict[str, tuple[tuple[str, ...], str]] = {
    "bias": (_CLOCK, "BIAS frames"),
    "response": (_CLOCK, "FLATLAMP frames"),
    "noise": (_CLOCK, "BIAS and DARK frames"),
    "dark": (_CLOCK, "DARK frames"),
    "flat": ((*_CLOCK, "filter"), "FLATLAMP frames"),
    "mask": (_CLOCK, ""),  # the bad pixels of `from_arrays`
    "optics": _SCAN,
    "scan": _SCAN,  # its masters, which are only to be looked at
    "shift": (("camera", "mode"), "a few CALUNIT frames"),  # of the traces since the scan
    "lensflat": (("camera", "mode"), "FLATLENS frames"),
}
DETECTOR_KINDS = ("bias", "response", "noise", "dark", "flat", "mask")
CUBE_KINDS = (*DETECTOR_KINDS, "optics", "shift", "lensflat")
OF_OPTICS = ("shift", "lensflat")  # these hold only for the optics that they were measured with


def setup(kind: str, exposure: Exposure) -> dict[str, Any]:
    """The set-up that a part of this kind must have to be valid for the exposure, as a part's attrs hold it."""
    place = {"window": exposure.window} if exposure.window else {}
    return {"shape": list(exposure.shape), **place, **{key: getattr(exposure, key) for key in KINDS[kind][0]}}


def differences(part: CalibrationPart, exposure: Exposure) -> list[str]:
    """The keys of the set-up in which they differ. A part that has None for a key suits any exposure."""
    stated = {key: value for key in KINDS[part.kind][0] if (value := part.attrs.get(key, "")) is not None}
    keys = [key for key, value in stated.items() if getattr(exposure.checked(), key) != value]
    # A user's own arrays state no window, and suit any of their size.
    if part.attrs.get("window", exposure.window if part.attrs.get("inputs") == [] else "") != exposure.window:
        keys = ["window", *keys]
    return keys if tuple(part.attrs["shape"] or exposure.shape) == exposure.shape else ["shape", *keys]


def nearest(parts: Iterable[CalibrationPart], exposure: Exposure) -> CalibrationPart | None:
    """The part nearest in date, and the first of equals. Within a night, frames filed beside the exposure win."""
    days = partial(days_apart, exposure=exposure)

    def shared_folders(part: CalibrationPart) -> int:
        first = next(iter(part.attrs.get("inputs", ())), "")
        pairs = zip(first.split("/")[:-1], exposure.source.split("/")[:-1], strict=False)
        return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))

    ranked = sorted(parts, key=days)
    close = takewhile(lambda part: days(part) <= max(SAME_NIGHT, days(ranked[0])), ranked)
    return max(close, key=shared_folders, default=None)


def same_night(part: CalibrationPart, exposure: Exposure) -> bool:
    """Where a date is missing, whether they were filed in one folder."""
    if math.isinf(days := days_apart(part, exposure)):
        return dirname(exposure.source) in map(dirname, part.attrs.get("inputs", ()))
    return days <= SAME_NIGHT


def covers_band(covered: Sequence[float], band: Sequence[float]) -> bool:
    return min(covered[1], band[1]) - max(covered[0], band[0]) >= 0.98 * (band[1] - band[0])


def scanned_wavelengths(optics: CalibrationPart) -> int:
    """How many gave the optics. Where that is not recorded, each frame counts as one."""
    return int(optics.attrs.get("wavelengths", len(optics.attrs.get("inputs", ()))))


def is_sound(optics: CalibrationPart) -> bool:
    """Whether the scan is full, covers the band and has smooth tracks. One that is only planned is taken to."""
    attrs = optics.attrs
    whole = "covered" not in attrs or covers_band(attrs["covered"], attrs["band"])
    smooth = max(attrs.get("track_rms", 0), attrs.get("spot_rms", 0)) <= POOR_TRACKS
    return whole and smooth and scanned_wavelengths(optics) >= FULL_SCAN


def days_apart(part: CalibrationPart, exposure: Exposure) -> float:
    mjd = part.attrs.get("mjd")
    return math.inf if mjd is None or exposure.mjd is None else float(abs(mjd - exposure.mjd))


def describe_setup(attrs: dict[str, Any]) -> str:
    """Such as "camera IFS, 2048 × 2048 pixels, clock 5.0 MHz"."""
    keys = [key for key in ("camera", "shape", "window", "clock", "mode", "filter") if key in attrs]
    words = ["{} × {} pixels".format(*attrs[k]) if k == "shape" else f"{k} {attrs[k]}" for k in keys if attrs[k]]
    return ", ".join(words) or ("any set-up" if "shape" in attrs else f"no {' or '.join(keys)}")


def date_of(part: CalibrationPart) -> str:
    mjd = part.attrs.get("mjd")
    return "undated" if mjd is None else iso_date(mjd)[:16].replace("T", " ")


def rank(part: CalibrationPart) -> int:
    """Its place in the order of measuring. A kind that a later release has added comes last."""
    return list(KINDS).index(part.kind) if part.kind in KINDS else len(KINDS)
