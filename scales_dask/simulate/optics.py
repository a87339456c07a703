"""From the sky to a rate image: the spectrograph in each of its modes, and the imager."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import fftconvolve

from ..instrument.geometry import BORDER, IMAGER_SCALE, LENSLET_SCALE, SLICER_COLUMNS, SLICER_ROWS
from ..instrument.modes import IMAGER, MODES
from .scenes import Scene
from .seeds import generator
from .spots import Spot

# A `Scene`, or a function from n wavelengths in µm to DN/s/µm, of shape (n,) or (n, lens_y, lens_x).
Light = Scene | Callable[[np.ndarray], np.ndarray]

_PRISM_TRACE, _GRATING_TRACE = 54.0, 1820.0  # pixels
_SLIT_GAP = 83.0
_MARGIN = BORDER + 5  # pixels left free around a field that is made to fit
_SAMPLE = 0.4  # pixels between the spots that make up a trace
_BATCH = 200_000  # spots worked out at once
_FAR_REACH = 120  # pixels to which the far wings are drawn


@dataclass(frozen=True)
class Optics:
    """The spectrograph in one mode. Lengths are in detector pixels and angles in degrees, anticlockwise.

    Medium resolution needs 2048 columns for whole slits, and some 300 rows or more. With fewer columns, or with an
    `offset` in x, spots fall off the slits' ends.
    """

    mode: str = "LowRes-L"
    shape: tuple[int, int] = (256, 256)  # the detector's (y, x)
    lenslets: tuple[int, int] | None = None  # low resolution; by default as many as have whole traces
    pitch: float = 19.2  # between lenslets, or between the spots of a slit
    row_pitch: float | None = None  # between rows of lenslets, if that is not `pitch`
    shear: float = 0.002  # of x along y
    rotation: float | None = None  # of the whole pattern; by default 0.4, or 0.03 behind the slicer
    distortion: float = 0.001  # cubic; the outward stretch at the middle of the detector's longer side
    tilt: float | None = None  # of a trace from the lattice's y axis toward +x; by default 18.4, or 0
    trace_length: float | None = None  # by default the real one, or as much as fits behind the slicer
    direction: int = 1  # 1 if wavelength rises with y, -1 if it falls
    curvature: float = 0.12  # dispersion is 1 + this at the red end, and 1 - this at the blue
    bow: float = 0.15  # how far a trace's middle lies to the side of its ends
    stagger: tuple[int, int, int] = (-1, 0, 1)  # each slit's place in x, lowest first, in thirds of the pitch
    offset: tuple[float, float] = (0.0, 0.0)  # (x, y): flexure, or another date
    turn: float = 0.0  # about the detector's centre, before the offset
    far_wings: float = 0.0  # share of the light that is scattered; half of it lands over 13 pixels away
    spill: float = 0.0  # share of the band's width, beyond each end, over which the filter's transmission falls to 0
    spot: Spot = Spot()  # noqa: RUF009 (frozen)
    dead: tuple[tuple[int, int], ...] = ()  # (lens_y, lens_x) of lenslets that pass no light
    throughput_scatter: float = 0.04
    seed: int = 0

    @property
    def band(self) -> tuple[float, float]:
        return MODES[self.mode].band

    @property
    def sliced(self) -> bool:
        return MODES[self.mode].sliced

    @property
    def length(self) -> float:
        """Of a trace, from one end of the band to the other."""
        if self.trace_length is not None:
            return self.trace_length
        return min(_GRATING_TRACE, self.shape[0] - 2 * (_SLIT_GAP + _MARGIN + 4)) if self.sliced else _PRISM_TRACE

    @cached_property
    def grid(self) -> tuple[int, int]:
        """The number of lenslets, (lens_y, lens_x)."""
        if self.sliced:
            return SLICER_ROWS, np.size(SLICER_COLUMNS)
        if self.lenslets is not None:
            return self.lenslets
        counts = [int(side / self.pitch) + 1 for side in self.shape]
        while min(counts) > 1:
            trial = replace(self, lenslets=(counts[0], counts[1]), offset=(0, 0), turn=0)
            x, y = trial.positions(self.band)
            room = [min(at.min(), side - 1 - at.max()) for at, side in zip((y, x), self.shape, strict=True)]
            if min(room) >= _MARGIN:
                break
            counts[int(np.argmin(room))] -= 1
        return counts[0], counts[1]

    @cached_property
    def throughput(self) -> np.ndarray:
        """(lens_y, lens_x), with a median of 1 over the live lenslets: the true lenslet flat."""
        values = 1 + self.throughput_scatter * generator("throughput", self.seed).standard_normal(self.grid)
        for lenslet in self.dead:
            values[lenslet] = 0
        return values / np.median(values[values > 0])

    def shifted(self, dx: float, dy: float, turn: float = 0.0) -> "Optics":
        """With the traces turned about the detector's centre, and then moved."""
        x, y = _turned(*self.offset, turn)
        return replace(self, offset=(float(x + dx), float(y + dy)), turn=self.turn + turn)

    def positions(self, wavelength: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Each spot's centre of light, 0-based detector x and y, shaped (*wavelength's shape, lens_y, lens_x)."""
        place = (np.asarray(wavelength, float)[..., None, None] - np.mean(self.band)) / np.ptp(self.band)
        ends = 1 - 4 * place**2  # 0 at the band's ends, 1 in its middle
        along, across = self.direction * self.length * (place - self.curvature * ends / 4), self.bow * ends
        tilt = np.radians(self.tilt if self.tilt is not None else 0 if self.sliced else 18.4)
        x, y = self._lattice()
        x, y = x + along * np.sin(tilt) + across * np.cos(tilt), y + along * np.cos(tilt) - across * np.sin(tilt)
        x = x + self.shear * y
        x, y = _turned(x, y, self.turn + (self.rotation if self.rotation is not None else 0.03 if self.sliced else 0.4))
        stretch = 1 + self.distortion * (x**2 + y**2) / (max(self.shape) / 2) ** 2
        (ny, nx), (dx, dy) = self.shape, self.offset
        return x * stretch + (nx - 1) / 2 + dx, y * stretch + (ny - 1) / 2 + dy

    def monochromatic(self, wavelength: float, flux: ArrayLike = 1.0, line_width: float = 0.0) -> np.ndarray:
        """The rate image of spots of `flux` DN/s, one value or one for each lenslet, times the throughput.

        The line is a triangle, as two equal slits make it, with a FWHM of `line_width` pixels at the mean dispersion.
        """
        image, steps = np.zeros(self.shape), int(np.ceil(line_width / _SAMPLE))
        places = np.linspace(-1, 1, 2 * steps + 1)[1:-1] if steps else np.zeros(1)
        shares = (1 - np.abs(places)) / max(steps, 1)
        wavelengths = wavelength + places * line_width * np.ptp(self.band) / self.length
        self._paint(image, wavelengths, shares[:, None, None] * np.broadcast_to(flux, self.grid))
        return self._scattered(image)

    def image(self, light: Light) -> np.ndarray:
        """The rate image in DN/s, without noise."""
        edges = np.linspace(*self.band, int(self.length / _SAMPLE) + 1)
        step, beyond = edges[1] - edges[0], round(self.spill * (edges.size - 1))
        middles = np.pad((edges[1:] + edges[:-1]) / 2, beyond, "reflect", reflect_type="odd")
        image = np.zeros(self.shape)
        for batch in np.array_split(middles, 1 + middles.size * self.throughput.size // _BATCH):
            passed = 1 - np.abs(batch - np.clip(batch, *self.band)) / (max(beyond, 1) * step)
            self._paint(image, batch, self._density(light, batch, step) * step * passed[:, None, None])
        return self._scattered(image)

    def cube(self, light: Light, low: ArrayLike, high: ArrayLike) -> np.ndarray:
        """The true cube in DN/s, without the throughput, in bins from `low` to `high` µm."""
        low, high = (np.clip(np.asarray(edge, float), *self.band) for edge in (low, high))
        steps = max(8, int(4 * self.length * np.max(high - low) / np.ptp(self.band)))
        width = (high - low) / steps
        total = sum(self._density(light, low + width * (step + 0.5), width) for step in range(steps))
        return total * width[:, None, None]

    def even(self, brightness: float) -> Callable[[np.ndarray], np.ndarray]:
        """A flat spectrum in every lenslet, of about `brightness` DN/s in a pixel's length of trace."""
        return np.poly1d([brightness * self.length / np.ptp(self.band)])

    def _lattice(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the middles of the traces would lie in perfect optics, from the detector's centre."""
        row, column = np.indices(self.grid)
        if not self.sliced:
            return (column - column.mean()) * self.pitch, (row - row.mean()) * (self.row_pitch or self.pitch)
        slit, turn = np.divmod(np.argsort(np.ravel(SLICER_COLUMNS))[column], len(SLICER_COLUMNS[0]))
        spot = turn * SLICER_ROWS + row
        return (spot - spot.mean() + np.take(self.stagger, slit) / 3) * self.pitch, (slit - 1) * _SLIT_GAP

    def _density(self, light: Light, wavelength: np.ndarray, step: ArrayLike) -> np.ndarray:
        if isinstance(light, Scene):
            brightness = light.brightness(wavelength, self.band, *_axes(self.grid, LENSLET_SCALE), step)
            return brightness * self.length / np.ptp(self.band)
        density = np.asarray(light(wavelength), float)
        return np.broadcast_to(density[:, None, None] if density.ndim == 1 else density, (wavelength.size, *self.grid))

    def _paint(self, image: np.ndarray, wavelength: np.ndarray, flux: np.ndarray) -> None:
        x, y, flux = (a.reshape(wavelength.size, -1) for a in (*self.positions(wavelength), flux * self.throughput))
        self.spot.paint(image, wavelength, x, y, flux)

    def _scattered(self, image: np.ndarray) -> np.ndarray:
        if self.far_wings:
            radius = np.hypot(*np.ogrid[-_FAR_REACH : _FAR_REACH + 1, -_FAR_REACH : _FAR_REACH + 1])
            wings = np.exp(-np.sqrt(radius)) * (radius <= _FAR_REACH)
            image = image + self.far_wings * (fftconvolve(image, wings / wings.sum(), "same") - image)
        return image.astype(np.float32)


@dataclass(frozen=True)
class Imager:
    """The imager behind one filter."""

    shape: tuple[int, int] = (256, 256)
    filter: str = "Lp"
    wavelength: float = 3.8  # µm
    unevenness: float = 0.03  # of the filter's transmission over the field
    mode: str = IMAGER

    @cached_property
    def throughput(self) -> np.ndarray:
        """(y, x): the filter's share of the flat, which differs from one filter to the next."""
        y, x = np.indices(self.shape) / max(self.shape)
        along_x, along_y, phase = generator("filter", self.filter).uniform(3, 9, 3)
        values = 1 + self.unevenness * np.sin(along_x * x + along_y * y + phase)
        return values / np.median(values)

    def truth(self, scene: Scene) -> np.ndarray:
        """The flat-fielded image in DN/s."""
        band, (x, y) = (0.8 * self.wavelength, 1.2 * self.wavelength), _axes(self.shape, IMAGER_SCALE)
        return scene.brightness(np.array([self.wavelength]), band, x, y, 0.15 * self.wavelength)[0]

    def image(self, scene: Scene) -> np.ndarray:
        """The rate image in DN/s, without noise."""
        return (self.truth(scene) * self.throughput).astype(np.float32)


def _turned(x: Any, y: Any, degrees: float) -> tuple[Any, Any]:
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return x * cos - y * sin, x * sin + y * cos


def _axes(shape: tuple[int, int], scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Arcseconds from the centre of a grid, for its columns and its rows."""
    y, x = ((np.arange(count) - (count - 1) / 2) * scale for count in shape)
    return x, y
