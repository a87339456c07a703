"""The parts measured so far, of any cameras, modes and dates, and the choice among them."""

from collections.abc import Iterable

from ..instrument.exposure import Exposure
from . import matching
from .parts import Part


class Library:
    """What the pipeline holds of a calibration. Users hold a `Calibration`, which shows less."""

    def __init__(self, parts: Iterable[Part] = ()) -> None:
        unique: dict[str, Part] = {}
        for part in parts:
            unique.setdefault(part.identity, part)
        self.parts = tuple(unique.values())
        self._suited: dict[str, list[Part]] = {}  # an archive has thousands of parts, and few set-ups

    def of_kind(self, kind: str) -> list[Part]:
        return [part for part in self.parts if part.kind == kind]

    def find(self, kind: str, exposure: Exposure) -> Part | None:
        """The part of this kind that suits the exposure and is nearest to it in date, if there is one."""
        key = f"{kind} {matching.setup(kind, exposure)}"
        if key not in self._suited:
            self._suited[key] = [part for part in self.of_kind(kind) if not matching.differences(part, exposure)]
        suited = self._suited[key]
        if kind == "lensflat":  # it is indexed by the lenslets of the optics that it was measured with
            optics = self.find("optics", exposure)
            suited = [part for part in suited if optics and part.attrs.get("optics") == optics.identity]
        return matching.nearest(suited, exposure)

    def require(self, kind: str, exposure: Exposure) -> Part:
        """As `find`, but raise an InputError that names the mismatch, or the frames to take."""
        part = self.find(kind, exposure)
        if part is None:
            raise matching.refusal(kind, exposure, matching.least_different(self.of_kind(kind), exposure))
        return part

    def detector_parts(self, exposure: Exposure) -> dict[str, Part]:
        """Those of the detector's parts that suit the exposure, by kind."""
        return {kind: part for kind in matching.DETECTOR_KINDS if (part := self.find(kind, exposure))}

    def require_detector(self, exposure: Exposure) -> dict[str, Part]:
        """As `detector_parts`, but with none the errors of a ramp fit would be guesses, so that is an InputError."""
        if not (found := self.detector_parts(exposure)):
            others = [part for part in self.parts if part.kind in matching.DETECTOR_KINDS]
            raise matching.refusal("detector", exposure, matching.least_different(others, exposure))
        return found

    def narrowed(self, exposure: Exposure, kinds: Iterable[str]) -> "Library":
        """At most one part of each kind, with which `find` and `require` answer as before for this exposure."""
        parts = (self.find(kind, exposure) or matching.least_different(self.of_kind(kind), exposure) for kind in kinds)
        return Library(part for part in parts if part)

    def lens_flat_of(self, optics: Part) -> Part | None:
        """The newest lenslet flat that was measured with these optics."""
        flats = [part for part in self.of_kind("lensflat") if part.attrs.get("optics") == optics.identity]
        return max(flats, key=lambda part: part.attrs.get("mjd") or 0, default=None)
