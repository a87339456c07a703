"""Edits of an array's attrs, which take effect although its facts are coordinates.

One coordinate notes the attrs as they were when the labels were made. It follows `sel` and `concat` as the attrs do,
so an attr that differs from the note has been edited, and one that differs only from its label is a stale copy.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

NOTE = "attrs_as_opened"
_SETUP = ("kind", "camera", "clock", "mode", "filter", "wavelength", "plate_scale", "header_error")
_ANGLES = ("position_angle", "parallactic_angle", "north_angle")
# For each attr, the fields of `Exposure` that it decides.
FIELDS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("INSTRUME", "IMTYPE", "CAMERA"), _SETUP),
    **dict.fromkeys(("IFSMODE", "MODSLNAM", "DSPRSNAM"), ("mode",)),
    **dict.fromkeys(("IMGFW2N", "FILTER"), ("filter", "mode")),
    **dict.fromkeys(("DATE-OBS", "MJD", "MJD-OBS"), ("mjd",)),
    **dict.fromkeys(("TARGNAME", "OBJECT"), ("target", "object_name")),
    **dict.fromkeys(("PA", "PARANG", "PAOFFSET", "ROTMODE", "ROTPOSN", "INSTANGL", "PARANTEL"), _ANGLES),
    **{key: (key.lower(),) for key in ("RA", "DEC", "AIRMASS")},
    "MCLOCK": ("clock",),
    **dict.fromkeys(("DETSEC", "DETSIZE"), ("window",)),
    "MONOWAVE": ("wavelength",),
    "SKYSCALE": ("plate_scale",),
    "frame_time": ("frame_time",),
    "applied": ("applied",),
    "EXPTIME": (),
    "NREADS": (),
}
SET_BY_THE_FIT = ("frame_time", "applied", "EXPTIME", "NREADS")  # they no longer matter to a slope or a cube


def note(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """The attrs of the coordinate that keeps the note."""
    return {NOTE: json.dumps({key: _text(attrs[key]) for key in FIELDS if key in attrs})}


def edited(attrs: Mapping[Any, Any], noted: Mapping[Any, Any]) -> list[str]:
    """The keys whose values are not those of the note. One that is gone is no edit, since xarray may drop attrs."""
    if NOTE not in noted:
        return []
    before = json.loads(noted[NOTE])
    return [key for key in FIELDS if key in attrs and _text(attrs[key]) != before.get(key)]


def _text(value: Any) -> str:
    return "\n".join(map(str, value)) if isinstance(value, list | tuple | np.ndarray) else str(value)
