"""A window: a rectangle of the detector that is read alone, and so faster. DETSEC says where it lies."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..core.errors import InputError

DETECTOR_SHAPE = (2048, 2048)  # of both of SCALES' detectors
_SECTION = re.compile(r"\[?(\d+):(\d+),(\d+):(\d+)\]?")
_SIZE = re.compile(r"\[?(\d+)[,x×](\d+)\]?")
_NOTHING = ("", "N/A", "NA", "NONE", "NULL", "UNKNOWN")


class Window(NamedTuple):
    """Its rows and columns on the detector, counted from 0."""

    rows: slice
    columns: slice
    detector: tuple[int, int] | None = None  # the detector's shape, if the header states it

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    def __str__(self) -> str:
        """As `Exposure.window` holds it, and `parse` takes it."""
        section = f"[{self.columns.start + 1}:{self.columns.stop},{self.rows.start + 1}:{self.rows.stop}]"
        return section + (" of {1}x{0}".format(*self.detector) if self.detector else "")

    def lies_in(self, shape: tuple[int, int]) -> bool:
        """Whether a frame of this shape, which starts at the detector's first pixel, holds it."""
        return self.rows.stop <= shape[0] and self.columns.stop <= shape[1]


def parse(text: str) -> Window | None:
    """The window "[x0:x1,y0:y1]", counted from 1, which may be followed by " of " and the detector's size."""
    section, _, size = "".join(text.split()).lower().partition("of")
    if not (match := _SECTION.fullmatch(section)):
        return None
    x0, x1, y0, y1 = map(int, match.groups())
    if not (0 < x0 <= x1 and 0 < y0 <= y1):
        return None
    sides = _SECTION.fullmatch(size) or _SIZE.fullmatch(size)
    detector = None
    if sides:
        width, height = sides.groups()[1::2] if sides.re is _SECTION else sides.groups()
        detector = int(height), int(width)
    return Window(slice(y0 - 1, y1), slice(x0 - 1, x1), detector)


def window_of(attrs: Mapping[str, Any]) -> str:
    """The header's window in one spelling. It is empty for a full frame, and for a DETSEC that `check` refuses."""
    window = _stated(attrs)
    if window is None:
        return ""
    is_full = window.shape == (window.detector or DETECTOR_SHAPE) and window.rows.start == window.columns.start == 0
    return "" if is_full else str(window)


def check(attrs: Mapping[str, Any]) -> None:
    """Refuse a DETSEC that does not place the frame, since its pixels would get those of another place's masters."""
    stated = str(attrs.get("DETSEC", "")).strip()
    if stated.upper() in _NOTHING:
        return
    window, (height, width) = _stated(attrs), attrs["frame_shape"]
    if window is None:
        cause = "is not [x0:x1,y0:y1], rising and counted from 1"
    elif window.shape != (height, width):
        cause = f"does not span the frame's {width} columns and {height} rows"
    elif window.detector and not window.lies_in(window.detector):
        cause = f"lies beyond DETSIZE {attrs['DETSIZE']!r}"
    else:
        return
    remedy = "correct it with --set DETSEC=[x0:x1,y0:y1], or with --set DETSEC= if this is a full frame"
    raise InputError(attrs["source"], f"DETSEC {stated!r} {cause}", remedy)


def _stated(attrs: Mapping[str, Any]) -> Window | None:
    return parse(f"{attrs['DETSEC']} of {attrs.get('DETSIZE', '')}") if "DETSEC" in attrs else None
