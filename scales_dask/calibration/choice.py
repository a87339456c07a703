"""Choosing, among the parts of a calibration, those that an exposure gets."""

from collections.abc import Iterable

from ..core.errors import InputError, warn
from ..instrument import window as windows
from ..instrument.exposure import Exposure
from . import matching
from .calibration import Calibration
from .parts import CalibrationPart


def of_kind(cal: Calibration, *kinds: str) -> list[CalibrationPart]:
    return cal._of_kind(*kinds)


def find(cal: Calibration, kind: str, exposure: Exposure) -> CalibrationPart | None:
    """The part of this kind that suits the exposure and is nearest to it in date, if there is one."""
    key = kind, exposure.shape, exposure.window, exposure.camera, exposure.clock, exposure.mode, exposure.filter
    if (suited := cal._suited.get(key)) is None:
        parts = [part.sized(exposure.shape) for part in of_kind(cal, kind) if not matching.differences(part, exposure)]
        parts = parts or _cut_to_window(cal, kind, exposure)
        suited = cal._suited[key] = [part for part in parts if part.attrs.get("inputs") != []] or parts
        if any(part not in suited and "reference_files" not in part.attrs for part in parts):
            warn(f"the {kind} of from_arrays is not used, as one measured from frames suits; leave out one of the two")
    if not suited:
        return None
    if kind == "optics" and len(suited) > 1:  # a poor scan never takes the place of a good one
        suited = [part for part in suited if matching.is_sound(part)] or suited
    if kind in matching.OF_OPTICS:
        optics = find(cal, "optics", exposure)
        suited = [part for part in suited if optics and part.attrs.get("optics") == optics.identity]
        if optics and kind == "shift":  # the scan itself tells best where the traces were about its own time
            scan, days = matching.days_apart(optics, exposure), matching.days_apart
            suited = [part for part in suited if matching.same_night(part, exposure) and days(part, exposure) <= scan]
    return suited[0] if len(suited) == 1 else matching.nearest(suited, exposure)


def _cut_to_window(cal: Calibration, kind: str, exposure: Exposure) -> list[CalibrationPart]:
    """The parts of full frames that suit an exposure of a window, cut to it. Another window's are never used."""
    window = windows.parse(exposure.window)
    if window is None or kind not in matching.DETECTOR_KINDS:
        return []
    suited = [part for part in of_kind(cal, kind) if {*matching.differences(part, exposure)} <= {"shape", "window"}]
    return [part.cut(window) for part in suited if _is_full_frame_of(part, window)]


def _is_full_frame_of(part: CalibrationPart, window: windows.Window) -> bool:
    """Without DETSIZE, a DETSEC that starts at the first pixel may be all of a detector smaller than SCALES'."""
    own, shape = windows.parse(part.attrs.get("window", "")), tuple(part.attrs["shape"])
    may_be_full = own is None or (own.rows.start == own.columns.start == 0 and own.detector is None)
    return may_be_full and "cut_from" not in part.attrs and window.lies_in(shape) and window.detector in (None, shape)


def require(cal: Calibration, kind: str, exposure: Exposure) -> CalibrationPart:
    """As `find`, but raise an InputError that names the mismatch, or the frames to take."""
    if part := find(cal, kind, exposure):
        return part
    raise _refusal(kind, matching.KINDS[kind][1], of_kind(cal, kind), exposure.checked())


def require_detector(cal: Calibration, exposure: Exposure) -> dict[str, CalibrationPart]:
    """The detector's parts that suit the exposure, by kind. With none a fit's errors are guesses: an InputError."""
    if found := {kind: part for kind in matching.DETECTOR_KINDS if (part := find(cal, kind, exposure))}:
        return found
    raise _refusal("detector", "BIAS, DARK and FLATLAMP frames", of_kind(cal, *matching.DETECTOR_KINDS), exposure)


def narrowed(cal: Calibration, exposure: Exposure, kinds: Iterable[str]) -> Calibration:
    """At most one part of each kind, with which `find` and `require` answer as before for this exposure."""
    found = (find(cal, kind, exposure) or _closest(of_kind(cal, kind), exposure) for kind in kinds)
    if (parts := tuple(filter(None, found))) not in cal._narrowed:
        cal._narrowed[parts] = Calibration(parts)
    return cal._narrowed[parts]


def _closest(parts: list[CalibrationPart], exposure: Exposure) -> CalibrationPart | None:
    return min(parts, key=lambda part: len(matching.differences(part, exposure)), default=None)


def _refusal(kind: str, frames: str, parts: list[CalibrationPart], exposure: Exposure) -> InputError:
    """The error for an exposure that none of these parts suits."""
    wanted, other = matching.setup("bias" if kind == "detector" else kind, exposure), _closest(parts, exposure)
    remedy = f"take {frames} with {matching.describe_setup(wanted)}, or give a --calibration that has them"
    if not other or not (keys := matching.differences(other, exposure)):
        return InputError(exposure.source, f"there is no {kind} calibration for it", remedy)
    theirs, ours = (matching.describe_setup({k: a.get(k) for k in keys}) for a in (other.attrs, vars(exposure)))
    return InputError(exposure.source, f"it has {ours}, but the {kind} calibration is for {theirs}", remedy)
