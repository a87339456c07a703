"""Raw files with SCALES headers."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike

from ..instrument.exposure import Kind
from ..instrument.keywords import setup_cards
from ..instrument.modes import IMAGER, MODES
from .detector import Detector
from .optics import Imager, Light, Optics
from .scenes import Scene, stray_light
from .seeds import generator

_IMTYPES = {
    "bias": "BIAS",
    "dark": "DARK",
    "flat": "FLATLAMP",
    "lensflat": "FLATLENS",
    "scan": "CALUNIT",
    "science": "OBJECT",
}
_MJD_ZERO = datetime(1858, 11, 17)
_CADENCE = timedelta(seconds=30)
_FULL_WIDTH = 2048
_SCAN_AGE = timedelta(days=40)  # on a rough night


@dataclass(frozen=True)
class RawFile:
    """A file that was written, and the truth about it."""

    path: Path
    kind: Kind
    optics: Optics | Imager  # with this frame's flexure
    light: Light | None = None  # of a science frame
    wavelength: float | None = None  # the monochromator's, in µm


@dataclass
class Night:
    """Writes one set-up's frames into a folder. Several may share a folder: each takes the next free numbers.

    Each method returns the frames that it wrote. `header` adds or replaces cards, and removes those set to None.
    """

    folder: Path
    optics: Optics | Imager
    detector: Detector
    date: str = "2026-12-21"
    seed: int = 0
    header: Mapping[str, Any] = field(default_factory=dict)
    frames: list[RawFile] = field(default_factory=list, repr=False)
    stray: float = 0.0  # the mean DN/s of uneven, undispersed light under the scan, the lenslet flats and science

    @property
    def stray_light(self) -> np.ndarray | float:
        """(y, x), in DN/s."""
        return self.stray and self.stray * stray_light(self.optics.shape, self.seed)

    def paths(self, *kinds: Kind) -> list[Path]:
        """The files of these kinds, or all, in the order of writing."""
        return [frame.path for frame in self.frames if frame.kind in kinds or not kinds]

    def calibrations(self, without: Collection[Kind] = (), wavelengths: Iterable[float] | None = None) -> list[RawFile]:
        """An afternoon's frames, and for the spectrograph a scan and lenslet flats."""
        takers: dict[Kind, Callable[[], list[RawFile]]] = {"bias": self.bias, "dark": self.darks, "flat": self.flats}
        if isinstance(self.optics, Optics):
            takers |= {"scan": lambda: self.scan(wavelengths), "lensflat": self.lens_flats}
        return [frame for kind, take in takers.items() if kind not in without for frame in take()]

    def bias(self, count: int = 8, reads: int = 3) -> list[RawFile]:
        return [self.write("bias", 0.0, reads, 0.1) for _ in range(count)]

    def darks(self, count: int = 6, reads: int = 10, frame_time: float = 4.0) -> list[RawFile]:
        return [self.write("dark", 0.0, reads, frame_time) for _ in range(count)]

    def flats(self, count: int = 6, reads: int = 20, fill: float = 1.3) -> list[RawFile]:
        """Detector flats that collect `fill` times a full well by their last read."""
        lamp = fill * self.detector.well / reads * (self.optics.throughput if isinstance(self.optics, Imager) else 1)
        return [self.write("flat", lamp, reads) for _ in range(count)]

    def scan(
        self,
        wavelengths: Iterable[float] | None = None,
        reads: int = 6,
        glow: float = 1.0,
        lamp: float = 1.0,
        line_width: float = 0.0,
        thermal: np.ndarray | None = None,
    ) -> list[RawFile]:
        """Monochromator frames at these wavelengths in µm, with a line that is `line_width` pixels wide.

        `glow` and `lamp` scale the usual thermal background and brightness. A `thermal` image replaces the former.
        """
        optics, level = self._spectrograph, self.detector.well / reads
        if thermal is None:
            thermal = glow * level * (0.004 + optics.image(lambda w: optics.even(0.012)(w) * (w / optics.band[1]) ** 3))
        unlit, flux = thermal + self.stray_light, 1.6 * level * lamp
        return [
            self.write("scan", unlit + optics.monochromatic(w, flux, line_width), reads, wavelength=float(w))
            for w in (np.linspace(*optics.band, 14) if wavelengths is None else wavelengths)
        ]

    def lens_flats(self, count: int = 4, reads: int = 6) -> list[RawFile]:
        optics = self._spectrograph
        rate = optics.image(optics.even(0.8 * self.detector.well / reads)) + self.stray_light
        return [self.write("lensflat", rate, reads) for _ in range(count)]

    def science(
        self,
        light: Light = Scene(),  # noqa: B008 (frozen)
        count: int = 1,
        *,
        reads: int = 10,
        frame_time: float = 1.0,
        turn: float = 0.0,
        shift: tuple[float, float] = (0.0, 0.0),
        drift: tuple[float, float] = (0.0, 0.0),
        seeing: float = 0.0,
        background: ArrayLike = 0.0,
        target: str = "Simulated star",
        header: Mapping[str, Any] | None = None,
    ) -> list[RawFile]:
        """Exposures of a scene whose north moves on by `turn` degrees from each to the next.

        `shift` is the first one's flexure in pixels, and `drift` what each adds to it. `seeing` is the rms change of
        the Strehl ratio from read to read, about the scene's own. `background` is undispersed light in DN/s.
        """
        optics: Any = self.optics.shifted(*shift) if isinstance(self.optics, Optics) else self.optics
        frames, image = [], optics.image(light)
        for index in range(count):
            if index and (turn or any(drift)):
                light = replace(light, north=light.north + turn) if isinstance(light, Scene) else light
                optics = optics.shifted(*drift) if isinstance(optics, Optics) else optics
                image = optics.image(light)
            rate = image + background + self.stray_light
            if seeing and isinstance(light, Scene):
                change = optics.image(replace(light, strehl=light.strehl + 1)) - image
                swings = generator("seeing", self.seed, len(self.frames)).uniform(-1, 1, reads) * seeing * np.sqrt(3)
                rate = [rate + swing * change for swing in swings - swings.mean()]
            north = light.north if isinstance(light, Scene) else 0.0
            cards: dict[str, Any] = {"OBJECT": target, "TARGNAME": target, "RA": "05:35:17.30", "DEC": "+19:49:35.0"}
            cards |= {"PA": north, "PARANG": north, "AIRMASS": getattr(light, "airmass", None), **(header or {})}
            frames.append(self.write("science", rate, reads, frame_time, cards, optics=optics, light=light))
        return frames

    def write(
        self,
        kind: Kind,
        rate: ArrayLike,
        reads: int = 10,
        frame_time: float = 1.0,
        header: Mapping[str, Any] | None = None,
        **truth: Any,
    ) -> RawFile:
        """One exposure of any rate image. `truth` goes to its `RawFile`."""
        self.folder.mkdir(parents=True, exist_ok=True)
        day = datetime.fromisoformat(self.date)
        prefix = f"ss{day:%y%m%d}_"
        number = 1 + max(
            (int(p.stem[len(prefix) :]) for p in self.folder.glob(f"{prefix}{'[0-9]' * 5}.fits")), default=0
        )
        frame = RawFile(self.folder / f"{prefix}{number:05d}.fits", kind, **{"optics": self.optics, **truth})
        start = day + timedelta(hours=5) + number * _CADENCE
        cards = {
            "INSTRUME": "SCALES",
            "IMTYPE": _IMTYPES[kind],
            "OBJECT": kind,
            **self._beam(),
            "MCLOCK": self.detector.clock,
            "EXPTIME": reads * frame_time,
            "NREADS": reads,
            "MONOWAVE": frame.wavelength and 1000 * frame.wavelength,
            "DATE-OBS": start.isoformat(timespec="milliseconds"),
            "MJD": (start - _MJD_ZERO) / timedelta(days=1),
            "OFNAME": frame.path.name,
            "SIMULATE": True,
            **self.header,
            **(header or {}),
        }
        hdu = fits.PrimaryHDU(self.detector.expose(rate, reads, frame_time, (self.seed, self.date, number)))
        hdu.header.update({key: value for key, value in cards.items() if value is not None})
        hdu.writeto(frame.path)
        self.frames.append(frame)
        return frame

    @property
    def _spectrograph(self) -> Optics:
        if isinstance(self.optics, Imager):
            raise ValueError("the imager has no lenslets; give the night an Optics")
        return self.optics

    def _beam(self) -> dict[str, str]:
        if isinstance(self.optics, Imager):
            return {"CAMERA": "Im", "IMGFW2N": self.optics.filter, "FILTER": self.optics.filter}
        return setup_cards("IFS", self.optics.mode)


def write_night(
    folder: str | Path,
    mode: str = "LowRes-L",
    size: int = 256,
    seed: int = 0,
    *,
    exposures: int = 3,
    slow: bool = False,
    rough: bool = False,
    date: str = "2026-12-21",
    without: Collection[Kind] = (),
    **traits: Any,
) -> Night:
    """Write calibration frames, then exposures of a star and a planet as the sky turns. `traits` go to the optics.

    Frames are `size` pixels square, except that medium resolution always has the 2048 columns that its slits need.
    A `rough` night has a detector's faults, a real sky, changing seeing, stray light, far wings, and traces that drift
    and have moved since an older night's scan.
    """
    optics: Optics | Imager
    if mode == IMAGER:
        optics = Imager((size, size), **traits)
        scene = Scene(sky=30.0, star=200.0, separation=min(0.5, size * 0.0017))
    else:
        traits = {"far_wings": 0.03, "spill": 0.03} | traits if rough else traits
        optics = Optics(mode, (size, _FULL_WIDTH if MODES[mode].sliced else size), seed=seed, **traits)
        separation = min(0.5, 0.0065 * min(optics.grid))
        scene = Scene(separation=separation, sharpness=max(1.0, 0.04 * optics.band[1] / separation))
    detector = (Detector.slow if slow else Detector)(optics.shape, seed=2 * seed + (mode == IMAGER))
    if rough:
        detector = Detector.rough(**{name: value for name, value in asdict(detector).items() if value})
    night = Night(Path(folder), optics, detector, date, seed)
    changes: dict[str, Any] = {}
    if rough:
        scene, changes = replace(scene, airmass=1.25, water=1.2), {"seeing": 0.12, "drift": (0.08, 0.2)}
    if rough and isinstance(optics, Optics):
        night.stray = 0.002 * detector.well
        if "scan" not in without:
            replace(night, date=f"{datetime.fromisoformat(date) - _SCAN_AGE:%Y-%m-%d}").scan()
        dx, dy, turn = generator("remount", seed).uniform((2, 2, 0.02), (4.5, 4.5, 0.06)) * (-1) ** (
            seed + np.arange(3)
        )
        night.optics, without = optics.shifted(dx, dy, turn), [*without, "scan"]
    night.calibrations(without)
    if exposures:
        night.science(scene, exposures, turn=15.0, **changes)
    return night
