"""What is on the sky: a glowing atmosphere, a star with speckles, and a planet."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid

from ..instrument import atmosphere
from .seeds import generator

_RESOLUTION = 0.0206  # λ/D of a 10 m telescope, in arcseconds for each µm
_SKY_LINES = ((0.17, 0.35), (0.33, 0.6), (0.58, 0.25), (0.8, 0.45))  # place in the band, and height
_AIRGLOW = 0.15  # the share of the real sky that is not thermal


@dataclass(frozen=True)
class Scene:
    """Brightness is in DN/s: in a pixel of the imager, or in one pixel's length of a trace."""

    sky: float = 60.0
    star: float = 300.0  # at its peak, in the middle of the band
    contrast: float = 0.1  # the planet over the star, outside the planet's absorption band
    separation: float = 0.16  # arcseconds
    position_angle: float = 60.0  # of the planet, in degrees from north through east
    north: float = 0.0  # degrees clockwise from +y; east is anticlockwise from north
    star_offset: tuple[float, float] = (0.0, 0.0)  # from the field's centre along x and y, in arcseconds
    sharpness: float = 1.0  # above 1, images are narrower than the telescope allows, to suit a very small field
    speckles: float = 0.005  # their peak over the star's; they stay put as the sky turns, and spread with wavelength
    strehl: float = 1.0  # scales the cores of the star and the planet; what they lose goes to their halos
    airmass: float | None = None  # with one, the real atmosphere glows and absorbs; without, the sky is made up
    water: float = 1.0  # the depth of the atmosphere's bands over those of the table
    emissivity: float = 0.12  # of the telescope; a higher one weakens the sky's features

    @property
    def planet_offset(self) -> tuple[float, float]:
        """From the field's centre along x and y, in arcseconds."""
        angle = np.radians(self.position_angle - self.north)
        x, y = self.star_offset
        return x - self.separation * np.sin(angle), y + self.separation * np.cos(angle)

    def brightness(
        self, wavelength: np.ndarray, band: tuple[float, float], x: np.ndarray, y: np.ndarray, step: ArrayLike = 0.0
    ) -> np.ndarray:
        """(wavelength, y, x), on the grid whose columns and rows lie `x` and `y` arcseconds from the field's centre.

        The real atmosphere's lines are averaged over `step` µm.
        """
        wavelength = np.asarray(wavelength, float)[:, None, None]
        place = (wavelength - band[0]) / (band[1] - band[0])
        width = _RESOLUTION * wavelength / self.sharpness

        def point(at_x: float | np.ndarray, at_y: float | np.ndarray, spread: float = 1.0) -> np.ndarray:
            scale = -4 * np.log(2) / (spread * width) ** 2
            return np.exp(scale * (x - at_x) ** 2) * np.exp(scale * (y[:, None] - at_y) ** 2)

        def source(at_x: float, at_y: float) -> np.ndarray:
            halo = 0.03 + 0.97 * (1 - self.strehl) / 9
            return 0.97 * self.strehl * point(at_x, at_y) + halo * point(at_x, at_y, 3.0)

        star = source(*self.star_offset)
        for radius, angle in generator("speckles").uniform((1.5, 0), (6, 2 * np.pi), (8, 2)):
            at_x, at_y = radius * width * np.cos(angle), radius * width * np.sin(angle)
            star += self.speckles * point(self.star_offset[0] + at_x, self.star_offset[1] + at_y)
        planet = self.contrast * (1 - 0.7 * _bump(place, 0.35, 0.1)) * source(*self.planet_offset)
        sources = self.star * np.mean(band) / wavelength * (star + planet)
        if self.airmass is None:
            sky = 0.55 + 0.6 * place**2 + sum(height * _bump(place, at, 0.035) for at, height in _SKY_LINES)
            return self.sky * sky + sources
        passed, widths = atmosphere.transmission(self.airmass * self.water), np.reshape(step, (-1, 1, 1))
        usual = _averaged(_thermal(atmosphere.transmission(), self.emissivity), sum(band) / 2, np.ptp(band))
        glow = _thermal(passed, self.emissivity) / usual
        sky = _AIRGLOW + (1 - _AIRGLOW) * _averaged(glow, wavelength, widths)
        return self.sky * sky + sources * _averaged(passed, wavelength, widths)


def stray_light(shape: tuple[int, int], seed: object = 0) -> np.ndarray:
    """Undispersed light (y, x) with a mean of 1: a slope, and the broad glow of something warm to one side."""
    y, x = (np.linspace(-1, 1, side) for side in shape)
    towards, warm = generator("stray light", seed).uniform(0, 2 * np.pi, 2)
    distance = np.hypot(x - 0.8 * np.cos(warm), y[:, None] - 0.8 * np.sin(warm))
    light = 1 + 0.25 * (x * np.cos(towards) + y[:, None] * np.sin(towards)) + 1 / np.cosh(distance / 0.55)
    return light / light.mean()


def _thermal(passed: np.ndarray, emissivity: float) -> np.ndarray:
    """The glow of the air and the telescope, each of which emits as much as it absorbs."""
    return (1 - (1 - emissivity) * passed) * atmosphere.thermal_light()


def _averaged(table: np.ndarray, wavelength: np.ndarray | float, width: ArrayLike) -> np.ndarray:
    """The mean of one of the atmosphere's tables over `width` µm about each wavelength."""
    grid, half = atmosphere.WAVELENGTH, np.maximum(width, 1e-6) / 2
    total = cumulative_trapezoid(table, grid, initial=0)
    return (np.interp(wavelength + half, grid, total) - np.interp(wavelength - half, grid, total)) / (2 * half)


def _bump(place: np.ndarray, centre: float, sigma: float) -> np.ndarray:
    return np.exp(-0.5 * ((place - centre) / sigma) ** 2)
