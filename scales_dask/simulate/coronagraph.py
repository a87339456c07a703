"""A star behind a coronagraph: the speckles of a wavefront that drifts, and planets that turn with the sky.

The images come from Fourier optics, with a round pupil. The coronagraph is an ideal one, which removes the part of the
star's wave that is flat. What is left moves outward with wavelength, and stays put as the sky turns.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from ..instrument import atmosphere
from .scenes import Scene
from .seeds import generator

_RESOLUTION = 0.0206  # λ/D of a 10 m telescope, in arcseconds for each µm
_ACROSS = 48  # samples across the pupil. Images repeat at this many λ/D
_SCREENS = 24  # patterns of the wavefront's drift, each of which comes and goes at its own pace
_MASK = 1.2  # the radius, in λ/D, within which the mask dims the star's light that is left


@dataclass(frozen=True)
class Planet:
    separation: float  # arcseconds
    angle: float  # degrees from north through east
    contrast: float  # over the star, outside the planet's absorption band
    depth: float = 0.0  # of that band, as a share

    def contrasts(self, wavelength: np.ndarray, band: tuple[float, float]) -> np.ndarray:
        place = (wavelength - band[0]) / (band[1] - band[0])
        return self.contrast * (1 - self.depth * np.exp(-0.5 * ((place - 0.35) / 0.1) ** 2))


@dataclass(frozen=True)
class Coronagraph(Scene):
    """`star` is the peak that the star has with no mask. The planets take the place of a plain `Scene`'s one."""

    planets: tuple[Planet, ...] = ()
    masked: bool = True
    moment: float = 0.0  # the time, in units in which the drifting speckles change wholly
    static: float = 0.08  # µm rms of the wavefront that never changes
    drifting: float = 0.02  # and of that which does
    halo: float = 3e-4  # what the adaptive optics leaves near the star, over the star's peak
    wavefront: int = 0  # its seed

    def brightness(
        self, wavelength: np.ndarray, band: tuple[float, float], x: np.ndarray, y: np.ndarray, step: ArrayLike = 0.0
    ) -> np.ndarray:
        wavelength = np.asarray(wavelength, float)
        sky = Scene(self.sky, star=0, airmass=self.airmass, water=self.water)
        light = self.shares(wavelength, band, x, y) * self.total(wavelength, band, step)[:, None, None]
        return sky.brightness(wavelength, band, np.zeros(1), np.zeros(1), step) + light

    def total(self, wavelength: np.ndarray, band: tuple[float, float], step: ArrayLike = 0.0) -> np.ndarray:
        """The star's brightness with no mask, integrated over the square arcseconds of the sky."""
        total = self.star * 4 / np.pi * (_RESOLUTION * np.mean(band) / self.sharpness) ** 2 * np.mean(band) / wavelength
        if self.airmass is None:
            return total
        offsets = np.linspace(-0.5, 0.5, 15)[:, None] * np.ravel(step)
        passed = atmosphere.transmission(self.airmass * self.water)
        return total * np.interp(wavelength + offsets, atmosphere.WAVELENGTH, passed).mean(axis=0)

    def shares(self, wavelength: np.ndarray, band: tuple[float, float], x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(wavelength, y, x): the light in a square arcsecond, over all of the unmasked star's."""
        pupil = _pupil()
        wave = pupil * np.exp(2j * np.pi * self._path() / wavelength[:, None, None]).astype(np.complex64)
        width = _RESOLUTION * wavelength[:, None, None] / self.sharpness
        x, y = x - self.star_offset[0], y - self.star_offset[1]
        radius = np.hypot(x, y[:, None]) / width
        if self.masked:
            flat = pupil * wave.sum(axis=(1, 2), keepdims=True) / pupil.sum()
            image = _image(wave - flat, x, y, width) + self.halo / (1 + (radius / 4) ** 2)
            image *= 1 - np.exp(-((radius / _MASK) ** 2))
        else:
            image = _image(wave, x, y, width)
        for planet in self.planets:
            angle = np.radians(planet.angle - self.north)
            at_x, at_y = -planet.separation * np.sin(angle), planet.separation * np.cos(angle)
            image += planet.contrasts(wavelength, band)[:, None, None] * _image(wave, x - at_x, y - at_y, width)
        return image * np.pi / 4 / width**2

    def unmasked(self, dimming: float = 1.0) -> "Coronagraph":
        """The star alone and off the mask, through a filter that dims it by this factor."""
        return replace(self, star=self.star / dimming, masked=False, planets=())

    def _path(self) -> np.ndarray:
        """The wavefront in µm."""
        screens, paces, phases = _screens(self.wavefront)
        drift = np.tensordot(np.sqrt(2 / _SCREENS) * np.cos(paces * self.moment + phases), screens[1:], 1)
        return self.static * screens[0] + self.drifting * drift


@cache
def _pupil() -> np.ndarray:
    axis = np.arange(_ACROSS) - (_ACROSS - 1) / 2
    return np.clip(_ACROSS / 2 - np.hypot(axis, axis[:, None]) + 0.5, 0, 1).astype(np.float32)


@cache
def _screens(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Wavefronts of unit rms with no tilt, whose power falls as a polished mirror's; and their paces and phases."""
    random, inside = generator("wavefront", seed), _pupil() > 0
    cycles = np.fft.fftfreq(_ACROSS, 1 / _ACROSS)
    amplitude = (9 + cycles**2 + cycles[:, None] ** 2) ** -0.6
    screens = np.fft.ifft2(np.fft.fft2(random.standard_normal((1 + _SCREENS, _ACROSS, _ACROSS))) * amplitude).real
    plane = np.c_[np.ones(inside.sum()), np.argwhere(inside)]
    values = screens[:, inside].T
    values -= plane @ np.linalg.lstsq(plane, values)[0]
    screens[:, inside] = (values / values.std(axis=0)).T
    return screens, random.exponential(1.0, _SCREENS), random.uniform(0, 2 * np.pi, _SCREENS)


def _image(wave: np.ndarray, x: np.ndarray, y: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The intensity at these arcseconds from the source, with a peak of 1 for a flat wave. `width` is λ/D."""
    axis = (np.arange(_ACROSS) - (_ACROSS - 1) / 2) / _ACROSS
    across, down = (np.exp(-2j * np.pi * axis * at[:, None] / width).astype(np.complex64) for at in (x, y))
    image = np.abs(down @ wave @ across.transpose(0, 2, 1) / _pupil().sum()) ** 2
    return image * (np.maximum(np.abs(x), np.abs(y[:, None])) < _ACROSS / 2 * width)
