"""Which part of a calibration suits an exposure."""

import math
from collections.abc import Iterable
from itertools import takewhile
from os.path import commonprefix
from typing import Any

from ..instrument.errors import InputError
from ..instrument.exposure import Exposure
from .parts import Part

SAME_NIGHT = 0.75  # days from the afternoon's calibration frames to the last exposure at dawn

# For each kind of part, in the order of measuring: what it needs to share with an exposure, besides the camera and
# the frame's size, and the frames that it is measured from.
KINDS: dict[str, tuple[tuple[str, ...], str]] = {
    "bias": (("clock",), "BIAS frames"),
    "response": (("clock",), "FLATLAMP frames"),
    "noise": (("clock",), "BIAS or DARK frames"),
    "dark": (("clock",), "DARK frames"),
    "flat": (("clock", "filter"), "FLATLAMP frames"),
    "optics": (("mode",), "a monochromator scan (CALUNIT frames)"),
    "lensflat": (("mode",), "FLATLENS frames"),
}
DETECTOR_KINDS = tuple(KINDS)[:-2]


def setup(kind: str, exposure: Exposure) -> dict[str, Any]:
    """The set-up that a part of this kind must have to be valid for the exposure, as a part's attrs hold it."""
    shared = {key: getattr(exposure, key) for key in KINDS[kind][0]}
    return {"camera": exposure.camera, "shape": list(exposure.shape), **shared}


def differences(part: Part, exposure: Exposure) -> list[str]:
    """The keys of the set-up in which the part and the exposure differ."""
    found = {**part.attrs, "shape": list(part.attrs["shape"])}
    return [key for key, value in setup(part.kind, exposure).items() if found.get(key, "") != value]


def nearest(parts: Iterable[Part], exposure: Exposure) -> Part | None:
    """The part nearest in date, and the first of equals. Within a night, frames filed beside the exposure win."""

    def days(part: Part) -> float:
        mjd = part.attrs.get("mjd")
        return math.inf if mjd is None or exposure.mjd is None else abs(mjd - exposure.mjd)

    def shared_folders(part: Part) -> int:
        first = next(iter(part.attrs.get("inputs", ())), "")
        return len(commonprefix([first.split("/")[:-1], exposure.source.split("/")[:-1]]))

    ranked = sorted(parts, key=days)
    close = takewhile(lambda part: days(part) <= max(SAME_NIGHT, days(ranked[0])), ranked)
    return max(close, key=shared_folders, default=None)


def least_different(parts: Iterable[Part], exposure: Exposure) -> Part | None:
    return min(parts, key=lambda part: len(differences(part, exposure)), default=None)


def refusal(kind: str, exposure: Exposure, other: Part | None) -> InputError:
    """The error for an exposure that no part of this kind suits. `other` is the part that comes closest."""
    wanted = setup(kind, exposure)
    remedy = f"take {KINDS[kind][1]} with {describe_setup(wanted)}, or give a --calibration that has them"
    keys = differences(other, exposure) if other else []
    if other is None or not keys:
        return InputError(exposure.source, f"there is no {kind} calibration for it", remedy)
    theirs, ours = (describe_setup({key: attrs.get(key) for key in keys}) for attrs in (other.attrs, wanted))
    return InputError(exposure.source, f"it has {ours}, but the {kind} calibration is for {theirs}", remedy)


def describe_setup(attrs: dict[str, Any]) -> str:
    """Such as "camera IFS, 2048 × 2048 pixels, clock 5.0 MHz"."""
    words = []
    for key in ("camera", "shape", "clock", "mode", "filter"):
        if key == "shape" and key in attrs:
            words.append("{} × {} pixels".format(*attrs[key]))
        elif attrs.get(key):
            words.append(f"{key} {attrs[key]}")
    return ", ".join(words) or f"no {' or '.join(attrs)}"
