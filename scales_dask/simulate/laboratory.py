"""Frames like those that SCALES took in the laboratory: smooth thermal traces on a background twice as bright."""

from pathlib import Path

import numpy as np

from .detector import Detector
from .night import Night
from .optics import Optics
from .scenes import Scene
from .spots import Spot

BACKGROUND, BRIGHT_END = 87.0, 105.0  # DN/s in a pixel, and in a pixel's length of trace
DARK_END = 0.08  # of the bright one
WARM_SKY = Scene(sky=150, star=0, airmass=1.2, water=1.3, emissivity=0.4)


def laboratory_optics(shape: tuple[int, int] = (256, 256), mode: str = "LowRes-L", seed: int = 0) -> Optics:
    """The real lattice and width of spots, with a filter that passes light beyond the band."""
    geometry = {"pitch": 18.883, "row_pitch": 20.414, "shear": 0.0215, "rotation": 0.0, "tilt": 17.3}
    return Optics(mode, shape, spot=Spot(width=0.85), spill=0.03, seed=seed, **geometry)  # type: ignore[arg-type]


def thermal_image(optics: Optics) -> np.ndarray:
    """The rate image with no lamp. A trace has no features: it rises from a dark end to a sharp, bright one."""

    def spectrum(wavelength: np.ndarray) -> np.ndarray:
        place = np.maximum(wavelength - optics.band[0], 0) / np.ptp(optics.band)
        return optics.even(BRIGHT_END)(wavelength) * (DARK_END + (1 - DARK_END) * place**1.5)

    return BACKGROUND + optics.image(spectrum)


def write_laboratory_night(folder: str | Path, size: int = 256, seed: int = 0) -> Night:
    """Write the detector's calibration frames and a scan, with ramps that bend as the real one does."""
    optics = laboratory_optics((size, size), seed=seed)
    night = Night(Path(folder), optics, Detector(optics.shape, seed=seed, real_bend=True), seed=seed)
    night.bias()
    night.darks()
    night.flats(fill=1.9)
    night.scan(thermal=thermal_image(optics))
    return night
