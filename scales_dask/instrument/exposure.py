"""What an exposure is, as its header tells it."""

from dataclasses import dataclass
from typing import Any, Literal

from ..core.errors import InputError, NotScalesError
from . import observatory
from .modes import MODES

DIFFERENCE = "difference"  # in `applied`: the rates are the last read less the first, with no correction yet
NOT_SCALES = "is not a SCALES exposure"
Kind = Literal["", "bias", "dark", "flat", "lensflat", "scan", "science"]
Camera = Literal["", "IFS", "Imager"]


@dataclass(frozen=True)
class Exposure:
    """The facts of one exposure, in one spelling. `keywords.describe` makes it from an array's attrs."""

    source: str  # path or URL
    kind: Kind
    camera: Camera
    clock: str  # such as "5.0 MHz"; empty if the header has none
    mode: str  # a key of `modes.MODES`, or `modes.IMAGER`; empty for an IFS frame that needs none
    filter: str  # the imager's; empty for the IFS
    shape: tuple[int, int]  # (y, x)
    reads: int  # 0 for a 2-D file of rates
    frame_time: float  # seconds between reads
    mjd: float | None = None
    wavelength: float | None = None  # the monochromator's, in µm, in the band or not; None if its lamp was off
    target: str = ""  # the telescope's, else the observer's
    ra: float | None = None  # degrees, like the angles below
    dec: float | None = None
    position_angle: float | None = None  # PA, else the rotator's or the parallactic angle, at mid-exposure
    parallactic_angle: float | None = None  # at the start
    north_angle: float | None = None  # clockwise from +y: the position angle and the user's offset
    plate_scale: float | None = None  # arcseconds a pixel of the imager, or a lenslet
    airmass: float | None = None
    fitted_reads: float | None = None  # those behind a file of rates
    name: str = ""  # the file's stem
    identity: str = ""  # changes when the file or a keyword set for it does
    applied: str = ""  # the corrections that its rates have had, such as "dark,flat,fill"
    header_error: str = ""  # why the header does not tell the kind, the camera or the mode; they are then empty
    object_name: str = ""  # the observer's label, which an offset sky has in place of the target's
    window: str = ""  # its place on the detector, as `window.Window` spells it; empty for a full frame

    def checked(self) -> "Exposure":
        """The exposure, for a step that needs its set-up. Raises InputError if the header does not tell that."""
        if self.header_error:
            cause, _, remedy = self.header_error.rpartition("; ")
            raise (NotScalesError if cause.startswith(NOT_SCALES) else InputError)(self.source, cause, remedy)
        return self

    @property
    def seconds(self) -> float:
        """The exposure time; 0 if it is unknown."""
        return (self.reads or self.fitted_reads or 0) * self.frame_time

    @property
    def middle(self) -> float | None:
        """The modified Julian date at mid-exposure."""
        return None if self.mjd is None else self.mjd + self.seconds / 2 / 86400

    @property
    def barycentric_correction(self) -> float | None:
        """In km/s at mid-exposure, for medium resolution: the other modes cannot resolve it."""
        if self.mode not in MODES or not MODES[self.mode].sliced:
            return None
        if self.ra is None or self.dec is None or self.middle is None:
            return None
        return observatory.barycentric_correction(self.ra, self.dec, self.middle)

    @property
    def view(self) -> dict[str, Any]:
        """What a sky must share with an exposure to be subtracted from it."""
        return {name: getattr(self, name) for name in ("camera", "shape", "window", "mode", "filter")}
